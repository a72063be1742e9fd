"""Testing a geometry that was not fitted against patterns that were indexed with it, and what follows from the test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.forward import Detector, MasterPattern
from indexsvc.forward.gradients import blurred, tabulate
from indexsvc_client.findings import Finding, finding
from indexsvc_client.geometry.joint_fit import Level, binned_detector, fit_jointly
from indexsvc_client.geometry.judgement import CENTRE_TOLERANCE_DEG
from indexsvc_client.geometry.plane import FEWEST_FOR_PLANE, grain_numbers, plane_errors
from indexsvc_client.geometry.scan_geometry import ScanGeometry
from indexsvc_client.io.scans.corrections import FLIP_AXES
from indexsvc_client.orientation.refinement import PIXEL_BLUR
from indexsvc_client.preprocess.binning import bin_patterns, scaled_shape
from indexsvc_client.preprocess.masks import bin_mask

#: Larger patterns are binned to this shorter side.
_SIDE = 60
#: The most Gauss-Newton steps. A centre that is right takes two or three.
_ITERATIONS = 14
#: A pattern that scores below this fraction of the sample's upper quartile is matched wrongly, and is left out.
_OUTLIER_FRACTION = 0.6
#: A centre is worth a finding if a coordinate is off by more than this, and by this many standard deviations.
_PC_TOLERANCE = 0.007
_STANDARD_DEVIATIONS = 4
#: Patterns that reach this significance at another centre are of the dictionary's phase.
_SURE_SIGNIFICANCE = 13.0

_FLIP_WORDS = {"vertical": "turned upside down", "horizontal": "mirrored", "both": "turned by 180°"}


@dataclass(frozen=True, kw_only=True)
class GeometryCheck:
    """What a sample of the run's patterns says of its geometry. The centre is fitted only if there is a master pattern.

    Attributes:
        significance: The median significance of the sample's matches.
        points: How many patterns the centre was fitted to.
        pc: The centre that they fit best, in Bruker's convention.
        pc_error: One standard deviation of its x, y and z.
        fitted_significance: About what the significance of those patterns would be with that centre.
        rotation_deg: The median angle by which the dictionary's centre rotates an orientation, if `pc` is right.
        movement_deg: The most that is added to that by a movement of the centre across the map which the run did not
            follow; None if the patterns show none.
        flip: A further flip with which they match far better; see `ScanOptions`.
        invert_contrast: Whether they match far better as negatives.
    """

    significance: float
    points: int = 0
    pc: list[float] | None = None
    pc_error: list[float] | None = None
    fitted_significance: float | None = None
    rotation_deg: float | None = None
    movement_deg: float | None = None
    flip: str | None = None
    invert_contrast: bool = False


def retest_centre(
    check: GeometryCheck,
    master: MasterPattern,
    detector: Detector,
    mask: Array,
    queries: Array,
    *,
    orientations: Array,
    significance: Array,
    positions: Array,
    pc_shifts: Array | None,
) -> tuple[GeometryCheck, float]:
    """Fit the centre to some indexed patterns of one phase.

    Args:
        check: The test so far.
        master: The phase's master pattern.
        detector: The geometry that the patterns were indexed with.
        mask: bool (rows, columns), True for the pixels to use.
        queries: The prepared patterns (n, rows, columns).
        orientations: Their quaternions (n, 4), as they were indexed.
        significance: The significance (n,) of their matches.
        positions: Their rows and columns (n, 2) on the map.
        pc_shifts: Each one's stated centre less the detector's (n, 3), if the run follows a movement.

    Returns:
        The test with the fitted centre, and the median factor by which that centre raises the scores.
    """
    shape = scaled_shape(detector.shape, _SIDE)
    mask = bin_mask(mask, shape)
    blur_deg = PIXEL_BLUR * binned_detector(detector, mask).pixel_deg()
    level = Level(tabulate(blurred(master, blur_deg, small=True)), mask, bin_patterns(queries, shape), pc_shifts)
    before = level.scores(detector, orientations)
    fit = fit_jointly(level, detector, orientations, _ITERATIONS)
    kept = np.flatnonzero(fit.scores >= min(_OUTLIER_FRACTION * np.quantile(fit.scores, 0.75), fit.scores.max()))
    if len(kept) < len(queries):
        fit = fit_jointly(level.only(kept), fit.detector, fit.orientations[kept], _ITERATIONS)
    gain = fit.scores / np.maximum(before[kept], 1e-3)
    check = replace(
        check,
        points=len(kept),
        pc=list(fit.detector.pc),
        pc_error=fit.pc_error.tolist(),
        fitted_significance=float(np.median(significance[kept] * gain)),
        rotation_deg=float(np.median(fit.rotation_deg(np.subtract(fit.detector.pc, detector.pc)))),
    )
    if len(kept) >= FEWEST_FOR_PLANE:
        from_middle = positions[kept] - positions[kept].mean(axis=0)
        errors = plane_errors(fit, from_middle, grain_numbers(fit.orientations, np.zeros_like(kept), [master.phase]))
        if errors.slopes_are_real:
            movement_deg = fit.rotation_deg(from_middle @ errors.step[3:].reshape(2, 3)).max()
            check = replace(check, movement_deg=float(movement_deg))
    return check, float(np.median(gain))


def explains_weak_matches(check: GeometryCheck, geometry: ScanGeometry | None) -> bool:
    """Whether the test has found a fault of geometry without which the patterns match beyond doubt."""
    is_sure = (check.fitted_significance or 0) >= _SURE_SIGNIFICANCE
    return bool(check.flip or check.invert_contrast or (is_sure and geometry and _centre_offset(check, geometry)))


def check_findings(
    check: GeometryCheck, geometry: ScanGeometry | None, flip: str | None, invert_contrast: bool
) -> Iterator[Finding]:
    """What follows from the test of a geometry. `flip` and `invert_contrast` say how the scan was read."""
    if check.invert_contrast:
        advice = "Leave out `invert_contrast`" if invert_contrast else "Add `invert_contrast=True`"
        yield finding(
            "inverted_contrast",
            f"The patterns' contrast is inverted, so the orientations are wrong: their negatives match. {advice}.",
        )
    if check.flip:
        yield _flip_finding(check.flip, flip, geometry)
    if check.flip or check.invert_contrast or geometry is None or check.pc is None:
        return

    if offset := _centre_offset(check, geometry):
        advice = "Give that as `pc`."
        if geometry.is_built_in:
            advice = "Build the dictionary with that as `pc`, or with what `calibrate()` finds."
        yield finding(
            "wrong_centre",
            f"The pattern centre is off by {offset:.3f}, which rotates orientations by about "
            f"{check.rotation_deg:.1f}°. Their error bounds leave that out. If the phase is right, the patterns have "
            f"their centre at {_centre_text(check.pc)}. {advice}",
        )
    if (check.movement_deg or 0) > CENTRE_TOLERANCE_DEG:
        advice = "To follow it, add `refine=True`, and unless the file has each point's centre, `screen_height_mm`."
        if not geometry.is_built_in:
            advice = "A fit follows it: leave out `Geometry.fit=False`."
        elif geometry.stated_movement:
            advice = "The movement that refinement followed is not theirs. Check where it came from."
        yield finding(
            "centre_moves",
            f"The patterns show that their centre moves across the map, which rotates orientations by up to about "
            f"{check.movement_deg:.1f}°. Their error bounds leave that out. {advice}",
        )


def _centre_offset(check: GeometryCheck, geometry: ScanGeometry) -> float | None:
    """How far the centre is off, if the patterns clearly have another and the difference matters."""
    if check.pc is None or check.pc_error is None or check.rotation_deg is None:
        return None
    offset = np.abs(np.subtract(check.pc, geometry.detector.pc))
    is_clear = (offset > _STANDARD_DEVIATIONS * np.array(check.pc_error)).any()
    matters = offset.max() > _PC_TOLERANCE or check.rotation_deg > CENTRE_TOLERANCE_DEG
    return float(offset.max()) if is_clear and matters else None


def _flip_finding(further_flip: str, flip: str | None, geometry: ScanGeometry | None) -> Finding:
    """Flipped patterns fit exactly as well as upright ones with a flipped centre, so the finding must name both."""
    axes = set(FLIP_AXES[further_flip]) ^ set(FLIP_AXES.get(flip or "", ()))
    right_flip = next((name for name, flipped in FLIP_AXES.items() if set(flipped) == axes), None)
    remedy = f"use `flip='{right_flip}'`" if right_flip else "leave out `flip`"
    other_centre = "on the other side of the screen's middle"
    if geometry:
        x, y, z = geometry.detector.pc
        pc = (x if further_flip == "vertical" else 1 - x, y if further_flip == "horizontal" else 1 - y, z)
        other_centre = f"near {_centre_text(pc)}"
    return finding(
        "flipped",
        f"The orientations are wrong: the patterns match this dictionary far better when they are "
        f"{_FLIP_WORDS[further_flip]}. Either they are stored so, and you should {remedy}. Or the dictionary's centre "
        f"is wrong, perhaps by its convention, and theirs is {other_centre}. Both fit equally well, and only one gives "
        f"the right orientations. On most cameras the centre is in the upper half of the screen.",
    )


def _centre_text(pc: Sequence[float]) -> str:
    return f"({', '.join(f'{value:.4f}' for value in pc)}) in Bruker's convention"
