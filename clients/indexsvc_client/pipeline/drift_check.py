"""Asking the patterns whether their centre moves as the user says. A wrong movement turns every orientation."""

import numpy as np

from indexsvc.arrays import spread_sample
from indexsvc_client.pipeline.batches import read_binned
from indexsvc_client.pipeline.indexer import Indexer
from indexsvc_client.scans import Scan

_SAMPLE, _LEAST_SAMPLE, _LEAST_GAIN = 64, 8, 1e-3
_OTHER_DRIFTS = (-1, -0.1, 0, 0.1, 0.5, 2)


def drift_problem(scan: Scan, indexer: Indexer) -> str | None:
    """What to change, if a sample of the scan fits clearly better with another movement of the pattern centre."""
    settings = indexer.record["settings"]
    if settings["screen_height_mm"] is None:
        return None
    sample = spread_sample(scan.stored, _SAMPLE)
    points = scan.grid.row[sample], scan.grid.col[sample]
    patterns = read_binned(scan, sample, indexer.points.shape)
    ours, gains = indexer.rows_of(*points, patterns)["refined_score"], {}
    for drift in _OTHER_DRIFTS:
        gain = indexer.rows_of(*points, patterns, drift=drift)["refined_score"] - ours
        gain = gain[np.isfinite(gain)]
        if len(gain) >= _LEAST_SAMPLE and gain.mean() > max(4 * gain.std() / len(gain) ** 0.5, _LEAST_GAIN):
            gains[drift] = gain.mean()
    if not gains:
        return None
    best = max(gains, key=gains.__getitem__)
    if best == -1:
        advice = "Leave out" if settings["scan_rotated"] else "Add"
        return f"The patterns show that their centre moves the opposite way. {advice} --scan-rotated."
    return (
        f"The patterns show that their centre moves {'farther' if best > 1 else 'less far'} than a screen height of "
        f"{settings['screen_height_mm']:g} mm and the map's step give. Check both."
    )
