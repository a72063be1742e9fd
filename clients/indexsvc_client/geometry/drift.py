"""How the pattern centre moves as the beam crosses a map."""

import math
from collections.abc import Callable

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc.forward import Detector
from indexsvc_client.grid.map_grid import MapGrid, position_keys

#: From map rows and columns (n,) to their pattern centres less the dictionary's (n, 3), in Bruker's convention.
PcShift = Callable[[Array, Array], Array]

#: The range of plausible heights of the screen.
_MIN_SCREEN_MM = 1
_MAX_SCREEN_MM = 200
_MM_PER_UM = 1e-3


def shifts_from_geometry(grid: MapGrid, detector: Detector, screen_height_mm: float, rotated: bool = False) -> PcShift:
    """The shifts of the pattern centre that follow from the source moving with the beam.

    Args:
        grid: The whole map, with its step.
        detector: The geometry at the middle of the map.
        screen_height_mm: The height of the part of the screen that the patterns cover.
        rotated: Whether the scan is rotated by 180°, so that the map's first row is the highest on the tilted sample.
            Otherwise it is the lowest, as in kikuchipy.

    Raises:
        InputError: The height is out of range, or the map's step is unknown.
    """
    if not _MIN_SCREEN_MM <= screen_height_mm <= _MAX_SCREEN_MM:
        raise InputError(
            f"The height of the screen that the patterns cover must be {_MIN_SCREEN_MM} to {_MAX_SCREEN_MM} mm, "
            f"not {screen_height_mm}."
        )
    if grid.step_um is None:
        raise InputError("The pattern centre's movement follows from the map's step, which is unknown. Give `step_um`.")
    middle_x, middle_y = ((values.min() + values.max()) / 2 for values in grid.coordinates())
    sample_to_screen_rad = math.radians(90 - detector.sample_tilt_deg + detector.camera_tilt_deg)
    rows, cols = detector.shape
    sign = 1 if rotated else -1
    heights_per_um = sign * _MM_PER_UM / screen_height_mm

    def shifts(row: Array, col: Array) -> Array:
        x_um, y_um = MapGrid(row, col, grid.hexagonal, grid.step_um).coordinates()
        x, y = (x_um - middle_x) * heights_per_um, (y_um - middle_y) * heights_per_um
        # Bruker's x is in screen widths, and y and z are in heights.
        pc_x = x * rows / cols
        pc_y = y * math.cos(sample_to_screen_rad)
        pc_z = -y * math.sin(sample_to_screen_rad)
        return np.column_stack([pc_x, pc_y, pc_z])

    return shifts


def shifts_from_centres(grid: MapGrid, centres: Array) -> PcShift:
    """The shifts that a file's own pattern centres give: each less their mean, so a calibration holds on average.

    Args:
        grid: The whole map.
        centres: The pattern centre of each of its points (points, 3), in Bruker's convention. A point whose centre is
            NaN gets no shift, and nor does a position that is not on the map.
    """
    keys = position_keys(grid.row, grid.col)
    order = np.argsort(keys)
    offsets = np.nan_to_num(centres - np.nanmean(centres, axis=0, dtype=float))

    def shifts(row: Array, col: Array) -> Array:
        wanted = position_keys(row, col)
        ranks = np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)
        points = order[ranks]
        on_map = keys[points] == wanted
        return np.where(on_map[:, None], offsets[points], 0)

    return shifts
