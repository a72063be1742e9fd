"""Oxford's Channel text file, `.ctf`: degrees, in Oxford's sample and crystal frames."""

import re
from pathlib import Path
from typing import TextIO

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase, euler_from_quaternions, quaternions_from_euler
from indexsvc.crystal.rotations import multiply
from indexsvc.errors import FormatError
from indexsvc.files import PathLike
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.maps import tables
from indexsvc_client.maps.model import OrientationMap, frame_turns

FIRST_LINE = "Channel Text File"
_LAUE_CLASSES = ("-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m", "6/m", "6/mmm", "m-3", "m-3m")
_COLUMNS = ("Phase", "X", "Y", "Bands", "Error", "Euler1", "Euler2", "Euler3", "MAD", "BC", "BS")
_NEEDED = ("phase", "x", "y", "euler1", "euler2", "euler3")


def read_ctf(path: PathLike, text: str) -> OrientationMap:
    titles = re.search(r"^[^\n]*\beuler1\b[^\n]*\n?", text[: 1 << 20], re.MULTILINE | re.IGNORECASE)
    columns = titles[0].lower().split() if titles else []
    if not titles or not set(_NEEDED) <= set(columns):
        raise FormatError(f"{path} has no line of column titles, such as {' '.join(_COLUMNS[:8])}, parted by tabs.")
    lines = [line.strip() for line in text[: titles.start()].split("\n") if line.strip()]
    header = {words[0].lower(): words[1] for line in lines if len(words := line.split()) > 1}
    after = next((n + 1 for n, line in enumerate(lines) if line.lower().startswith("phases")), len(lines))
    names = {number: [*line.split("\t"), "", ""][2].strip() for number, line in enumerate(lines[after:], 1)}
    table = tables.read_numbers(path, text, titles.end(), len(columns))
    if table.shape[1] != len(columns):
        raise FormatError(f"{path} has {len(columns)} column titles, but {table.shape[1]} columns.")
    phase, x, y, *angles = (table[:, columns.index(name)] for name in _NEEDED)
    cols, rows = (tables.header_number(header.get(key)) or 0 for key in ("xcells", "ycells"))
    grid, euler = tables.read_grid(path, x, y), np.radians(np.stack(angles, axis=1))
    if len(grid) < cols * rows - (rows // 2 if grid.hexagonal else 0):
        raise FormatError(
            f"{path} is truncated: it has {len(grid):,} points, and its header promises {cols * rows:,.0f}."
        )
    phase = tables.read_phase_numbers(path, phase)
    return OrientationMap(
        Path(path).name, "oxford", grid, np.where((phase > 0) & np.isfinite(euler).all(axis=1), phase, -1), euler, names
    )


def write_ctf(
    file: TextIO, grid: MapGrid, phases: tuple[Phase, ...], tilt_deg: float, points: dict[str, Array]
) -> None:
    """Write a full grid."""
    (rows, cols), (dx, dy) = grid.shape, grid.step_um or (1, 1)
    lines = [FIRST_LINE, "Prj\tindexsvc", "Author\t[Unknown]", "JobMode\tGrid", f"XCells\t{cols}", f"YCells\t{rows}"]
    lines += [f"XStep\t{dx:.6f}", f"YStep\t{dy:.6f}", "AcqE1\t0", "AcqE2\t0", "AcqE3\t0"]
    lines += [
        "Euler angles refer to Sample Coordinate system (CS0)!\tMag\t0\tCoverage\t100\tDevice\t0\tKV\t0\t"
        f"TiltAngle\t{tilt_deg:g}\tTiltAxis\t0",
        f"Phases\t{len(phases)}",
    ]
    euler, indexed = np.zeros((len(grid), 3)), points["phase"] >= 0
    for number, phase in enumerate(phases):
        lengths, angles = (";".join(f"{value:.4f}" for value in part) for part in (phase.cell[:3], phase.cell[3:]))
        name, laue = tables.header_name(phase.name, f"phase {number + 1}"), _LAUE_CLASSES.index(phase.laue_class) + 1
        lines.append(f"{lengths}\t{angles}\t{name}\t{laue}\t{phase.space_group_number}")
        (crystal, sample), own = frame_turns("oxford", phase), points["phase"] == number
        euler[own] = euler_from_quaternions(
            multiply(crystal, multiply(quaternions_from_euler(points["euler_rad"][own]), sample))
        )
    file.writelines(f"{line}\n" for line in [*lines, "\t".join(_COLUMNS)])
    tables.write_rows(
        file,
        "%d\t%.6f\t%.6f\t%d\t%d\t%.4f\t%.4f\t%.4f\t%.4f\t%d\t%d\n",
        [
            points["phase"] + 1,
            *grid.coordinates(),
            np.where(indexed, 8, 0),
            np.where(indexed, 0, 3),
            *np.degrees(euler).T,
            np.nan_to_num(points["error_deg"]),
            *(
                np.rint(255 * np.clip(np.nan_to_num(points[name]), 0, 1))
                for name in ("score", "neighborhood_similarity")
            ),
        ],
    )
