"""Reading EMsoft's HDF5 layout: a crystal, its master pattern, and the geometry of patterns simulated from it."""

from pathlib import Path, PurePosixPath

import h5py
import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.crystal import Phase
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, check_version, hdf5_value, open_hdf5, reading
from indexsvc.forward.detector import Detector
from indexsvc.forward.master import MAX_SIDE, Energies, MasterPattern, state_recipe, values_checksum

#: The attribute "format" of the master patterns that indexsvc writes in this layout.
FORMAT = "indexsvc master pattern"
#: The attribute "format_version" of the master patterns that indexsvc writes.
FORMAT_VERSION = 1

_HISTOGRAM = "EMData/MCOpenCL/accum_e"  # The Monte Carlo counts, by exit direction and energy.
_MAX_ENERGY_VALUES = 1 << 29  # The most values in an array that is loaded energy by energy.
_LARGEST_RADIANS = 7  # Euler angles that go beyond this, which is a little over 2π, are in degrees.


def read_phase(file: h5py.File, data: h5py.Group) -> Phase:
    """The phase in the group `CrystalData`, named after the crystal file that the `data` group mentions."""
    if "CrystalData" not in file:
        raise FormatError(f"{file.filename} has no CrystalData group, so its symmetry is unknown.")
    a_nm, b_nm, c_nm, alpha, beta, gamma = (float(value) for value in file["CrystalData/LatticeParameters"][:6])
    lattice = round(10 * a_nm, 6), round(10 * b_nm, 6), round(10 * c_nm, 6), alpha, beta, gamma
    crystal_file = str(hdf5_value(data, "xtalname", "")).replace("\\", "/")
    name = PurePosixPath(crystal_file).stem or Path(file.filename).stem
    number = int(hdf5_value(file, "CrystalData/SpaceGroupNumber", 0))
    # Files from indexsvc hold the symbol too, because a number leaves the setting open.
    symbol = hdf5_value(file, "CrystalData/SpaceGroupSymbol")
    if symbol:
        name = str(hdf5_value(file, "CrystalData/PhaseName", name))
        return Phase(name, str(symbol), lattice)
    return Phase.from_number(name, number, lattice)


