"""Writing a stored scan out again at a chosen rate, as a microscope would."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PIL import Image

from indexsvc.arrays import Array, spans
from indexsvc.errors import InputError
from indexsvc.files import PathLike, writing
from indexsvc.progress import Progress, silent
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans import Scan

_WRITE_INTERVAL_S = 0.01  # The patterns that fall due within this time are written together.
_MAX_RATE = 1e9  # patterns a second

# Takes the number of the first of some patterns, and the patterns (n, rows, columns).
_Writer = Callable[[int, Array], None]


def replay_scan(
    scan: Scan,
    out: PathLike,
    rate: float,
    progress: Progress = silent,
    *,
    on_start: Callable[[], None] | None = None,
) -> None:
    """Write a stored scan out again at a steady rate, to try a live run without a microscope.

    It returns when the last pattern is written, so follow it from another thread or process. Only the patterns and
    their rows and columns are written: not the geometry, the static background, or whether the grid is hexagonal.

    Args:
        scan: The scan to copy, as from `open_scan`.
        out: A new `.npy` file, which will hold (map rows, map columns, pattern rows, pattern columns). Any other name
            is a new or empty folder for one TIFF image a pattern. Images are float32 unless the scan is uint8 or
            uint16.
        rate: Patterns a second.
        progress: Called with the stage, the patterns written so far, and their total.
        on_start: Called with no arguments once the request has been checked, before anything is written.

    Raises:
        InputError: `rate` is not a positive number, `out` exists and is not an empty folder, or `out` is a `.npy`
            file and the scan does not fill its map row by row.
        FormatError: A pattern of the scan cannot be read.
        StorageError: `out` cannot be written.

    Example:
        >>> from indexsvc_client import open_scan, replay_scan
        >>> with open_scan("scan.h5") as scan:
        ...     replay_scan(scan, "replayed.npy", rate=100)
        >>> with open_scan("replayed.npy") as copy:
        ...     copy.grid.shape
        (3, 3)
    """
    out = Path(out)
    _check_replay(scan, out, rate)
    if on_start:
        on_start()
    batch_size = scan.batch_size(max(1, round(rate * _WRITE_INTERVAL_S)))
    with writing(out), ExitStack() as resources:
        out.parent.mkdir(parents=True, exist_ok=True)
        write = _npy_writer(scan, out, resources) if out.suffix == ".npy" else _image_writer(scan, out)
        began = time.monotonic()
        for span in spans(len(scan), batch_size):
            patterns = scan.read(span.start, span.stop - span.start)
            due = began + span.stop / rate
            time.sleep(max(0.0, due - time.monotonic()))
            write(span.start, patterns)
            progress("Replaying", span.stop, len(scan))


def _check_replay(scan: Scan, out: Path, rate: float) -> None:
    """Raise InputError if `replay_scan` cannot do as it is asked."""
    if not 0 < rate < _MAX_RATE:
        raise InputError(f"The rate must be a positive number of patterns a second, not {rate}.")
    is_empty_folder = out.is_dir() and not any(out.iterdir())
    if out.exists() and not is_empty_folder:
        raise InputError(f"{out} exists, so it is left as it is. Delete it, or choose another `out`.")
    if out.suffix == ".npy" and not _is_full_and_in_order(scan.grid):
        raise InputError(f"{scan} does not fill its map row by row, as a .npy file must. Replay it to a folder.")


def _is_full_and_in_order(grid: MapGrid) -> bool:
    full = MapGrid.full(grid.shape)
    return np.array_equal(full.row, grid.row) and np.array_equal(full.col, grid.col)


def _npy_writer(scan: Scan, out: Path, resources: ExitStack) -> _Writer:
    file = resources.enter_context(out.open("xb"))
    shape = (*scan.grid.shape, *scan.pattern_shape)
    np.lib.format.write_array_header_1_0(file, {"descr": scan.dtype.str, "fortran_order": False, "shape": shape})

    def write(first: int, patterns: Array) -> None:
        file.write(patterns.astype(scan.dtype).tobytes())
        file.flush()

    return write


def _image_writer(scan: Scan, out: Path) -> _Writer:
    out.mkdir(exist_ok=True)

    def write(first: int, patterns: Array) -> None:
        for number, pattern in enumerate(patterns, first):
            pixels = pattern if pattern.dtype in (np.uint8, np.uint16) else pattern.astype(np.float32)
            Image.fromarray(pixels).save(out / f"pattern_x{scan.grid.col[number]}y{scan.grid.row[number]}.tif")

    return write
