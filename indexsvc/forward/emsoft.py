"""EMsoft's HDF5 layout of a crystal and its master pattern."""

from pathlib import Path, PurePosixPath

import h5py
import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.crystal import Phase
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, hdf5_value, open_hdf5, reading
from indexsvc.forward.master import MAX_SIDE, MasterPattern


def read_phase(file: h5py.File, data: h5py.Group) -> Phase:
    """The phase in `CrystalData`, named after the crystal file that the `data` group mentions."""
    if "CrystalData" not in file:
        raise FormatError(f"{file.filename} has no CrystalData group, so its symmetry is unknown.")
    a, b, c, alpha, beta, gamma = (float(value) for value in file["CrystalData/LatticeParameters"][:6])
    name = PurePosixPath(str(hdf5_value(data, "xtalname", "")).replace("\\", "/")).stem or Path(file.filename).stem
    number = int(hdf5_value(file, "CrystalData/SpaceGroupNumber", 0))
    lattice = round(10 * a, 6), round(10 * b, 6), round(10 * c, 6), alpha, beta, gamma  # from nanometres
    return Phase.from_number(name, number, lattice)


def _energy_weights(file: h5py.File, energies: int) -> Array:
    """The share of the backscattered electrons in each energy bin, from the Monte Carlo histogram."""
    if energies == 1:
        return np.ones(1)
    counts = file.get("EMData/MCOpenCL/accum_e")
    if counts is None or counts.ndim != 3 or counts.shape[2] != energies:
        raise FormatError(
            f"{file.filename} holds {energies} energies, but no EMData/MCOpenCL/accum_e of that length to weight them."
        )
    weights = sum(row.sum(axis=0, dtype=np.float64) for row in counts)
    if not np.sum(weights) > 0:
        raise FormatError(f"{file.filename} has an empty Monte Carlo histogram (EMData/MCOpenCL/accum_e).")
    return np.asarray(weights / np.sum(weights))


def read_master(path: PathLike) -> MasterPattern:
    """Both hemispheres, summed over the atom sites and weighted over the energies."""
    with open_hdf5(path) as file, reading(path, "an EMsoft master pattern"):
        data = file.get("EMData/EBSDmaster")
        if data is None or "mLPNH" not in data or "mLPSH" not in data:
            raise FormatError(f"{path} is not an EMsoft master pattern: it has no EMData/EBSDmaster/mLPNH and mLPSH.")
        shape = data["mLPNH"].shape
        if len(shape) not in (3, 4) or shape != data["mLPSH"].shape or not shape[-1] == shape[-2] <= MAX_SIDE:
            raise FormatError(
                f"{path} holds a {shape_text(shape)} master pattern. Expected sites × energies × side × side in both "
                f"hemispheres, with a side of at most {MAX_SIDE}."
            )
        weights = _energy_weights(file, shape[-3])
        hemispheres = np.zeros((2, *shape[-2:]))
        for hemisphere, name in zip(hemispheres, ("mLPNH", "mLPSH"), strict=True):
            for plane in np.ndindex(shape[:-2]):
                hemisphere += weights[plane[-1]] * data[name][plane]
        voltage_kv = float(np.max(data["EkeVs"])) if "EkeVs" in data else None
        return MasterPattern(read_phase(file, data), hemispheres, voltage_kv)
