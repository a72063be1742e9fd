"""Writing a master pattern in the layout of EMsoft's EMMCOpenCL and EMEBSDmaster. docs/formats.md lists the
additions."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import gemmi
import h5py
import numpy as np

from indexsvc import __version__
from indexsvc.arrays import Array
from indexsvc.crystal import Structure
from indexsvc.errors import InputError
from indexsvc.files import PathLike, check_writable, has_hdf5_format, open_hdf5, reading
from indexsvc.forward.dynamical.monte_carlo import Backscatter
from indexsvc.forward.dynamical.settings import MasterSettings
from indexsvc.forward.emsoft import FORMAT, FORMAT_VERSION
from indexsvc.forward.projection import stereographic

_SYSTEMS = "cubic", "tetragonal", "orthorhombic", "hexagonal", "trigonal", "monoclinic", "triclinic"
_CHECKED = "EMData/EBSDmaster/mLPNH", "EMData/EBSDmaster/mLPSH", "EMData/MCOpenCL/accum_e"


def check_replaceable(path: PathLike) -> None:
    """Refuse an output path that holds anything but a master pattern of ours."""
    check_writable(path)
    if Path(path).exists() and not has_hdf5_format(path, FORMAT):
        raise InputError(f"{path} is not a master pattern from indexsvc, so it is left as it is. Choose another --out.")


def verify(path: PathLike) -> None:
    """Raise `FormatError` unless the file is there, and its arrays have their checksums."""
    with open_hdf5(path) as file, reading(path, "a master pattern"):
        for name in _CHECKED:
            file[name][()]


def _put(group: h5py.Group, name: str, value: Any) -> None:
    """Fortran's habits: nothing is a scalar, and numbers have 32 bits unless an array says otherwise."""
    if isinstance(value, dict):
        for key, member in value.items():
            _put(group.require_group(name), key, member)
    elif isinstance(value, str):
        group[name] = np.array([value.encode()])
    elif isinstance(value, np.ndarray):
        large = value.ndim > 2
        options = {"chunks": (*(1,) * (value.ndim - 3), *value.shape[-3:]), "fletcher32": True} if large else {}
        group.create_dataset(name, data=value, **options)
    else:
        group[name] = np.array([value], np.int32 if isinstance(value, int) else np.float32)


def _crystal(structure: Structure) -> dict[str, Any]:
    phase, sites = structure.phase, structure.sites
    group = gemmi.SpaceGroup(phase.space_group)
    system = (
        "hexagonal" if group.crystal_system_str() == "trigonal" and group.ext != "R" else group.crystal_system_str()
    )
    return {
        "AtomData": np.array([(*np.mod(s.position, 1), s.occupancy, s.b_factor / 100) for s in sites], np.float32).T,
        "Atomtypes": np.array([site.atomic_number for site in sites], np.int32),
        "Natomtypes": len(sites),
        "CrystalSystem": _SYSTEMS.index(system) + 1,
        "LatticeParameters": np.divide(phase.cell, [10, 10, 10, 1, 1, 1]),
        "SpaceGroupNumber": group.number,
        "SpaceGroupSetting": 2 if group.ext in ("2", "R") else 1,
        "SpaceGroupSymbol": phase.space_group,
        "PhaseName": phase.name,
        "ProgramName": "indexsvc",
        "Source": "indexsvc master",
    }


def _counts(histogram: Array) -> Array:
    """From (..., y, x) to EMsoft's (−x, y, ...), with the other axes reversed too."""
    return np.ascontiguousarray(histogram.T[::-1], np.int32)


def write_master(
    path: Path, structure: Structure, settings: MasterSettings, electrons: Backscatter, patterns: Array
) -> None:
    """`patterns` is (energies, 2, side, side)."""
    energies, depths = settings.energies_kev, electrons.by_depth.shape[1]
    north, south = np.stack([stereographic(pattern, settings.side) for pattern in patterns], axis=1)
    name = re.sub(r"[/\\.]", "_", structure.phase.name)
    crystal_file, version = f"{name}/{name}.xtal", f"indexsvc {__version__}"  # kikuchipy takes the folder as the name.
    content = {
        "CrystalData": _crystal(structure),
        "EMData/EBSDmaster": {
            "mLPNH": patterns[None, :, 0],
            "mLPSH": patterns[None, :, 1],
            "masterSPNH": north,
            "masterSPSH": south,
            "EkeVs": energies.astype(np.float32),
            "numEbins": len(energies),
            "lastEnergy": 1,
            "numset": 1,
            "xtalname": crystal_file,
        },
        "EMData/MCOpenCL": {
            "accum_e": _counts(electrons.by_direction),
            "accum_z": _counts(electrons.by_depth),
            "multiplier": 1,
            "numEbins": len(energies),
            "numzbins": depths,
            "totnum_el": settings.electrons,
        },
        # Readers know the layout by these programs' names.
        "EMheader/EBSDmaster": {"ProgramName": "EMEBSDmaster.f90", "Version": version},
        "EMheader/MCOpenCL": {"ProgramName": "EMMCOpenCL.f90", "Version": version},
        "NMLparameters/EBSDMasterNameList": {
            "npx": settings.side // 2,
            "dmin": cast(float, settings.min_spacing) / 10,
            "combinesites": 1,
            "latgridtype": "Lambert",
            "Esel": -1,
        },
        "NMLparameters/MCCLNameList": {
            "EkeV": energies[-1:],
            "Ehistmin": energies[:1],
            "Ebinsize": np.diff(energies[:2]),
            "depthstep": np.array([electrons.depth_step / 10]),
            "depthmax": np.array([electrons.depth_step / 10 * (depths - 1)]),
            "sig": np.array([settings.sample_tilt_deg]),
            "omega": np.zeros(1),
            "numsx": electrons.by_direction.shape[-1],
            "totnum_el": settings.electrons,
            "multiplier": 1,
            "MCmode": "CSDA",
            "mode": "full",
            "xtalname": crystal_file,
        },
    }
    with h5py.File(path, "w") as file:
        for group, members in content.items():
            _put(file, group, members)
        for group in ("EMData/EBSDmaster", "EMData/MCOpenCL"):
            file[group].attrs["HDF_FileVersion"] = np.array([b"4.0"])
        file.attrs.update(
            format=FORMAT, format_version=FORMAT_VERSION, written_by=version, settings=json.dumps(asdict(settings))
        )
