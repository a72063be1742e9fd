"""How the pattern centre is stated to move as the beam crosses a map."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc.forward import Detector
from indexsvc_client.geometry.scan_geometry import Movement
from indexsvc_client.grid.map_grid import MapGrid, position_keys

#: The range of plausible heights of the screen.
_MIN_SCREEN_MM = 1
_MAX_SCREEN_MM = 200
_MM_PER_UM = 1e-3


def movement_of_beam(grid: MapGrid, detector: Detector, screen_height_mm: float, rotated: bool = False) -> Movement:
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
    heights_per_um = (-1 if rotated else 1) * _MM_PER_UM / screen_height_mm
    # Seen from the source, the screen moves against the beam. The map's x and y run along the sample's −Y and −X.
    to_travel = detector.to_sample() @ detector.point_shifts(np.eye(3)).T
    slopes = heights_per_um * np.linalg.inv(to_travel).T[[1, 0]]

    def shifts(row: Array, col: Array) -> Array:
        x_um, y_um = MapGrid(row, col, grid.hexagonal, grid.step_um).coordinates()
        return np.outer(x_um - middle_x, slopes[0]) + np.outer(y_um - middle_y, slopes[1])

    return shifts


def movement_in_file(grid: MapGrid, centres: Array) -> Movement:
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
