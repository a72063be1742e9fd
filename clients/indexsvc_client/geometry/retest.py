"""Testing a stated pattern centre, and any stated movement of it, against patterns that were indexed with it."""

from dataclasses import dataclass, replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc.forward import Detector, MasterPattern
from indexsvc.forward.gradients import blurred, tabulate
from indexsvc_client.geometry.joint_fit import Fit, Level, binned_detector, fit_jointly
from indexsvc_client.geometry.plane import FEWEST_FOR_PLANE, grain_numbers, plane_errors
from indexsvc_client.orientation.refinement import PIXEL_BLUR
from indexsvc_client.preprocess.binning import bin_patterns, scaled_shape
from indexsvc_client.preprocess.masks import bin_mask

#: Larger patterns are binned to this shorter side.
_SIDE = 60
#: The most Gauss-Newton steps. A centre that is right takes two or three.
_ITERATIONS = 14
#: A pattern that scores below this fraction of the sample's upper quartile is matched wrongly, and is left out.
_OUTLIER_FRACTION = 0.6


@dataclass(frozen=True)
class Retest:
    """What the patterns say of a stated centre.

    Attributes:
        fit: The centre that they fit best, without those patterns that fit nothing.
        kept: The numbers of the patterns that are in it.
        gain: Each one's score (kept,) at that centre, over its score as it was indexed.
        rotation_deg: The median angle by which the stated centre rotates an orientation.
        movement_deg: The largest angle that a further movement of the centre across the map adds. None if none shows.
    """

    fit: Fit
    kept: Array
    gain: Array
    rotation_deg: float
    movement_deg: float | None


def retest_centre(
    master: MasterPattern,
    detector: Detector,
    mask: Array,
    queries: Array,
    orientations: Array,
    positions: Array,
    pc_shifts: Array | None = None,
) -> Retest:
    """Fit the centre to some indexed patterns of one phase.

    Args:
        master: The phase's master pattern.
        detector: The geometry that they were indexed with.
        mask: bool (rows, columns), True for the pixels to use.
        queries: The prepared patterns (n, rows, columns).
        orientations: Their quaternions (n, 4), as they were indexed.
        positions: Their rows and columns (n, 2) on the map.
        pc_shifts: Each one's stated centre less the detector's (n, 3), if the run follows a movement.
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
    offset = np.subtract(fit.detector.pc, detector.pc)
    return Retest(
        fit=replace(fit, detector=replace(detector, pc=fit.detector.pc)),
        kept=kept,
        gain=fit.scores / np.maximum(before[kept], 1e-3),
        rotation_deg=float(np.median(fit.rotation_deg(offset))),
        movement_deg=_movement_deg(fit, positions[kept], master.phase),
    )


def _movement_deg(fit: Fit, positions: Array, phase: Phase) -> float | None:
    """The largest rotation that a plane of centres would undo, if the plane clearly slopes."""
    if len(positions) < FEWEST_FOR_PLANE:
        return None
    from_middle = positions - positions.mean(axis=0)
    errors = plane_errors(fit, from_middle, grain_numbers(fit.orientations, np.zeros(len(positions), int), [phase]))
    if not errors.slopes_are_real:
        return None
    return float(fit.rotation_deg(from_middle @ errors.step[3:].reshape(2, 3)).max())
