"""ebsdsim's `.npz` master patterns. They hold the fundamental sector alone, with the operations that repeat it."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, parsing_npy, reading
from indexsvc.forward.lambert import sphere_directions
from indexsvc.forward.master import MAX_SIDE, MasterPattern
from indexsvc.forward.projection import sample_hemispheres

#: The first bytes of a ZIP archive, which an `.npz` file is.
MAGIC = b"PK\x03\x04"
_MAX_UNPACKED_BYTES = 4 << 30


def read_master(path: PathLike) -> MasterPattern:
    """Read the pattern that ebsdsim has summed over energies and atom sites. The phase is named after the file."""
    with reading(path, "an ebsdsim master pattern"):
        arrays = _read_arrays(path)
        metadata = json.loads(arrays["meta_json"].tobytes())
        phase = _phase(Path(path).stem, metadata["cell"])
        sector = _sector_on_grid(path, arrays, metadata)
        directions = sphere_directions(sector.shape[1])
        folded = _fold_into_sector(directions, arrays["pg_operators"], arrays["fs_normals"])
        hemispheres = sample_hemispheres(sector, folded).reshape(sector.shape)
        return MasterPattern(phase, hemispheres, metadata.get("voltage_kv"))


def _read_arrays(path: PathLike) -> dict[str, Array]:
    """All the arrays except those of the separate energy bins."""
    try:
        with zipfile.ZipFile(path) as archive:
            if "meta_json.npy" not in archive.namelist():
                raise FormatError(f"{path} is not an ebsdsim master pattern: it has no meta_json.")
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise FormatError(f"{path} unpacks to more than the limit of 4 GiB.")
        with np.load(path, allow_pickle=False) as arrays:
            names = [name for name in arrays.files if not name.startswith("bin_")]
            return parsing_npy(lambda: {name: arrays[name] for name in names})
    except (zipfile.BadZipFile, zlib.error) as error:
        raise FormatError(f"{path} is truncated or damaged: {error}.") from error


def _phase(name: str, cell: dict[str, Any]) -> Phase:
    a, b, c = cell["a_angstrom"], cell["b_angstrom"], cell["c_angstrom"]
    lattice = a, b, c, cell["alpha_deg"], cell["beta_deg"], cell["gamma_deg"]
    return Phase.from_number(name, int(cell["space_group"]), lattice)


def _sector_intensities(arrays: dict[str, Array], cell: dict[str, Any]) -> Array:
    if "fundamental_sector" in arrays:
        return arrays["fundamental_sector"][0, 0]
    # The first version of the format keeps the atom sites apart.
    weights = [site.get("occupancy", 1) * (site.get("multiplicity") or 1) for site in cell["sites"]]
    return np.average(arrays["integrated_fundamental_sector"], axis=1, weights=weights)


def _sector_on_grid(path: PathLike, arrays: dict[str, Array], metadata: dict[str, Any]) -> Array:
    """Hemispheres (2, side, side) that are right inside the fundamental sector."""
    intensities = _sector_intensities(arrays, metadata["cell"])
    col, row, z_sign = arrays["fundamental_kij"].T  # Columns and rows count from the centre.
    furthest = max(np.abs(col).max(), np.abs(row).max())
    half = int(metadata.get("halfw", furthest))
    side = 2 * half + 1
    if not 1 < side <= MAX_SIDE:
        raise FormatError(f"{path} has a side of {side:,} pixels. The limit is {MAX_SIDE:,}.")

    hemispheres = np.full((2, side, side), np.nan, np.float32)
    hemispheres[np.where(z_sign > 0, 0, 1), row + half, col + half] = intensities
    # Interpolation at the sector's edge reads one pixel beyond it, which takes the nearest value inside.
    outside = np.isnan(hemispheres)
    nearest = distance_transform_edt(outside, sampling=(half, 1, 1), return_distances=False, return_indices=True)
    return hemispheres[tuple(nearest)]


def _fold_into_sector(directions: Array, operations: Array, normals: Array) -> Array:
    """For each direction, the equivalent one (n, 3) that lies deepest inside the planes that bound the sector."""
    directions = directions.reshape(-1, 3)
    normals = normals.reshape(-1, 3)
    best = directions.copy()
    best_depth = np.full(len(directions), -np.inf)
    for operation in operations.reshape(-1, 3, 3):
        equivalent = directions @ operation.T
        depth = (normals @ equivalent.T).min(axis=0, initial=1)
        deeper = depth > best_depth + 1e-9
        best[deeper] = equivalent[deeper]
        best_depth[deeper] = depth[deeper]
    return best
