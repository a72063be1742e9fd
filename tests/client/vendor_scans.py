"""An `.h5oina` or `.oh5` of a result's scan, for the exports that copy one."""

import numpy as np

from indexsvc_client import export_result
from tests.vendor_files import hdf5_map, under, write_hdf5

STEP_UM = 0.5


def vendor_datasets(suffix, grid, patterns=None):
    """The datasets of a vendor's file of nickel with a point at each position of a grid, and its own indexing."""
    count = len(grid)
    euler_rad = np.random.default_rng(5).uniform(0.1, 3, (count, 3)).astype("f4")
    x, y = grid.with_step(STEP_UM).coordinates()
    ones = np.ones(count, "f4")
    if suffix == ".h5oina":
        datasets = hdf5_map("oxford", euler_rad, grid.shape, (32, 32), (0.5, 0.3, 0.6))
        datasets |= {"Manufacturer": [b"Oxford Instruments"], "Format Version": [b"7.0"], "Index": [b"1"]}
        header = {"X Step": STEP_UM, "Y Step": STEP_UM, "Scanning Rotation Angle": np.pi, "Hit Rate": 100.0}
        data = {"X": x, "Y": y, "Band Contrast": np.full((count, 1), 140, "u1"), "Error": ones.astype("u1")}
        data |= {"Mean Angular Deviation": 0.007 * ones[:, None], "Bands": np.full(count, 11, "u1")}
        data |= {} if patterns is None else {"Processed Patterns": patterns}
    else:
        datasets = hdf5_map("edax", euler_rad, (1, count), (32, 32), (0.5, 0.3, 0.6))
        datasets |= {"Manufacturer": [b"EDAX"], "Version": [b"OIM Analysis 8.6"]}
        header = {"nRows": grid.shape[0], "nColumns": grid.shape[1], "Coordinate System/ID": 2}
        header |= dict(zip(("Step X", "Step Y"), grid.with_step(STEP_UM).step_um, strict=True))
        header |= {"Grid Type": [b"HexGrid" if grid.hexagonal else b"SqrGrid"]}
        data = {"X Position": x, "Y Position": y, "IQ": 140 * ones, "Fit": 0.4 * ones, "Valid": ones.astype("i1")}
        data |= {} if patterns is None else {"Pattern": patterns}
    return datasets | under("1/EBSD/Header", header) | under("1/EBSD/Data", data)


def export_into_map(result, path):
    """Export a result at a step of `STEP_UM`. For a copy, an original with no patterns is made up."""
    if path.suffix not in (".h5oina", ".oh5"):
        return export_result(result, path, STEP_UM)
    original = write_hdf5(path.with_stem(f"{path.stem}-original"), vendor_datasets(path.suffix, result.grid))
    return export_result(result, path, scan=original)
