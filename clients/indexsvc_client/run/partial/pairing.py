"""Finding which of the run's phases each of the vendor's is, by indexing a sample of the vendor's points again.

The names and numbers of phases prove nothing. Orientations that agree test the phase, the frames and the positions.
"""

from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, spread_sample
from indexsvc.crystal import misorientation_deg, quaternions_from_euler
from indexsvc_client.analysis.reference import explain_offset
from indexsvc_client.io.scans import Scan
from indexsvc_client.io.vendor_maps import OrientationMap
from indexsvc_client.orientation.frame_offset import find_offset
from indexsvc_client.run.batches import indexed_sample
from indexsvc_client.run.partial.selection import trust
from indexsvc_client.stages.pipeline import Pipeline

AGREEING_DEG = 5.0

_SAMPLE = 64  # points of each of the vendor's phases
# A phase is paired if the points that agree are at least these fractions of the sample, and of those that we index.
_LEAST_OF_SAMPLE = 1 / 3
_LEAST_OF_INDEXED = 3 / 4


@dataclass(frozen=True, eq=False)
class Pairing:
    """What a sample says of one of the vendor's phases.

    Attributes:
        phase: The number of the run's phase that it is; None if it is none of them.
        angle_deg: The misorientation of each sampled point that the run indexes. NaN if that is as another phase.
        why_not: If it is none, the reason, as a sentence.
    """

    phase: int | None
    angle_deg: Array
    why_not: str = ""


def pair_phase(scan: Scan, pipeline: Pipeline, vendor_map: OrientationMap, match: Array, points: Array) -> Pairing:
    """Pair one of the vendor's phases.

    Args:
        scan: The scan.
        pipeline: What indexes the sample.
        vendor_map: The vendor's map.
        match: For each point of the scan, its number in that map.
        points: The numbers in the scan of points that have this phase, in order.
    """
    if len(points) > 2 * _SAMPLE and (trusted := trust(vendor_map)) is not None:
        values = np.nan_to_num(trusted[match[points]], nan=-np.inf)
        points = points[values >= np.sort(values)[len(values) // 2]]  # The vendor's worst points are no test.
    points = points[spread_sample(len(points), _SAMPLE)]
    found = indexed_sample(scan, pipeline, points)
    indexed = found["phase"] >= 0
    phase = found["phase"][indexed]
    if not indexed.any():
        return Pairing(None, np.zeros(0), f"None of {len(points)} sampled points matches a phase of this run.")

    number = int(np.bincount(phase).argmax())
    crystal = pipeline.matcher.description.phases[number]
    ours = quaternions_from_euler(found["euler_rad"][indexed][phase == number])
    theirs = vendor_map.orientations(match[points][indexed][phase == number], crystal)
    angle_deg = np.full(len(phase), np.nan)
    angle_deg[phase == number] = misorientation_deg(ours, theirs, crystal.laue_symmetry)
    agreeing = np.count_nonzero(angle_deg <= AGREEING_DEG)
    if agreeing >= max(_LEAST_OF_SAMPLE * len(points), _LEAST_OF_INDEXED * len(phase)):
        return Pairing(number, angle_deg)
    why_not = f"Only {agreeing} of {len(points)} sampled points are found again as {crystal.name} in that orientation."
    if len(ours) >= _LEAST_OF_SAMPLE * len(points) and (offset := find_offset(ours, theirs, crystal.laue_symmetry)):
        why_not += f" The two differ {explain_offset(offset)}"
    return Pairing(None, angle_deg, why_not)
