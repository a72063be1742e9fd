"""Calibration: a global search on small blurred patterns, then a joint fit on ever sharper ones."""

from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array, Shape, unit
from indexsvc.compiled import for_spans
from indexsvc.crystal import Phase, misorientation_deg, to_fundamental_zone
from indexsvc.crystal.rotations import conjugate, multiply, quaternions_from_vectors
from indexsvc.crystal.symmetry import nearest_equivalent
from indexsvc.errors import InputError
from indexsvc.forward import Detector, MasterPattern, Projector
from indexsvc.forward.gradients import blurred, gradient_table
from indexsvc.progress import Progress, silent
from indexsvc_client.analysis.background import Screen
from indexsvc_client.analysis.preparation import Preparer
from indexsvc_client.analysis.refinement import PIXEL_BLUR
from indexsvc_client.analysis.screen import lit_pixels
from indexsvc_client.calibration.joint_fit import Fit, Level, fit_jointly
from indexsvc_client.calibration.outcome import Calibration
from indexsvc_client.calibration.search import BLUR_DEG, CoarseSearch, trial_centres
from indexsvc_client.maps import OrientationMap
from indexsvc_client.pipeline.start import Background, choose_static, first_pattern
from indexsvc_client.results.comparison import matching_points
from indexsvc_client.scans import Scan

MAX_PATTERNS = 100
_COARSE_SIDE, _MIDDLE_SIDE, _FINE_SIDE = 30, 60, 120
_FINALISTS = 6
_MATCHED = 10.0  # Six free parameters lift chance to a significance of about 7.
_LARGEST_ERROR, _FAR_FROM_GUESS, _OTHER_GRAIN_DEG = 0.01, 0.1, 10
_TILT_NOTE = (
    "Patterns cannot determine the tilts: a wrong sample or camera tilt fits them just as well, and turns every "
    "orientation about the tilt axis by the same angle."
)


def calibrate(
    scan: Scan,
    master: MasterPattern,
    guess: Detector | None = None,
    *,
    search_all: bool = False,
    patterns: int = 9,
    background: Background = "auto",
    fit_tilt: bool = False,
    reference: OrientationMap | None = None,
    progress: Progress = silent,
) -> Calibration:
    """Fit the pattern centre to a few patterns from all over a scan.

    Args:
        guess: The tilts, and a centre within about 0.1. The default is the file's. If it leads nowhere, or there is
            none, or `search_all` is set, every usual centre is tried.
        fit_tilt: Also find the camera tilt that brings the orientations onto those of `reference`, or of the file.
    """
    if not 1 <= patterns <= MAX_PATTERNS:
        raise InputError(f"A calibration takes 1 to {MAX_PATTERNS} patterns, not {patterns}.")
    search_all = search_all or not (guess or scan.detector)
    guess = guess or replace(Detector(scan.pattern_shape, (0.5, 0.3, 0.6)), **scan.metadata.geometry)
    reference = reference or scan.metadata.reference
    if fit_tilt and reference:
        matching_points(scan.grid, reference)  # A wrong map is refused before the work, not after.
    progress("Preparing patterns", 0, 0)
    points, sizes = _prepared(scan, patterns, background)
    coarse = Level(gradient_table(master, BLUR_DEG), *sizes[0])
    middle, search = Level(gradient_table(master, BLUR_DEG / 2), *sizes[1]), CoarseSearch(master, coarse)

    for centres in [trial_centres(guess.pc)] * (not search_all) + [trial_centres(None)]:
        fit = _best_start(search, coarse, middle, [replace(guess, pc=pc) for pc in centres], progress)
        progress("Fitting", 0, 0)
        fit, fine, significance = _polish(master, fit, search, middle, sizes[2])
        used = significance >= _MATCHED
        if 2 * used.sum() >= len(used):
            break
    detector, notes = replace(fit.detector, shape=scan.pattern_shape), [_TILT_NOTE]
    outcome = Calibration(
        detector=detector,
        pc_error=tuple(fit.pc_error.tolist()),
        failure=_failure(fit, used, master.phase),
        points=points,
        used=used,
        orientations=to_fundamental_zone(fit.orientations, master.phase.symmetry),
        scores=fit.scores,
        significance=significance,
        measured=np.where(fine.mask, fine.images, np.nan),
        simulated=np.where(fine.mask, fine.models(detector, fit.orientations)[:, 0], np.nan),
    )
    warnings = []
    if not outcome.failure and _one_grain(fit.orientations[used], master.phase):
        warnings.append(
            "The fit rests on one grain, so its errors cover only noise, and it does not confirm the phase: fcc can "
            "match bcc at a wrong centre. If the phase is in doubt, try each, and keep the highest score."
        )
    if not search_all and (moved := np.abs(np.subtract(detector.pc, guess.pc)).max()) > _FAR_FROM_GUESS:
        warnings.append(f"The centre is {moved:.2f} from the guess. Check the phase, and the guess's convention.")
    if fit_tilt and not outcome.failure:
        outcome, note = _with_tilt(outcome, scan, reference, master.phase)
        notes.append(note)
    return replace(outcome, notes=tuple(notes), warnings=tuple(warnings))


