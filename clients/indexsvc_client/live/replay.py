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
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.scans import Scan

_TICK_S = 0.01


def replay_scan(scan: Scan, out: PathLike, rate: float, progress: Progress = silent) -> None:
    """Write `rate` patterns a second to a new `.npy` file or, for any other name, to a new folder of TIFF images."""
    out = Path(out)
    check_replay(scan, out, rate)
    with writing(out), ExitStack() as resources:
        out.parent.mkdir(parents=True, exist_ok=True)
        write = _npy_writer(scan, out, resources) if out.suffix == ".npy" else _image_writer(scan, out)
        began = time.monotonic()
        for span in spans(len(scan), scan.batch_size(max(1, round(rate * _TICK_S)))):
            patterns = scan.read(span.start, span.stop - span.start)
            time.sleep(max(0.0, began + span.stop / rate - time.monotonic()))
            write(span.start, patterns)
            progress("Replaying", span.stop, len(scan))


def check_replay(scan: Scan, out: Path, rate: float) -> None:
    if not 0 < rate < 1e9:
        raise InputError(f"The rate must be a positive number of patterns a second, not {rate}.")
    if out.exists() and not (out.is_dir() and not any(out.iterdir())):
        raise InputError(f"{out} exists, so it is left as it is. Delete it, or choose another --out.")
    full = MapGrid.full(scan.grid.shape)
    if out.suffix == ".npy" and not (
        np.array_equal(full.row, scan.grid.row) and np.array_equal(full.col, scan.grid.col)
    ):
        raise InputError(f"{scan} does not fill its map row by row, as a .npy file must. Replay it to a folder.")


def _npy_writer(scan: Scan, out: Path, resources: ExitStack) -> Callable[[int, Array], None]:
    file = resources.enter_context(out.open("xb"))
    shape = (*scan.grid.shape, *scan.pattern_shape)
    np.lib.format.write_array_header_1_0(file, {"descr": scan.dtype.str, "fortran_order": False, "shape": shape})

    def write(first: int, patterns: Array) -> None:
        file.write(patterns.astype(scan.dtype).tobytes())
        file.flush()

    return write


def _image_writer(scan: Scan, out: Path) -> Callable[[int, Array], None]:
    out.mkdir(exist_ok=True)

    def write(first: int, patterns: Array) -> None:
        for number, pattern in enumerate(patterns, first):
            plain = pattern if pattern.dtype in (np.uint8, np.uint16) else pattern.astype(np.float32)
            Image.fromarray(plain).save(out / f"pattern_x{scan.grid.col[number]}y{scan.grid.row[number]}.tif")

    return write
