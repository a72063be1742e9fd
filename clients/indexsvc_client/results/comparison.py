"""Holding a result against the orientations that another program found."""

from dataclasses import asdict, replace

import numpy as np

from indexsvc.arrays import Array, shape_text, spans, spread_sample
from indexsvc.crystal import misorientation_deg, quaternions_from_euler
from indexsvc.errors import InputError
from indexsvc_client.analysis.grid import MapGrid, position_keys
from indexsvc_client.analysis.offsets import Offset, find_offset
from indexsvc_client.maps import OrientationMap
from indexsvc_client.results.result import IndexResult

_WARNING_START = "The orientations differ from those of"


def matching_points(grid: MapGrid, reference: OrientationMap) -> Array:
    """For each point, its number in the reference, or −1. A plain list of points is matched in scan order."""
    theirs = reference.grid
    keys = position_keys(theirs.row, theirs.col)
    order = np.argsort(keys)
    if grid.shape == (1, len(theirs)) and len(grid) == len(theirs):
        return order
    if grid.shape[1] != theirs.shape[1] or grid.shape[0] > theirs.shape[0] or grid.hexagonal != theirs.hexagonal:
        sizes = [f"{shape_text(g.shape)} {'hexagonal' if g.hexagonal else 'square'}" for g in (theirs, grid)]
        raise InputError(
            f"{reference.source} is a {sizes[0]} map, but the scan is a {sizes[1]} one, so they cannot be compared."
        )
    wanted = position_keys(grid.row, grid.col)
    at = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
    return np.where(keys[at] == wanted, at, -1)


def compare_with(result: IndexResult, reference: OrientationMap) -> IndexResult:
    """The result with its misorientation to a reference, and a warning if a constant offset explains it.

    Each of our phases is paired with the reference's phase that most of its points have, unless a commoner one took it.
    Angles are taken under the Laue class, since other programs do not tell apart what only a missing inversion centre
    does.
    """
    match = matching_points(result.grid, reference)
    their_phase = np.where(match >= 0, reference.phase[match], -1)
    both = result.indexed & (their_phase >= 0)
    angles, offset = np.full(len(result), np.nan, np.float32), None
    paired = set()
    for number in np.argsort(-np.bincount(result.phase[both]), kind="stable"):
        phase, own = result.phases[number], both & (result.phase == number)
        if not own.any():
            break
        partner = np.bincount(their_phase[own]).argmax()
        if partner in paired:
            continue
        paired.add(partner)
        points = np.flatnonzero(own & (their_phase == partner))
        if np.isnan(angles).all():  # the commonest phase
            some = points[spread_sample(len(points), 1000)]
            ours = quaternions_from_euler(result.euler_rad[some])
            offset = find_offset(ours, reference.orientations(match[some], phase), phase.laue_symmetry)
        for part in (points[span] for span in spans(len(points), 1 << 14)):
            ours = quaternions_from_euler(result.euler_rad[part])
            angles[part] = misorientation_deg(ours, reference.orientations(match[part], phase), phase.laue_symmetry)
    known = angles[np.isfinite(angles)]
    summary = {
        "source": reference.source,
        "points": int(both.sum()),
        "same_phase": len(known),
        "median_deg": float(np.median(known)) if len(known) else None,
        "within_2_deg": int(np.count_nonzero(known < 2)),
        "offset": offset and asdict(offset),
    }
    warnings = [warning for warning in result.warnings if not warning.startswith(_WARNING_START)]
    if offset:
        warnings.append(f"{_WARNING_START} {reference.source} {_explain(offset)}")
    elif len(known) and np.median(known) > 5:
        warnings.append(
            f"{_WARNING_START} {reference.source} by a median of {np.median(known):.0f}°, and no constant offset "
            f"explains it. Check that it is the same scan, and that the patterns are not flipped."
        )
    return replace(
        result, reference_misorientation_deg=angles, run=result.run | {"reference": summary}, warnings=tuple(warnings)
    )


def _explain(offset: Offset) -> str:
    names = ("the sample's x axis", "the tilt axis (y)", "the sample normal")
    along = int(np.argmax(np.abs(offset.sample_axis)))
    axis = names[along] if abs(offset.sample_axis[along]) > 0.95 else f"the sample direction {offset.sample_axis}"
    turns = [f"{offset.sample_deg:.1f}° about {axis}"] if offset.sample_deg > 0.5 or not offset.crystal_deg else []
    turns += [f"{abs(offset.crystal_deg):g}° about the crystal's c axis"] if offset.crystal_deg else []
    if offset.crystal_deg or offset.sample_deg > 20:
        cause = "That is likely a frame error: makers differ by 90° in φ1 and, if hexagonal, by 30° in φ2."
    else:
        cause = "That is likely a frame error from a tilt or pattern centre that differs between the two."
    rest = f"without it they agree to {offset.residual_deg:.2f}°"
    doubt = "" if offset.determined else " With one grain, though, any difference looks constant."
    return f"by a constant offset of {' and '.join(turns)}; {rest}. {cause}{doubt}"
