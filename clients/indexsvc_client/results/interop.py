"""A result as an orix CrystalMap. orix is GPL and optional: nothing else needs it."""

from typing import Any

import numpy as np

from indexsvc.errors import IndexsvcError
from indexsvc_client.maps.tables import filled_grid
from indexsvc_client.results.export import warn_of_unusual_axes
from indexsvc_client.results.result import IndexResult


def to_crystal_map(result: IndexResult) -> Any:
    """An `orix.crystal_map.CrystalMap`, with the result's one-number datasets as its properties.

    Holes in the map become points that are not in its data.
    """
    try:
        from diffpy.structure import Lattice, Structure
        from orix.crystal_map import CrystalMap, PhaseList
        from orix.quaternion import Rotation
    except ImportError as error:
        raise IndexsvcError("A CrystalMap needs orix. Install it with: pip install orix") from error

    warn_of_unusual_axes(result.phases)
    grid, source = filled_grid(result.grid)
    x, y = grid.coordinates()
    phases = PhaseList(
        names=[phase.name for phase in result.phases],
        space_groups=[phase.space_group_number for phase in result.phases],
        structures=[Structure(lattice=Lattice(*phase.cell)) for phase in result.phases],
    )
    phase = np.where(source < 0, -1, result.phase[source])
    own = ("row", "col", "phase")
    return CrystalMap(
        Rotation.from_euler(np.nan_to_num(result.euler_rad[source])),
        phase_id=phase,
        x=x,
        y=y,
        phase_list=phases[[int(number) for number in np.unique(phase[phase >= 0])]] if (phase >= 0).any() else None,
        prop={name: values[source] for name, values in result.arrays.items() if values.ndim == 1 and name not in own},
        scan_unit="um" if result.grid.step_um else "px",
        is_in_data=source >= 0,
    )
