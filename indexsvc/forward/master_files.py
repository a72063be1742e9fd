"""Loading a master pattern from a file."""

from pathlib import Path

from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes, has_hdf5_format, open_hdf5, reading
from indexsvc.forward import ebsdsim, emsoft, sht
from indexsvc.forward.master import MasterPattern
from indexsvc.forward.projection import symmetry_correlation

_READERS = {sht.MAGIC: sht.read_master, ebsdsim.MAGIC: ebsdsim.read_master}
_LEAST_SYMMETRY = 0.8  # At the usual sizes, interpolation alone keeps the correlation above 0.9.


def is_master(path: PathLike) -> bool:
    """Whether there is a file that looks like a master pattern."""
    if not Path(path).is_file():
        return False
    if first_bytes(path, 4) in _READERS:
        return True
    try:
        with open_hdf5(path) as file, reading(path, "HDF5"):
            return "EMData/EBSDmaster" in file and "EMData/EBSD" not in file
    except FormatError:
        return False


def load_master(path: PathLike, *, by_energy: bool = False) -> MasterPattern:
    """Read a master pattern of indexsvc, EMsoft, EMSphInx (.sht) or ebsdsim, and check that it has the symmetry that
    its file claims.

    With the wrong symmetry a dictionary would leave out orientations, and index them wrongly without a sign.

    Args:
        by_energy: Keep each energy's pattern and the Monte Carlo's counts too, if the file has them.
    """
    read = _READERS.get(first_bytes(path, 4))
    master = read(path) if read else emsoft.read_master(path, by_energy)
    # Ours are symmetric by construction, though a coarse one loses that in the interpolation.
    if not has_hdf5_format(path, emsoft.FORMAT) and (correlation := symmetry_correlation(master)) < _LEAST_SYMMETRY:
        raise FormatError(
            f"The master pattern in {path} lacks the symmetry of its space group {master.phase.space_group}: turned by "
            f"one of the group's rotations, it correlates only {correlation:.2f} with itself. Check the group's "
            f"setting."
        )
    return master
