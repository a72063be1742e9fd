"""Writing a master pattern in the layout of EMsoft's programs EMMCOpenCL and EMEBSDmaster.

docs/formats.md lists what is added to that layout. EMsoft's lengths are in nanometres.
"""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gemmi
import h5py
import numpy as np

from indexsvc import __version__
from indexsvc.arrays import Array
from indexsvc.crystal import Structure
from indexsvc.errors import InputError
from indexsvc.files import PathLike, check_writable, has_hdf5_format, open_hdf5, reading, replacing
from indexsvc.forward.io.emsoft import FORMAT, FORMAT_VERSION, master_in
from indexsvc.forward.master import values_checksum
from indexsvc.forward.projection import stereographic

# EMsoft numbers the crystal systems from 1, in this order.
_CRYSTAL_SYSTEMS = ("cubic", "tetragonal", "orthorhombic", "hexagonal", "trigonal", "monoclinic", "triclinic")
# The large arrays that loading reads.
_VERIFIED_ARRAYS = ("EMData/EBSDmaster/mLPNH", "EMData/EBSDmaster/mLPSH", "EMData/MCOpenCL/accum_e")
_WRITTEN_BY = f"indexsvc {__version__}"


@dataclass(frozen=True, eq=False, kw_only=True)
class MasterFileContents:
    """All that the file of a simulated master pattern holds.

    Attributes:
        structure: The crystal.
        patterns: float32 (energies, 2, side, side).
        energies_kev: The exit energies (energies,), ascending in even steps to the beam's.
        counts_by_direction: The backscattered electrons (energies, n, n), on the sample's Lambert square.
        counts_by_depth: The backscattered electrons (energies, depths, m, m), by depth and direction.
        depth_step: The step between those depths, in Å.
        incident_electrons: How many electrons the Monte Carlo simulation followed.
        sample_tilt_deg: The tilt of the sample in that simulation.
        min_spacing: The smallest spacing of the planes that diffract, in Å.
        settings: Every setting of the simulation, which is stored as JSON for the record.
        recipe: The digest of all that the patterns were simulated from.
    """

    structure: Structure
    patterns: Array
    energies_kev: Array
    counts_by_direction: Array
    counts_by_depth: Array
    depth_step: float
    incident_electrons: int
    sample_tilt_deg: float
    min_spacing: float
    settings: dict[str, Any]
    recipe: str


def check_replaceable(path: PathLike) -> None:
    """Refuse an output path before any work is done for it.

    Raises:
        StorageError: The output's folder cannot be written.
        InputError: The path holds anything but a master pattern from indexsvc.
    """
    check_writable(path)
    if Path(path).exists() and not has_hdf5_format(path, FORMAT):
        raise InputError(f"{path} is not a master pattern from indexsvc, so it is left as it is. Choose another `out`.")


def verify_checksums(path: PathLike) -> None:
    """Raise `FormatError` unless the file exists, and the arrays that loading reads match their checksums."""
    with open_hdf5(path) as file, reading(path, "a master pattern"):
        for name in _VERIFIED_ARRAYS:
            file[name][()]  # HDF5 tests the checksums as it reads.


def write_master(path: PathLike, contents: MasterFileContents) -> None:
    """Write the file whole or not at all. Raises `StorageError` if it cannot be written."""
    name = re.sub(r"[/\\.]", "_", contents.structure.phase.name)
    crystal_file = f"{name}/{name}.xtal"  # kikuchipy takes the folder as the phase's name.
    groups = {
        "CrystalData": _crystal_data(contents.structure),
        "EMData/EBSDmaster": _master_data(contents, crystal_file),
        "EMData/MCOpenCL": _monte_carlo_data(contents),
        # Readers recognise the layout by the names of these programs.
        "EMheader/EBSDmaster": {"ProgramName": "EMEBSDmaster.f90", "Version": _WRITTEN_BY},
        "EMheader/MCOpenCL": {"ProgramName": "EMMCOpenCL.f90", "Version": _WRITTEN_BY},
        "NMLparameters/EBSDMasterNameList": _master_parameters(contents),
        "NMLparameters/MCCLNameList": _monte_carlo_parameters(contents, crystal_file),
    }
    with replacing(path) as scratch, h5py.File(scratch, "w", locking=False) as file:
        for group_name, datasets in groups.items():
            for dataset_name, value in datasets.items():
                _write_dataset(file.require_group(group_name), dataset_name, value)
        for group_name in ("EMData/EBSDmaster", "EMData/MCOpenCL"):
            file[group_name].attrs["HDF_FileVersion"] = np.array([b"4.0"])
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            written_by=_WRITTEN_BY,
            settings=json.dumps(contents.settings),
            recipe=contents.recipe,
            recipe_checksum=values_checksum(master_in(path, file)),
        )