def _scaled(shape: Shape, side: int) -> Shape:
    factor = max(1, min(shape) / side)
    return round(shape[0] / factor), round(shape[1] / factor)


def _prepared(scan: Scan, count: int, background: Background) -> tuple[Array, list[tuple[Array, Array]]]:
    """Well-spread usable points, and at each of three sizes a mask and their prepared patterns."""
    # Steps of the golden ratio fall all over the map whatever its width, and give spares for blank patterns.
    tried = list(dict.fromkeys(((0.5 + 0.618034 * np.arange(4 * count)) % 1 * len(scan)).astype(int).tolist()))
    sizes: list[tuple[Array, Array]] = []
    points = np.arange(len(scan)) if len(scan) <= count else np.array(tried)
    for side in (_COARSE_SIDE, _MIDDLE_SIDE, _FINE_SIDE):
        shape = _scaled(scan.pattern_shape, side)
        first = first_pattern(scan, shape)
        screen = Screen(lit_pixels(first))
        prepare = Preparer(screen, choose_static(scan, first, screen, background)[0], max(min(shape) / 20, 0.5))
        queries = np.concatenate([prepare(scan.read(int(point), 1)).queries for point in points])
        if not sizes:
            usable = np.flatnonzero(queries.any(axis=(1, 2)))[:count]
            if not len(usable):
                raise InputError(
                    f"The patterns of {scan} are blank, saturated or not finite, so there is nothing to fit."
                )
            points, queries = points[usable], queries[usable]
        sizes.append((screen.mask, queries.astype(np.float32)))
    return points, sizes


def _best_start(search: CoarseSearch, coarse: Level, middle: Level, trials: list[Detector], progress: Progress) -> Fit:
    found: dict[int, tuple[Array, Array]] = {}

    def try_centre(span: slice) -> None:
        found[span.start] = search(trials[span.start])
        progress("Trying pattern centres", len(found), len(trials))

    for_spans(try_centre, len(trials), 1, 1)
    ranked = sorted(found, key=lambda n: (-np.square(found[n][1]).sum(), n))
    fits = [fit_jointly(coarse, trials[n], found[n][0], 12) for n in ranked[:_FINALISTS]]
    return max((fit_jointly(middle, fit.detector, fit.orientations, 4) for fit in fits), key=lambda fit: fit.quality)


