"""A result in other programs' formats."""

import csv
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from indexsvc.crystal import Phase
from indexsvc.errors import InputError
from indexsvc.files import PathLike, first_bytes, replacing
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.maps import ang, ctf, tables
from indexsvc_client.results.result import IndexResult

_log = logging.getLogger(__name__)

_FIELDS = ("phase", "euler_rad", "score", "significance", "pixel_class", "error_deg", "neighborhood_similarity")


def is_export(path: PathLike) -> bool:
    """Whether an `.ang` or `.ctf` file was written by `export_result`."""
    return re.search(rb"(SCANID: |Prj)\tindexsvc", first_bytes(path, 1 << 16)) is not None


def warn_of_unusual_axes(phases: Sequence[Phase]) -> None:
    """Other programs take the symmetry from a group's number or class, and so expect its usual axes."""
    for phase in phases:
        if phase.space_group.endswith(":R") or (phase.laue_class == "2/m" and abs(phase.laue_symmetry[1, 1]) > 0.5):
            _log.warning(
                "Other programs will put the symmetry axis of %s (%s) in the wrong place, and so get wrong colours and "
                "misorientations. Index with a master pattern on hexagonal axes, or with b as the unique one.",
                phase.name,
                phase.space_group,
            )


def export_result(result: IndexResult, path: PathLike, step_um: float | None = None) -> None:
    """Write `.ang` or `.ctf`, each in its own frame; or the grains as `.csv`. `step_um` replaces the map's own step."""
    suffix, grid = Path(path).suffix.lower(), result.grid
    if suffix not in (".ang", ".ctf", ".csv"):
        raise InputError(f"The format follows from the name, and {path} ends in none of .ang, .ctf and .csv.")
    if step_um is not None:
        grid = grid.with_step(step_um)
    if suffix != ".csv":
        if grid.step_um is None:
            _log.info("The scan has no step size, so 1 µm is written. --step gives the real one.")
        if any(phase.lattice is None for phase in result.phases):
            _log.info("The dictionary has no lattice constants, so a cell of 1 Å is written.")
        warn_of_unusual_axes(result.phases)
        if suffix == ".ctf" and grid.hexagonal:
            _log.info("The .ctf format has no hexagonal grids. Each point has its true X and Y, but .ang is safer.")
    line_end = "\r\n" if suffix == ".ctf" else ""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline=line_end) as file:
        if suffix == ".csv":
            _write_grains(file, result, grid)
        else:
            _write_map(file, result, grid, suffix)


def _write_map(file: TextIO, result: IndexResult, grid: MapGrid, suffix: str) -> None:
    full, source = tables.filled_grid(grid)
    points = {name: result.arrays[name][source] for name in _FIELDS}
    for name, values in points.items():
        values[source < 0] = {"phase": -1, "pixel_class": 0}.get(name, np.nan)
    detector = result.detector
    if suffix == ".ctf":
        ctf.write_ctf(file, full, result.phases, detector.sample_tilt_deg if detector else 70, points)
    else:
        ang.write_ang(file, full, result.phases, detector.tsl_pc if detector else (0, 0, 0), points)


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r") else text


def _write_grains(file: TextIO, result: IndexResult, grid: MapGrid) -> None:
    grains, names = result.grains, [spreadsheet_text(phase.name) for phase in result.phases]
    area = grid.step_um[0] * grid.step_um[1] if grid.step_um else None
    writer = csv.writer(file)
    writer.writerow(
        ["grain_id", "phase", "phase_name", "points", "area_um2", "phi1_deg", "Phi_deg", "phi2_deg", "spread_deg"]
    )
    for number, (phase, points, euler, spread) in enumerate(zip(*vars(grains).values(), strict=True)):
        size = f"{points * area:.6g}" if area else ""
        writer.writerow(
            [number, phase, names[phase], points, size, *(f"{v:.4f}" for v in (*np.degrees(euler), spread))]
        )