def _write_dataset(group: h5py.Group, name: str, value: str | float | Array) -> None:
    """As in EMsoft's Fortran, a single value is an array of length 1, and a single number has 32 bits."""
    if isinstance(value, str):
        group[name] = np.array([value.encode()])
    elif isinstance(value, int):
        group[name] = np.array([value], np.int32)
    elif not isinstance(value, np.ndarray):
        group[name] = np.array([value], np.float32)
    elif value.ndim < 3:
        group.create_dataset(name, data=value)
    else:
        # A large array has a checksum for each chunk, and a chunk spans the last three axes.
        chunks = (1,) * (value.ndim - 3) + value.shape[-3:]
        group.create_dataset(name, data=value, chunks=chunks, fletcher32=True)


def _crystal_data(structure: Structure) -> dict[str, Any]:
    phase = structure.phase
    sites = structure.sites
    space_group = gemmi.SpaceGroup(phase.space_group)
    system = space_group.crystal_system_str()
    if system == "trigonal" and space_group.ext != "R":  # EMsoft calls only rhombohedral axes trigonal.
        system = "hexagonal"
    atoms = [(*np.mod(site.position, 1), site.occupancy, site.b_factor / 100) for site in sites]  # B is in nm².
    return {
        "AtomData": np.array(atoms, np.float32).T,
        "Atomtypes": np.array([site.atomic_number for site in sites], np.int32),
        "Natomtypes": len(sites),
        "CrystalSystem": _CRYSTAL_SYSTEMS.index(system) + 1,
        "LatticeParameters": np.divide(phase.cell, [10, 10, 10, 1, 1, 1]),
        "SpaceGroupNumber": space_group.number,
        "SpaceGroupSetting": 2 if space_group.ext in ("2", "R") else 1,
        "SpaceGroupSymbol": phase.space_group,
        "PhaseName": phase.name,
        "ProgramName": "indexsvc",
        "Source": "indexsvc master",
    }


def _master_data(contents: MasterFileContents, crystal_file: str) -> dict[str, Any]:
    patterns = contents.patterns
    side = patterns.shape[-1]
    north, south = np.stack([stereographic(pattern, side) for pattern in patterns], axis=1)
    return {
        "mLPNH": patterns[None, :, 0],
        "mLPSH": patterns[None, :, 1],
        "masterSPNH": north,
        "masterSPSH": south,
        "EkeVs": contents.energies_kev.astype(np.float32),
        "numEbins": len(contents.energies_kev),
        "lastEnergy": 1,
        "numset": 1,
        "xtalname": crystal_file,
    }


def _monte_carlo_data(contents: MasterFileContents) -> dict[str, Any]:
    return {
        "accum_e": _with_emsoft_axes(contents.counts_by_direction),
        "accum_z": _with_emsoft_axes(contents.counts_by_depth),
        "multiplier": 1,
        "numEbins": len(contents.energies_kev),
        "numzbins": contents.counts_by_depth.shape[1],
        "totnum_el": contents.incident_electrons,
    }


def _with_emsoft_axes(counts: Array) -> Array:
    """Reorder a histogram from (..., y, x) to (−x, y, ...). The leading axes come last, in reverse order."""
    return np.ascontiguousarray(counts.T[::-1], np.int32)


def _master_parameters(contents: MasterFileContents) -> dict[str, Any]:
    return {
        "npx": contents.patterns.shape[-1] // 2,
        "dmin": contents.min_spacing / 10,
        "combinesites": 1,
        "latgridtype": "Lambert",
        "Esel": -1,
    }


def _monte_carlo_parameters(contents: MasterFileContents, crystal_file: str) -> dict[str, Any]:
    energies_kev = contents.energies_kev
    depth_step_nm = contents.depth_step / 10
    depth_count = contents.counts_by_depth.shape[1]
    return {
        "EkeV": energies_kev[-1:],
        "Ehistmin": energies_kev[:1],
        "Ebinsize": np.diff(energies_kev[:2]),
        "depthstep": np.array([depth_step_nm]),
        "depthmax": np.array([depth_step_nm * (depth_count - 1)]),
        "sig": np.array([contents.sample_tilt_deg]),
        "omega": np.zeros(1),
        "numsx": contents.counts_by_direction.shape[-1],
        "totnum_el": contents.incident_electrons,
        "multiplier": 1,
        "MCmode": "CSDA",
        "mode": "full",
        "xtalname": crystal_file,
    }
