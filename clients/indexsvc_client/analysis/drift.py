"""How the pattern centre moves as the beam crosses a map."""

import math
from collections.abc import Callable

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc.forward import Detector
from indexsvc_client.analysis.grid import MapGrid, position_keys

#: From map rows and columns (n,) to their pattern centres less the dictionary's (n, 3), in Bruker's convention.
PcShift = Callable[[Array, Array], Array]


def shifts_from_geometry(grid: MapGrid, detector: Detector, screen_height_mm: float, rotated: bool = False) -> PcShift:
    """The source moves with the beam. The detector's centre is that of the middle of the map.

    As in kikuchipy, the map's first row is the lowest on the tilted sample; if `rotated`, by 180°, it is the highest.
    """
    if not 1 <= screen_height_mm <= 200:
        raise InputError(f"The height of the screen that the patterns cover is 1 to 200 mm, not {screen_height_mm}.")
    if grid.step_um is None:
        raise InputError("The pattern centre's movement follows from the map's step, which is unknown. Give --step.")
    middle_x, middle_y = ((values.min() + values.max()) / 2 for values in grid.coordinates())
    slope = math.radians(90 - detector.sample_tilt_deg + detector.camera_tilt_deg)
    (rows, cols), per_um = detector.shape, (1e-3 if rotated else -1e-3) / screen_height_mm

    def shifts(row: Array, col: Array) -> Array:
        x, y = MapGrid(row, col, grid.hexagonal, grid.step_um).coordinates()
        x, y = (x - middle_x) * per_um, (y - middle_y) * per_um
        return np.column_stack([x * rows / cols, y * math.cos(slope), -y * math.sin(slope)])

    return shifts


def shifts_from_centres(grid: MapGrid, centres: Array) -> PcShift:
    """Each point's own centre (n, 3) less their mean, so that a calibrated centre still holds on average."""
    keys = position_keys(grid.row, grid.col)
    order, table = np.argsort(keys), np.nan_to_num(centres - np.nanmean(centres, axis=0, dtype=float))

    def shifts(row: Array, col: Array) -> Array:
        wanted = position_keys(row, col)
        found = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
        return np.where((keys[found] == wanted)[:, None], table[found], 0)

    return shifts
