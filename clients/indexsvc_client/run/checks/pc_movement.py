"""Asking the patterns whether their centre moves as the user says. A wrong movement rotates every orientation."""

import numpy as np

from indexsvc.arrays import Array, spread_sample
from indexsvc_client.io.scans import Scan
from indexsvc_client.run.batches import read_binned
from indexsvc_client.stages.pipeline import Pipeline
from indexsvc_client.stages.refine import on_matched_pixels

_SAMPLE = 64  # patterns
_FEWEST_REFINED = 8  # With fewer indexed patterns than this, nothing can be said.
_OTHER_SCALES = (-1, -0.1, 0, 0.1, 0.5, 2)  # factors on the stated movement
# Another movement fits clearly better if the mean score gains more than both of these.
_LEAST_GAIN = 1e-3
_STANDARD_ERRORS = 4


def movement_problem(scan: Scan, pipeline: Pipeline) -> str | None:
    """What to change, if a sample of the scan fits clearly better with another movement of the pattern centre.

    The movement does not affect the search, so the sample is searched once, and refined for each movement.
    """
    setup = pipeline.setup
    settings = setup.settings
    geometry = pipeline.geometry
    if settings.screen_height_mm is None or geometry is None or geometry.is_fitted:
        return None
    sample = spread_sample(scan.stored, _SAMPLE)
    shifts = geometry.centres(scan.grid.row[sample], scan.grid.col[sample]) - geometry.detector.pc
    work = pipeline.match(read_binned(scan, sample, setup.shape), shifts)

    def scores(scale: float) -> Array:
        candidates = on_matched_pixels(setup, work, scale * shifts)
        return candidates.outcome(setup.refiner.phases, setup.matcher.description.entries).score

    stated = scores(1)
    gains = {scale: _clear_gain(scores(scale) - stated) for scale in _OTHER_SCALES}
    best = max(gains, key=gains.__getitem__)
    if not gains[best]:
        return None
    if best == -1:
        advice = "Leave out `scan_rotated`" if settings.scan_rotated else "Add `scan_rotated=True`"
        return f"The patterns show that their centre moves the opposite way. {advice}."
    return (
        f"The patterns show that their centre moves {'farther' if best > 1 else 'less far'} than a screen height of "
        f"{settings.screen_height_mm:g} mm and the map's step give. Check both."
    )


def _clear_gain(gain: Array) -> float:
    """The mean of the patterns' gains in score if it is clearly above zero, and otherwise 0."""
    gain = gain[np.isfinite(gain)]
    if len(gain) < _FEWEST_REFINED:
        return 0.0
    is_clear = gain.mean() > max(_STANDARD_ERRORS * gain.std() / len(gain) ** 0.5, _LEAST_GAIN)
    return float(gain.mean()) if is_clear else 0.0