def read_detector(file: h5py.File, convention: str) -> Detector:
    """The detector of EMEBSD's output. `convention` is "emsoft4" or "emsoft5", which differ in the sign of xpc."""
    settings = file["NMLparameters/EBSDNameList"]
    binning = max(1, int(hdf5_value(settings, "binning", 1)))
    rows, cols = settings["numsy"][0], settings["numsx"][0]
    pc = [settings[name][0] for name in ("xpc", "ypc", "L")]
    return Detector.from_convention(
        (rows // binning, cols // binning),
        pc,
        convention,
        pixel_um=settings["delta"][0],
        binning=binning,
        sample_tilt_deg=_sample_tilt_deg(file),
        camera_tilt_deg=hdf5_value(settings, "thetac", 0.0),
    )


def read_euler(file: h5py.File) -> Array:
    """The Euler angles (n, 3) of EMEBSD's output, in radians.

    The letter case of their name and their unit in the file depend on EMsoft's version.
    """
    data = file["EMData/EBSD"]
    name = next((name for name in data if name.lower() == "eulerangles"), "EulerAngles")
    angles = np.asarray(data[name], dtype=float)
    in_degrees = np.abs(angles).max() > _LARGEST_RADIANS
    return np.radians(angles) if in_degrees else angles


def read_master(path: PathLike, by_energy: bool = False) -> MasterPattern:
    """Read both hemispheres, summed over the atom sites and weighted over the energies.

    With `by_energy`, each energy's pattern and the Monte Carlo counts are kept too, if the file has usable counts.
    """
    with open_hdf5(path) as file, reading(path, "an EMsoft master pattern"):
        if file.attrs.get("format") == FORMAT:
            check_version(path, file.attrs["format_version"], FORMAT_VERSION)
        master = master_in(path, file, by_energy)
        # The recipe does not describe a file whose patterns or counts have been edited.
        if "recipe" in file.attrs and str(file.attrs.get("recipe_checksum")) == values_checksum(master):
            state_recipe(master, str(file.attrs["recipe"]))
        return master


def master_in(path: PathLike, file: h5py.File, by_energy: bool = False) -> MasterPattern:
    """The master pattern of an open file, without its recipe. Every computer reads the same values, bit for bit."""
    data = _checked_master_group(path, file)
    shape = data["mLPNH"].shape
    weights = _energy_weights(file, shape[-3])
    energies = _blank_energies(file, shape) if by_energy else None

    hemispheres = np.zeros((2, *shape[-2:]))
    for hemisphere, name in enumerate(("mLPNH", "mLPSH")):
        for index in np.ndindex(shape[:-2]):  # (site, energy), or (energy,) alone
            energy = index[-1]
            plane = data[name][index]
            hemispheres[hemisphere] += weights[energy] * plane
            if energies is not None:
                energies.hemispheres[energy, hemisphere] += plane

    voltage_kv = float(np.max(data["EkeVs"])) if "EkeVs" in data else None
    return MasterPattern(read_phase(file, data), hemispheres, voltage_kv, energies)


def _checked_master_group(path: PathLike, file: h5py.File) -> h5py.Group:
    data = file.get("EMData/EBSDmaster")
    if data is None or "mLPNH" not in data or "mLPSH" not in data:
        raise FormatError(f"{path} is not an EMsoft master pattern: it has no EMData/EBSDmaster/mLPNH and mLPSH.")
    shape = data["mLPNH"].shape
    if len(shape) not in (3, 4) or shape != data["mLPSH"].shape or not shape[-1] == shape[-2] <= MAX_SIDE:
        raise FormatError(
            f"{path} holds a {shape_text(shape)} master pattern. Expected sites × energies × side × side in both "
            f"hemispheres, with a side of at most {MAX_SIDE}."
        )
    return data


def _sample_tilt_deg(file: h5py.File) -> float:
    return float(hdf5_value(file, "NMLparameters/MCCLNameList/sig", 70.0))


def _energy_weights(file: h5py.File, energy_count: int) -> Array:
    """The fraction of the backscattered electrons in each energy bin."""
    if energy_count == 1:
        return np.ones(1)
    counts = file.get(_HISTOGRAM)
    if counts is None or counts.ndim != 3 or counts.shape[2] != energy_count:
        raise FormatError(
            f"{file.filename} holds {energy_count} energies, but no {_HISTOGRAM} of that length to weight them."
        )
    totals = sum(row.sum(axis=0, dtype=np.float64) for row in counts)
    if not np.sum(totals) > 0:
        raise FormatError(f"{file.filename} has an empty Monte Carlo histogram ({_HISTOGRAM}).")
    return np.asarray(totals / np.sum(totals))


def _blank_energies(file: h5py.File, master_shape: tuple[int, ...]) -> Energies | None:
    """The Monte Carlo counts, with patterns of zeros for the caller to fill. None if the file has no usable counts."""
    energy_count, rows, cols = master_shape[-3:]
    stored = file.get(_HISTOGRAM)
    if stored is None:
        return None
    bins = len(stored)
    if stored.shape != (bins, bins, energy_count) or not 3 <= bins <= MAX_SIDE:
        return None
    if max(stored.size, 2 * energy_count * rows * cols) > _MAX_ENERGY_VALUES:
        raise FormatError(f"Energy by energy, {file.filename} is past the limit of {_MAX_ENERGY_VALUES:,} values.")
    counts = stored[()][::-1].T  # EMsoft's rows run against the beam, and its columns along the tilt axis.
    if not (counts.min() >= 0 and 0 < counts.sum(dtype=float) < np.inf):
        return None
    hemispheres = np.zeros((energy_count, 2, rows, cols), np.float32)
    return Energies(hemispheres, counts, _sample_tilt_deg(file))
