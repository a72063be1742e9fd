"""EMsoft's HDF5 layout of a crystal, its master pattern, and patterns simulated from it."""

from pathlib import Path, PurePosixPath

import h5py
import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.crystal import Phase
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, check_version, hdf5_value, open_hdf5, reading
from indexsvc.forward.detector import Detector
from indexsvc.forward.master import MAX_SIDE, Energies, MasterPattern

#: Attributes that mark the master patterns which indexsvc writes in this layout.
FORMAT, FORMAT_VERSION = "indexsvc master pattern", 1
_MAX_ENERGY_VALUES = 1 << 29


def _sample_tilt_deg(file: h5py.File) -> float:
    return float(hdf5_value(file, "NMLparameters/MCCLNameList/sig", 70.0))


def read_phase(file: h5py.File, data: h5py.Group) -> Phase:
    """The phase in `CrystalData`, named after the crystal file that the `data` group mentions."""
    if "CrystalData" not in file:
        raise FormatError(f"{file.filename} has no CrystalData group, so its symmetry is unknown.")
    a, b, c, alpha, beta, gamma = (float(value) for value in file["CrystalData/LatticeParameters"][:6])
    name = PurePosixPath(str(hdf5_value(data, "xtalname", "")).replace("\\", "/")).stem or Path(file.filename).stem
    number = int(hdf5_value(file, "CrystalData/SpaceGroupNumber", 0))
    lattice = round(10 * a, 6), round(10 * b, 6), round(10 * c, 6), alpha, beta, gamma  # from nanometres
    if symbol := hdf5_value(file, "CrystalData/SpaceGroupSymbol"):  # Ours, since a number leaves the setting open.
        return Phase(str(hdf5_value(file, "CrystalData/PhaseName", name)), str(symbol), lattice)
    return Phase.from_number(name, number, lattice)


def read_detector(file: h5py.File, convention: str) -> Detector:
    """The detector of EMEBSD's output. The sign of its xpc depends on the version: "emsoft4" or "emsoft5"."""
    settings = file["NMLparameters/EBSDNameList"]
    binning = max(1, int(hdf5_value(settings, "binning", 1)))
    rows, cols, *pc, pixel_um = (settings[name][0] for name in ("numsy", "numsx", "xpc", "ypc", "L", "delta"))
    return Detector.from_convention(
        (rows // binning, cols // binning),
        pc,
        convention,
        pixel_um=pixel_um,
        binning=binning,
        sample_tilt_deg=_sample_tilt_deg(file),
        camera_tilt_deg=hdf5_value(settings, "thetac", 0.0),
    )


def read_euler(file: h5py.File) -> Array:
    """The Euler angles of EMEBSD's output, in radians. Their name's case and their unit depend on the version."""
    data = file["EMData/EBSD"]
    angles = np.asarray(
        data[next((name for name in data if name.lower() == "eulerangles"), "EulerAngles")], dtype=float
    )
    return np.radians(angles) if np.abs(angles).max() > 7 else angles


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


def _read_energies(file: h5py.File) -> Energies | None:
    data, counts = file["EMData/EBSDmaster"], file.get("EMData/MCOpenCL/accum_e")
    shape = data["mLPNH"].shape
    if counts is None or counts.shape != (len(counts), len(counts), shape[-3]) or not 3 <= len(counts) <= MAX_SIDE:
        return None
    if max(counts.size, 2 * np.prod(shape[-3:])) > _MAX_ENERGY_VALUES:
        raise FormatError(f"Energy by energy, {file.filename} is past the limit of {_MAX_ENERGY_VALUES:,} values.")
    hemispheres = np.zeros((shape[-3], 2, *shape[-2:]), np.float32)
    for number, name in enumerate(("mLPNH", "mLPSH")):
        for plane in np.ndindex(shape[:-2]):
            hemispheres[plane[-1], number] += data[name][plane]
    histogram = counts[()][::-1].T  # EMsoft's rows run against the beam, and its columns along the tilt axis.
    if not (histogram.min() >= 0 and 0 < histogram.sum(dtype=float) < np.inf):
        return None
    return Energies(hemispheres, histogram, _sample_tilt_deg(file))


def read_master(path: PathLike, by_energy: bool = False) -> MasterPattern:
    """Both hemispheres, summed over the atom sites and weighted over the energies."""
    with open_hdf5(path) as file, reading(path, "an EMsoft master pattern"):
        if file.attrs.get("format") == FORMAT:
            check_version(path, file.attrs["format_version"], FORMAT_VERSION)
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
        return MasterPattern(
            read_phase(file, data), hemispheres, voltage_kv, _read_energies(file) if by_energy else None
        )
