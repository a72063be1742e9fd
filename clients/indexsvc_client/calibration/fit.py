"""Calibration: a global search on small blurred patterns, then a joint fit on ever sharper ones."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, unit
from indexsvc.crystal import to_fundamental_zone
from indexsvc.errors import InputError
from indexsvc.forward import Detector, MasterPattern, Projector
from indexsvc.forward.gradients import blurred
from indexsvc.progress import Progress, silent
from indexsvc_client.calibration.camera_tilt import TILT_NOTE, fit_camera_tilt
from indexsvc_client.calibration.outcome import Calibration
from indexsvc_client.calibration.sample import sample_patterns
from indexsvc_client.findings import texts_of
from indexsvc_client.geometry.centre_search import CentreSearch
from indexsvc_client.geometry.indexed_fit import IndexedFit
from indexsvc_client.geometry.joint_fit import Fit, Level, binned_detector, fit_jointly
from indexsvc_client.geometry.judgement import (
    CALIBRATION_LIMITS,
    NEGATIVES,
    detector_findings,
    fit_findings,
    why_rejected,
)
from indexsvc_client.geometry.plane import grain_numbers
from indexsvc_client.geometry.stated import PLACEHOLDER_PC
from indexsvc_client.io.scans import Scan
from indexsvc_client.io.vendor_maps import OrientationMap
from indexsvc_client.io.vendor_maps.matching import matching_points
from indexsvc_client.orientation.refinement import PIXEL_BLUR
from indexsvc_client.preprocess.from_scan import Background

#: The most patterns that a calibration fits.
MAX_PATTERNS = 100
#: A pattern matches at this significance. Six free parameters lift chance to about 7.
_MATCH_SIGNIFICANCE = 10.0
#: How many random orientations give the spread of a pattern's scores.
_RANDOM_ORIENTATIONS = 200
#: Orientations that differ by at least this angle are of different grains.
_OTHER_GRAIN_DEG = 10

_MIRROR_NOTE = (
    "Nor can they show that they are mirrored left to right, which `flip='horizontal'` mends. Check that once for each "
    "camera and format, with a crystal of known orientation or the vendor's own map."
)


def calibrate(
    scan: Scan,
    master: MasterPattern,
    guess: Detector | None = None,
    *,
    search_all: bool = False,
    patterns: int = 9,
    background: Background = "auto",
    mask: ArrayLike | None = None,
    fit_tilt: bool = False,
    reference: OrientationMap | None = None,
    polarity: str = "physical",
    progress: Progress = silent,
) -> Calibration:
    """Fit the pattern centre to a few patterns from all over a scan.

    Small, blurred patterns are indexed against a coarse dictionary at many trial centres. From the best of those, the
    centre and all the orientations are fitted together, on ever sharper patterns. No dictionary is needed.

    Args:
        scan: An open scan.
        master: The master pattern of the scan's main phase, at the scan's voltage.
        guess: The tilts, and a centre. The default is the file's geometry. Every usual centre is tried as well as
            those near the guess, so a guess never gives a worse fit than none.
        search_all: Whether to ignore the guess's centre. Its tilts are still used.
        patterns: How many patterns to fit, from 1 to 100.
        background: The static background: an image (rows, columns), "auto", "mean" or "none"; see `Background`.
        mask: The pixels to fit (rows, columns), true or not zero for those on the screen, at the patterns' size or
            binned. The default is the screen that `detector_mask` finds.
        fit_tilt: Whether also to find the camera tilt that brings the fitted orientations onto those of `reference`.
            Patterns alone cannot determine a tilt.
        reference: Known orientations of the scan's points, from `read_map`. The default is those in the scan's file.
        polarity: For a crystal with no centre of inversion: "physical", or "emsoft" for its inverse.
        progress: Called with the name of the stage, the work done and the total, which is 0 if it is unknown.

    Returns:
        The fitted geometry, its errors, and the measured and simulated patterns. A fit that fails is returned too, with
        the reason in its `failure`.

    Raises:
        InputError: `patterns` is out of range, no usable pattern is found, the background or the mask cannot be
            used, or the tilt is to be fitted to a reference whose map is not the scan's.
        FormatError: The scan's file cannot be read.

    Example:
        >>> from indexsvc.forward import load_master
        >>> from indexsvc_client import calibrate, open_scan
        >>> with open_scan("scan.h5") as scan:  # doctest: +SKIP
        ...     fit = calibrate(scan, load_master("master.h5"))
        >>> fit.failure is None  # doctest: +SKIP
        True
        >>> [round(value, 1) for value in fit.detector.pc]  # doctest: +SKIP
        [0.4, 0.2, 0.5]
    """
    if not 1 <= patterns <= MAX_PATTERNS:
        raise InputError(f"A calibration takes 1 to {MAX_PATTERNS} patterns, not {patterns}.")
    master = master.with_polarity(polarity)
    if guess is None:
        search_all = search_all or scan.detector is None
        guess = replace(Detector(scan.pattern_shape, PLACEHOLDER_PC), **scan.metadata.geometry)
    if reference is None:
        reference = scan.metadata.reference
    if fit_tilt and reference is not None:
        matching_points(scan.grid, reference)  # A wrong map is refused before the work, not after.

    progress("Preparing patterns", 0, 0)
    sample = sample_patterns(scan, patterns, background, mask)
    stated_pc = None if search_all else guess.pc
    fitter = CentreSearch(master, sample)
    trials = fitter.try_centres(guess, stated_pc, progress)

    progress("Fitting", 0, 0)
    fit, fine = fitter.fit(trials)
    significance = fit.scores / _chance_spread(master, fit.detector, fine)
    used = significance >= _MATCH_SIGNIFICANCE
    is_negative = fitter.negatives_fit_better(trials, fit)
    fit = _fit_matches_only(fine, fit, used)

    detector = replace(fit.detector, shape=scan.pattern_shape)
    phase = np.zeros(used.sum(), int)
    grains = grain_numbers(fit.orientations[used], phase, [master.phase], _OTHER_GRAIN_DEG)
    judged = IndexedFit(
        fit, np.flatnonzero(used), phase, float(used.mean()), 1, _MATCH_SIGNIFICANCE, len(np.unique(grains))
    )
    failure = NEGATIVES if is_negative else why_rejected([judged], [master.phase], CALIBRATION_LIMITS)
    warnings = list(texts_of(detector_findings(fit.detector)))
    if not used.all():
        warnings.append(
            f"{np.count_nonzero(~used)} of the {len(used)} patterns do not match {master.phase.name}. They may be "
            f"weak, or of a second phase. But a wrong centre can also stretch some grains of another phase into a "
            f"match, as fcc into bcc. If the phase is in doubt, try each, and keep the highest mean score."
        )
    calibration = Calibration(
        detector=detector,
        pc_error=tuple(fit.pc_error.tolist()),
        failure=failure,
        points=sample.points,
        used=used,
        orientations=to_fundamental_zone(fit.orientations, master.phase.symmetry),
        scores=fit.scores,
        significance=significance,
        measured=np.where(fine.mask, fine.images, np.nan),
        simulated=np.where(fine.mask, fine.simulate(detector, fit.orientations)[:, 0], np.nan),
        notes=(TILT_NOTE, _MIRROR_NOTE),
        warnings=() if failure else (*warnings, *texts_of(fit_findings(judged, stated_pc))),
    )
    if fit_tilt and failure is None:
        return fit_camera_tilt(calibration, scan.grid, reference, master.phase)
    return calibration


def _chance_spread(master: MasterPattern, detector: Detector, level: Level) -> Array:
    """The standard deviation (n,) of each pattern's scores against random orientations."""
    detector = binned_detector(detector, level.mask)
    project = Projector(blurred(master, PIXEL_BLUR * detector.pixel_deg()), detector.directions())
    orientations = unit(np.random.default_rng(0).normal(size=(_RANDOM_ORIENTATIONS, 4)))
    simulated = project(orientations).reshape(-1, *detector.shape)
    scores = unit(level.highpass(simulated)) @ unit(level.highpass(level.images)).T
    return scores.std(axis=0)


def _fit_matches_only(level: Level, fit: Fit, used: Array) -> Fit:
    """Fit the centre to the patterns that matched. The others keep their orientations and scores."""
    if not used.any():
        return fit
    final = fit_jointly(level.only(used), fit.detector, fit.orientations[used], iterations=10)
    orientations = fit.orientations.copy()
    orientations[used] = final.orientations
    scores = fit.scores.copy()
    scores[used] = final.scores
    return replace(final, orientations=orientations, scores=scores)
