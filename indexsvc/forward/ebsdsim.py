"""ebsdsim's `.npz` master patterns. They hold the fundamental sector alone, with the operations that repeat it."""

import json
import zipfile
import zlib
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, reading
from indexsvc.forward.lambert import sphere_directions
from indexsvc.forward.master import MAX_SIDE, MasterPattern
from indexsvc.forward.projection import sample_hemispheres

MAGIC = b"PK\x03\x04"
_MAX_ARRAY_BYTES = 4 << 30


def _arrays(path: PathLike) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(path) as archive:
            if "meta_json.npy" not in archive.namelist():
                raise FormatError(f"{path} is not an ebsdsim master pattern: it has no meta_json.")
            if sum(member.file_size for member in archive.infolist()) > _MAX_ARRAY_BYTES:
                raise FormatError(f"{path} unpacks to more than the limit of 4 GiB.")
        with np.load(path, allow_pickle=False) as arrays:
            return {name: arrays[name] for name in arrays.files if not name.startswith("bin_")}
    except (zipfile.BadZipFile, zlib.error) as error:
        raise FormatError(f"{path} is truncated or damaged: {error}.") from error


def read_master(path: PathLike) -> MasterPattern:
    """The pattern that ebsdsim has summed over energies and sites."""
    with reading(path, "an ebsdsim master pattern"):
        arrays = _arrays(path)
        meta = json.loads(arrays["meta_json"].tobytes())
        cell = meta["cell"]
        a, b, c = (cell[f"{axis}_angstrom"] for axis in "abc")
        lattice = a, b, c, cell["alpha_deg"], cell["beta_deg"], cell["gamma_deg"]
        phase = Phase.from_number(Path(path).stem, int(cell["space_group"]), lattice)
        if "fundamental_sector" in arrays:
            values = arrays["fundamental_sector"][0, 0]
        else:  # the first version of the format
            weights = [site.get("occupancy", 1) * (site.get("multiplicity") or 1) for site in cell["sites"]]
            values = np.average(arrays["integrated_fundamental_sector"], axis=1, weights=weights)
        col, row, sign = arrays["fundamental_kij"].T
        half = int(meta.get("halfw", max(np.abs(col).max(), np.abs(row).max())))
        if not 0 < 2 * half < MAX_SIDE:
            raise FormatError(f"{path} has a side of {2 * half + 1:,} pixels. The limit is {MAX_SIDE:,}.")

        sheets = np.full((2, 2 * half + 1, 2 * half + 1), np.nan, np.float32)
        sheets[np.where(sign > 0, 0, 1), row + half, col + half] = values
        # Interpolation at the sector's edge reads one pixel beyond it, which takes the nearest value inside.
        gaps = np.isnan(sheets)
        nearest = distance_transform_edt(gaps, sampling=(half, 1, 1), return_distances=False, return_indices=True)
        folded = _into_sector(sphere_directions(2 * half + 1), arrays["pg_operators"], arrays["fs_normals"])
        hemispheres = sample_hemispheres(sheets[tuple(nearest)], folded).reshape(sheets.shape)
        return MasterPattern(phase, hemispheres, meta.get("voltage_kv"))


def _into_sector(directions: Array, operations: Array, normals: Array) -> Array:
    """For each direction, its copy that lies deepest inside the planes that bound the sector."""
    flat, normals = directions.reshape(-1, 3), normals.reshape(-1, 3)
    best, depth = flat.copy(), np.full(len(flat), -np.inf)
    for operation in operations.reshape(-1, 3, 3):
        copy = flat @ operation.T
        inside = (normals @ copy.T).min(axis=0, initial=1)
        better = inside > depth + 1e-9
        best[better], depth[better] = copy[better], inside[better]
    return best
