"""Oxford's Channel text file, `.ctf`. Its angles are in degrees, and in Oxford's sample and crystal frames."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc.files import PathLike
from indexsvc_client.grid.map_grid import MapGrid, staggered_count
from indexsvc_client.io.vendor_maps import parsing
from indexsvc_client.io.vendor_maps.export_axes import euler_on_original_axes
from indexsvc_client.io.vendor_maps.model import OrientationMap, believed_voltage
from indexsvc_client.io.vendor_maps.oxford_geometry import detector_geometry, specimen_warnings

FIRST_LINE = "Channel Text File"

_NEEDED_COLUMNS = ("phase", "x", "y", "euler1", "euler2", "euler3")
#: The header lines that hold whatever their writer typed.
_FREE_TEXT_KEYS = ("prj", "author")

#: The line of column titles, which ends the header.
_TITLE_LINE = re.compile(r"^[^\n]*\beuler1\b[^\n]*\n?", re.MULTILINE | re.IGNORECASE)
#: How far into a file that line is looked for.
_MAX_HEADER_CHARACTERS = 1 << 20


def read_ctf(path: PathLike, text: str) -> OrientationMap:
    """Parse the text of a `.ctf` file. Raises `FormatError` if it is truncated or malformed."""
    title_line = _TITLE_LINE.search(text[:_MAX_HEADER_CHARACTERS])
    titles = title_line[0].lower().split() if title_line else []
    if not title_line or not set(_NEEDED_COLUMNS) <= set(titles):
        example = "Phase X Y Bands Error Euler1 Euler2 Euler3"
        raise FormatError(f"{path} has no line of column titles, such as {example}, separated by tabs.")
    header_lines = [line.strip() for line in text[: title_line.start()].split("\n") if line.strip()]

    table = parsing.read_numbers(path, text, title_line.end(), len(titles))
    if table.shape[1] != len(titles):
        raise FormatError(f"{path} has {len(titles)} column titles, but {table.shape[1]} columns.")
    column = {title: table[:, titles.index(title)] for title in _NEEDED_COLUMNS}

    slices = len(np.unique(table[:, titles.index("z")])) if "z" in titles else 1
    if slices > 1:
        raise FormatError(f"{path} is a 3D map of {slices:,} slices, and a map here has one. Export each slice alone.")
    header = _read_header(header_lines)
    grid = parsing.read_grid(path, column["x"], column["y"])
    _check_complete(path, header, grid)
    euler_rad = np.radians(np.stack([column["euler1"], column["euler2"], column["euler3"]], axis=1))
    phase = parsing.read_phase_numbers(path, column["phase"])
    indexed = (phase > 0) & np.isfinite(euler_rad).all(axis=1)
    phase = np.where(indexed, phase, -1)

    name = Path(path).name
    geometry, notes = _read_geometry(header)
    specimen_euler_rad = _angles_rad(header, "acqe")
    warnings = specimen_warnings(name, specimen_euler_rad)
    refers_to_specimen = any("(cs0)" in line.lower() for line in header_lines)
    euler_rad = euler_on_original_axes(euler_rad, phase, text[: title_line.start()])
    return OrientationMap(
        name,
        "oxford",
        grid,
        phase,
        euler_rad,
        _read_phase_names(header_lines),
        geometry,
        pc_convention="oxford",
        voltage_kv=believed_voltage(header.get("kv")),
        specimen_euler_rad=specimen_euler_rad if warnings and refers_to_specimen else None,
        confidence=table[:, titles.index("mad")].copy() if "mad" in titles else None,
        confidence_name="MAD" if "mad" in titles else None,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _read_header(header_lines: list[str]) -> dict[str, float]:
    """The header's numbers by the words before them, in lower case. One line has many such pairs."""
    header = {}
    for line in header_lines:
        if line.lower().startswith(_FREE_TEXT_KEYS):
            continue
        for key, value in pairwise(line.lower().split()):
            number = parsing.header_number(value)
            if number is not None and np.isfinite(number):
                header[key] = number
    return header


def _angles_rad(header: dict[str, float], key: str) -> Array | None:
    """The three Euler angles whose keys are `key` followed by 1, 2 and 3."""
    angles_deg = [header[f"{key}{number}"] for number in (1, 2, 3) if f"{key}{number}" in header]
    return np.radians(angles_deg) if len(angles_deg) == 3 else None


def _read_geometry(header: dict[str, float]) -> tuple[dict[str, float], list[str]]:
    """The arguments of `Detector` that the header states, and notes. Programs write zeros for what they do not know."""
    detector_euler_rad = _angles_rad(header, "detectororientatione")
    if detector_euler_rad is not None and not detector_euler_rad.any():
        detector_euler_rad = None
    geometry, notes = detector_geometry(detector_euler_rad, np.radians(header.get("tiltaxis", 0)))
    if "tiltangle" in header and (header["tiltangle"] or geometry):
        geometry["sample_tilt_deg"] = header["tiltangle"]
    return geometry, notes


def _read_phase_names(header_lines: list[str]) -> dict[int, str]:
    """The names by phase number. Each line after "Phases" has a phase's cell lengths, its angles and its name."""
    phase_lines: list[str] = []
    for position, line in enumerate(header_lines):
        if line.lower().startswith("phases"):
            phase_lines = header_lines[position + 1 :]
            break
    names = {}
    for number, line in enumerate(phase_lines, 1):
        fields = line.split("\t")
        names[number] = fields[2].strip() if len(fields) > 2 else ""
    return names


def _check_complete(path: PathLike, header: dict[str, float], grid: MapGrid) -> None:
    """Refuse a map with fewer points than its header states."""
    rows, cols = int(header.get("ycells", 0)), int(header.get("xcells", 0))
    promised = staggered_count((rows, cols)) if grid.hexagonal else rows * cols
    if len(grid) < promised:
        raise FormatError(f"{path} is truncated: it has {len(grid):,} points, and its header promises {promised:,}.")
