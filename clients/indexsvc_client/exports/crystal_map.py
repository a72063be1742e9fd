"""A result as an orix CrystalMap. orix is GPL and optional: nothing else needs it."""

import logging
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc.crystal.rotations import quaternions_from_matrices
from indexsvc.errors import IndexsvcError
from indexsvc_client.exports.limits import warn_of_new_axes
from indexsvc_client.exports.points import exported_grid, orix_points
from indexsvc_client.io.vendor_maps.export_axes import on_usual_axes
from indexsvc_client.result.result import IndexResult

_log = logging.getLogger(__name__)

#: Two operations of point groups are the same if no elements of their matrices differ by more than this.
_OPERATION_TOLERANCE = 1e-2


def to_crystal_map(result: IndexResult) -> Any:
    """Hand a result to orix, which needs the extra `indexsvc[orix]`.

    orix takes a space group to be in one fixed setting. A phase in another, such as a monoclinic one with b as its
    axis, gets a point group and no space group. A phase on rhombohedral axes, or a monoclinic one with a as its axis,
    is put on the usual axes, with a warning. docs/exports.md has the details.

    Args:
        result: The result.

    Returns:
        An `orix.crystal_map.CrystalMap`. Its properties are the result's arrays that have one number for each point.
        Holes in the map become points that are not in its data. A region starts at x = y = 0, and has the scan's
        rows and columns as `scan_row` and `scan_col`.

    Raises:
        IndexsvcError: orix is not installed.
    """
    try:
        from diffpy.structure import Lattice, Structure
        from orix.crystal_map import CrystalMap, PhaseList
        from orix.quaternion import Rotation
    except ImportError as error:
        raise IndexsvcError("A CrystalMap needs orix. Install it with: pip install orix") from error

    exported = [on_usual_axes(phase) for phase in result.phases]
    warn_of_new_axes(exported)
    grid, source = exported_grid(result, result.grid)
    x, y = grid.coordinates()
    properties = orix_points(result, source, exported)
    phase_id = properties.pop("phase")
    euler_rad = properties.pop("euler_rad")
    present = [int(number) for number in np.unique(phase_id[phase_id >= 0])]
    phases = [exported[number].phase for number in present]
    symmetries = [_orix_symmetry(phase) for phase in phases]
    phase_list = PhaseList(
        names=[phase.name for phase in phases],
        space_groups=[space_group for space_group, _ in symmetries],
        point_groups=[point_group for _, point_group in symmetries],
        structures=[Structure(lattice=Lattice(*phase.cell)) for phase in phases],
        ids=present,
    )
    return CrystalMap(
        Rotation.from_euler(np.nan_to_num(euler_rad)),
        phase_id=phase_id,
        x=x,
        y=y,
        phase_list=phase_list,
        prop=properties,
        scan_unit="um" if result.grid.step_um else "px",
        is_in_data=source >= 0,
    )


def _orix_symmetry(phase: Phase) -> tuple[int | None, Any]:
    """A space group's number or else an orix `Symmetry`, whichever puts the symmetry axes where the phase has them."""
    from orix.quaternion import symmetry

    operations = phase.point_operations
    # orix saves a point group by its name alone. It loads these again, but not the "2" and "m" of its space groups.
    for named in (symmetry.C2y, symmetry.Csy, symmetry.C2z, symmetry.Csz, symmetry.D3y):
        if _same_operations(operations, _matrices(named)):
            return None, named
    if _same_operations(operations, _matrices(symmetry.get_point_group(phase.space_group_number))):
        return phase.space_group_number, None

    for named in (symmetry.C2y, symmetry.D3y):
        rotations = _matrices(named)
        if _same_operations(operations, np.concatenate([rotations, -rotations])):
            _log.warning(
                "orix has no point group for %s (%s), so it gets %s, which lacks only the inversion. Misorientations "
                "and colours are right. For equivalent directions, use that group's Laue group.",
                phase.name,
                phase.space_group,
                named.name,
            )
            return None, named

    _log.warning(
        "orix has no point group for %s (%s), so it gets a new one. Misorientations and colours are right, but orix "
        "cannot load this map again once it has saved it. Keep the result.",
        phase.name,
        phase.space_group,
    )
    signs = np.sign(np.linalg.det(operations))
    group = symmetry.Symmetry(quaternions_from_matrices(operations * signs[:, None, None]))
    group.improper = signs < 0
    # Under the bare symbol, orix would colour and save it as its own group of that name.
    group.name = f"{phase.point_group} of {phase.space_group}"
    return None, group


def _matrices(group: Any) -> Array:
    """The operations of an orix `Symmetry`, mirrors and inversion included, as matrices (n, 3, 3)."""
    return np.asarray(group.to_matrix() * np.where(group.improper, -1, 1)[:, None, None])


def _same_operations(first: Array, second: Array) -> bool:
    """Whether two groups of matrices (n, 3, 3) have the same members, in any order."""
    differences = np.abs(first[:, None] - second[None]).max(axis=(2, 3))
    return len(first) == len(second) and bool((differences.min(axis=1) < _OPERATION_TOLERANCE).all())
