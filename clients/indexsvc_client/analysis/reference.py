"""Holding a result against a reference: the orientations that another program found."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from indexsvc.arrays import Array, spans, spread_sample
from indexsvc.crystal import Phase, misorientation_deg, quaternions_from_euler
from indexsvc_client.findings import finding
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.vendor_maps import OrientationMap
from indexsvc_client.io.vendor_maps.matching import matching_points
from indexsvc_client.orientation.frame_offset import Offset, find_offset
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.record import ReferenceRecord
from indexsvc_client.result.result import IndexResult, with_findings, with_record

_OFFSET_SAMPLE = 1000  # points in which a constant offset is sought
_BLOCK = 1 << 14  # points at a time, to bound the memory
_WORRYING_MEDIAN_DEG = 5
_LARGEST_GEOMETRY_ERROR_DEG = 20  # A larger offset comes from a convention, and not from a tilt or a pattern centre.


def compare_with(result: IndexResult, reference: OrientationMap) -> IndexResult:
    """Measure each point's misorientation to another program's map of the same scan.

    Each of our phases is paired with the reference's phase that most of its points have, unless a commoner phase has
    taken that one. Angles are taken under the Laue class, since other programs do not tell apart the orientations
    that differ only for want of an inversion centre. Points that were taken from this very map are left out.

    Args:
        result: Our result.
        reference: The other program's orientations, from `read_map` or a scan's `metadata.reference`.

    Returns:
        A copy of the result with `reference_misorientation_deg` and `run_record.reference`. It has a warning if the
        maps differ widely, which says so if one constant rotation explains the difference. If the scan stated no
        scan rotation, it takes the reference's.

    Raises:
        InputError: The two maps have different shapes.

    Example:
        >>> from indexsvc_client import compare_with, load_result, open_scan
        >>> with open_scan("scan.h5") as scan:
        ...     compared = compare_with(load_result("result.h5"), scan.metadata.reference)
        >>> compared.run_record.reference.within_2_deg
        9
    """
    match = _matching(result, reference)
    their_phase = np.where(match >= 0, reference.phase[match], -1)
    vendor = result.run_record.vendor
    if vendor and vendor.source == reference.source:
        their_phase[~is_ours(result.arrays)] = -1
    angles = np.full(len(result), np.nan, np.float32)
    offset = None
    for phase, points in _paired_phases(result, their_phase):
        if np.isnan(angles).all():  # An offset is sought in the commonest phase alone.
            sample = points[spread_sample(len(points), _OFFSET_SAMPLE)]
            ours = quaternions_from_euler(result.euler_rad[sample])
            offset = find_offset(ours, reference.orientations(match[sample], phase), phase.laue_symmetry)
        for span in spans(len(points), _BLOCK):
            part = points[span]
            ours = quaternions_from_euler(result.euler_rad[part])
            angles[part] = misorientation_deg(ours, reference.orientations(match[part], phase), phase.laue_symmetry)

    known = angles[np.isfinite(angles)]
    record = ReferenceRecord(
        source=reference.source,
        points=int(np.count_nonzero(result.indexed & (their_phase >= 0))),
        same_phase=len(known),
        median_deg=float(np.median(known)) if len(known) else None,
        within_2_deg=int(np.count_nonzero(known < 2)),
        offset=asdict(offset) if offset else None,
    )
    findings = [finding("reference_file", text) for text in reference.warnings]
    should_agree = not (vendor and vendor.only and vendor.source == reference.source)  # Doubtful points need not.
    if should_agree and (offset or (record.median_deg or 0) > _WORRYING_MEDIAN_DEG):
        how = (
            explain_offset(offset)
            if offset
            else f"by a median of {record.median_deg:.0f}°, and no constant offset explains it. Check that it is the "
            f"same scan."
        )
        findings.append(finding("reference_differs", f"The orientations differ from those of {reference.source} {how}"))
    # What was found of an earlier reference no longer holds.
    result = with_findings(result, findings, without=["reference_differs", "reference_file"])
    compared = replace(result, reference_misorientation_deg=angles)
    scan = result.run_record.scan.with_fallback_rotation(reference.scan_rotation_deg)
    return with_record(compared, reference=record, scan=scan)


def _matching(result: IndexResult, reference: OrientationMap) -> Array:
    """`matching_points`. For a region, it is the whole scan that must have the reference's shape."""
    region = result.run_record.region
    if region is None:
        return matching_points(result.grid, reference)
    rows, cols = region.map_shape
    whole = replace(MapGrid.full((rows, cols)), hexagonal=result.grid.hexagonal)
    return matching_points(whole, reference).reshape(rows, cols)[result.row, result.col]


def _paired_phases(result: IndexResult, their_phase: Array) -> Iterator[tuple[Phase, Array]]:
    """Our phases, commonest first, each with the numbers of the points at which the reference has its partner."""
    phases = result.phases
    in_both = result.indexed & (their_phase >= 0)
    taken = set()
    for number in np.argsort(-np.bincount(result.phase[in_both]), kind="stable"):
        own = in_both & (result.phase == number)
        if not own.any():
            return
        partner = np.bincount(their_phase[own]).argmax()
        if partner not in taken:
            taken.add(partner)
            yield phases[number], np.flatnonzero(own & (their_phase == partner))


def explain_offset(offset: Offset) -> str:
    """The end of a sentence on how two maps differ: the offset, and its likely cause."""
    rotations = []
    if offset.sample_deg > 0.5 or not offset.crystal_deg:
        rotations.append(f"{offset.sample_deg:.1f}° about {_sample_axis_name(offset)}")
    if offset.crystal_deg:
        rotations.append(f"{abs(offset.crystal_deg):g}° about the crystal's c axis")

    if offset.crystal_deg or offset.sample_deg > _LARGEST_GEOMETRY_ERROR_DEG:
        cause = "That is likely a frame error: vendors differ by 90° in φ1 and, if hexagonal, by 30° in φ2."
    else:
        cause = "That is likely a frame error from a tilt or pattern centre that differs between the two."
    doubt = "" if offset.determined else " With one grain, though, any difference looks constant."
    return (
        f"by a constant offset of {' and '.join(rotations)}; without it they agree to {offset.residual_deg:.2f}°. "
        f"{cause}{doubt}"
    )


def _sample_axis_name(offset: Offset) -> str:
    nearest = int(np.argmax(np.abs(offset.sample_axis)))
    if abs(offset.sample_axis[nearest]) > 0.95:
        return ("the sample's x axis", "the tilt axis (y)", "the sample normal")[nearest]
    return f"the sample direction {offset.sample_axis}"