def _polish(
    master: MasterPattern, fit: Fit, search: CoarseSearch, middle: Level, size: tuple[Array, Array]
) -> tuple[Fit, Level, Array]:
    """The final fit, its level, and each pattern's significance."""
    # With the centre nearly right, patterns that were indexed wrongly at first get another chance.
    fit, again = (fit_jointly(middle, fit.detector, start, 10) for start in (fit.orientations, search(fit.detector)[0]))
    better, worse = (fit, again) if fit.quality >= again.quality else (again, fit)
    orientations = np.where((better.scores >= worse.scores)[:, None], better.orientations, worse.orientations)
    fit = fit_jointly(middle, better.detector, orientations, 10)

    pixel_deg = replace(fit.detector, shape=(size[0].shape[0], size[0].shape[1])).pixel_deg()
    levels = [
        Level(gradient_table(master, blur), *size) for blur in (2 * PIXEL_BLUR * pixel_deg, PIXEL_BLUR * pixel_deg, 0)
    ]
    fit, fine = max(
        ((fit_jointly(level, fit.detector, fit.orientations, 8), level) for level in levels), key=lambda p: p[0].quality
    )
    significance = fit.scores / _spread(master, fit.detector, fine)
    if (used := significance >= _MATCHED).any():
        final = fit_jointly(fine, fit.detector, fit.orientations[used], 10, used)
        fit.orientations[used], fit.scores[used] = final.orientations, final.scores
        fit = replace(final, orientations=fit.orientations, scores=fit.scores)
    return fit, fine, significance


def _spread(master: MasterPattern, detector: Detector, level: Level) -> Array:
    """Each pattern's typical score against random orientations."""
    detector = replace(detector, shape=(level.mask.shape[0], level.mask.shape[1]))
    project = Projector(blurred(master, PIXEL_BLUR * detector.pixel_deg()), detector.directions())
    others = project(unit(np.random.default_rng(0).normal(size=(200, 4)))).reshape(-1, *detector.shape)
    return (unit(level.flatten(others)) @ unit(level.flatten(level.images)).T).std(axis=0)


def _one_grain(orientations: Array, phase: Phase) -> bool:
    first = np.broadcast_to(orientations[:1], orientations.shape)
    return bool((misorientation_deg(orientations, first, phase.symmetry) < _OTHER_GRAIN_DEG).all())


def _failure(fit: Fit, used: Array, phase: Phase) -> str | None:
    # A wrong centre can stretch one grain of another phase into a good match, but not several at once.
    if 3 * used.sum() < len(used) or (used.mean() < 0.75 and _one_grain(fit.orientations[used], phase)):
        return (
            f"Only {used.sum()} of the {len(used)} patterns match {phase.name} at any pattern centre. Check the phase "
            f"and the voltage of the master pattern, and that the patterns show bands."
        )
    if not fit.pc_error.max() <= _LARGEST_ERROR:
        return f"The centre is uncertain by {fit.pc_error.max():.3f}. Use more patterns (--patterns), or better ones."
    return None


def _with_tilt(
    outcome: Calibration, scan: Scan, reference: OrientationMap | None, phase: Phase
) -> tuple[Calibration, str]:
    """Turn the camera until the fitted orientations meet known ones."""
    if reference is None:
        return outcome, "The camera tilt was therefore not fitted. That takes known orientations: give --reference."
    match = matching_points(scan.grid, reference)[outcome.points]
    known = outcome.used & (match >= 0) & (reference.phase[match] >= 0)
    theirs = reference.orientations(match[known], phase)
    turns = multiply(conjugate(nearest_equivalent(outcome.orientations[known], theirs, phase.laue_symmetry)), theirs)
    angles = np.degrees(2 * np.arctan2(turns[:, 2], turns[:, 0]))
    about_tilt_axis = np.degrees(2 * np.hypot(turns[:, 1], turns[:, 3])) < 2
    if 2 * about_tilt_axis.sum() <= len(angles) or np.median(np.abs(angles - np.median(angles))) > 1:
        return (
            outcome,
            f"The camera tilt was not fitted: no tilt brings the orientations onto those of {reference.source}.",
        )
    angles = angles[about_tilt_axis & (np.abs(angles - np.median(angles)) <= 2)]
    change = float(angles.mean())
    return replace(
        outcome,
        detector=replace(outcome.detector, camera_tilt_deg=outcome.detector.camera_tilt_deg - change),
        orientations=multiply(outcome.orientations, quaternions_from_vectors(np.radians([0, change, 0]))),
        tilt_error_deg=float(angles.std(ddof=1) / len(angles) ** 0.5) if len(angles) > 1 else 0.5,
    ), (
        f"The camera tilt was fitted to the orientations of {reference.source}. It is only as right as they are, and "
        f"it takes up any error of the sample tilt."
    )
