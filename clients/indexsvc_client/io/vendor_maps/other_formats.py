"""The formats of the field that indexsvc does not read, each with what to export in its place."""

from pathlib import Path

from indexsvc.files import first_bytes
from indexsvc.forward.io.loading import MAPSWEEPER_MASTER

_FROM_ESPRIT = "In ESPRIT, or with Bruker's BCF-to-HDF5 converter, export it as HDF5 with its patterns."
_FROM_AZTEC = "In AZtec, export the map as .h5oina, with its patterns."
_FROM_EDAX = "Index its .up1 or .up2 file, with the map exported beside it as .ang or .oh5."
_AS_ARRAY = "Load it with HyperSpy or kikuchipy, and index the signal in Python, or save it as .npy."
_AS_TEXT_MAP = "Export its map as .ang or .ctf."

#: What each is, and what to do, by its suffix.
_FORMATS = {
    ".bcf": f"Bruker's composite file. {_FROM_ESPRIT}",
    ".rtj": f"a project of Bruker's ESPRIT. {_FROM_ESPRIT}",
    **dict.fromkeys((".oip", ".oipx"), f"a project of Oxford's AZtec. {_FROM_AZTEC}"),
    ".sdf5": MAPSWEEPER_MASTER,
    **dict.fromkeys((".oim", ".edam"), f"a project of EDAX's software. {_FROM_EDAX}"),
    ".ohp": f"EDAX's list of Hough peaks, which has no patterns. {_FROM_EDAX}",
    ".ebsd": "Thermo Fisher's map, which has no patterns. Index the .pat file beside it, or export it as .tfs.hdf5.",
    **dict.fromkeys((".dm3", ".dm4"), f"a file of Gatan's DigitalMicrograph. {_AS_ARRAY}"),
    ".mib": f"a file of a Merlin detector. {_AS_ARRAY}",
    ".blo": f"a block file of NanoMEGAS's ASTAR. {_AS_ARRAY}",
    ".zspy": f"a HyperSpy signal. {_AS_ARRAY}",
    ".mat": "a MATLAB file. Save its patterns as HDF5 or as a TIFF stack, and its map from MTEX as .ang or .ctf.",
    ".dream3d": f"a DREAM.3D file, which has no patterns. {_AS_TEXT_MAP}",
}
#: The suffixes that go with the first bytes of some of them.
_MAGICS = {b"AAMVHFSS": ".bcf", b"MATLAB ": ".mat"}


def other_format(path: Path) -> str | None:
    """A message that names a file's format and what to export in its place; None if it is none of these."""
    start = first_bytes(path, 8) if path.is_file() else b""
    suffix = next((suffix for magic, suffix in _MAGICS.items() if start.startswith(magic)), path.suffix.lower())
    if suffix not in _FORMATS:
        return None
    return f"{path} is in a format that indexsvc does not read: it is {_FORMATS[suffix]}"
