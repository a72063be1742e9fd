"""Loading a master pattern from a file."""

from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes
from indexsvc.forward import ebsdsim, emsoft, sht
from indexsvc.forward.master import MasterPattern
from indexsvc.forward.projection import symmetry_correlation

_READERS = {sht.MAGIC: sht.read_master, ebsdsim.MAGIC: ebsdsim.read_master}
_LEAST_SYMMETRY = 0.8  # Interpolation alone keeps the correlation above 0.95.


def load_master(path: PathLike) -> MasterPattern:
    """Read a master pattern of EMsoft, EMSphInx (.sht) or ebsdsim, and check that it has the symmetry that its file
    claims.

    With the wrong symmetry a dictionary would leave out orientations, and index them wrongly without a sign.
    """
    master = _READERS.get(first_bytes(path, 4), emsoft.read_master)(path)
    correlation = symmetry_correlation(master)
    if correlation < _LEAST_SYMMETRY:
        raise FormatError(
            f"The master pattern in {path} lacks the symmetry of its space group {master.phase.space_group}: turned by "
            f"one of the group's rotations, it correlates only {correlation:.2f} with itself. Check the group's "
            f"setting."
        )
    return master
