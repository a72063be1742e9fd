"""Larger patterns, plain and in compressed HDF5, beside the rate of merely reading the file."""

from dataclasses import replace
from pathlib import Path

import h5py

from indexsvc.arrays import shape_text, spans
from indexsvc_client import Geometry, ScanOptions, Settings, embed_phases, index_scan, open_scan
from tools.benchmark.measuring import timed
from tools.benchmark.tables import Table
from tools.benchmark.workload import random_frames
from tools.benchmark.workspace import NICKEL_DETECTOR, NICKEL_PC, Workspace

#: Each camera's shape, with the signal of one of its pixels, and the patterns in its file.
_CAMERAS = {(128, 156): (0.28, 20_000), (480, 480): (0.08, 6000)}
_DISTINCT = 200  # patterns, which the file repeats
_READ_AT_ONCE = 100  # patterns
_GIVEN = Settings(refine=True, geometry=Geometry(fit=False, pc=NICKEL_PC))


def run(work: Workspace) -> None:
    """Print the suite's table. The files are in the system's cache, and h5py reads them on one core."""
    path = work.folder / "camera.h5"
    table = Table("uint8", "Stored", "h5py reads, patterns/s", "`index_scan`, patterns/s")
    with embed_phases(work.nickel_master, device="cpu") as searcher:
        for shape, (signal, count) in _CAMERAS.items():
            frames, _ = random_frames(work.nickel_master, replace(NICKEL_DETECTOR, shape=shape), _DISTINCT, signal)
            index_scan(frames[:16], searcher, _GIVEN)
            for compression in (None, "lzf", "gzip"):
                with h5py.File(path, "w") as file:
                    chunks = (1, *shape) if compression else None
                    stored = file.create_dataset(
                        "patterns", (count, *shape), "u1", chunks=chunks, compression=compression
                    )
                    stored[:_DISTINCT] = frames
                    _repeat_first(stored)
                _, read_s = timed(_read, path)
                with open_scan(path, ScanOptions(name="patterns", map_shape=(count // 100, 100))) as scan:
                    _, index_s = timed(index_scan, scan, searcher, _GIVEN)
                table.row(
                    shape_text(shape), compression or "plain", f"{count / read_s:,.0f}", f"{count / index_s:,.0f}"
                )
    path.unlink()


def _repeat_first(stored: h5py.Dataset) -> None:
    """Fill a dataset with copies of its first patterns, without compressing them again."""
    for number in range(_DISTINCT, len(stored)):
        if stored.chunks:
            skipped, chunk = stored.id.read_direct_chunk((number % _DISTINCT, 0, 0))
            stored.id.write_direct_chunk((number, 0, 0), chunk, skipped)
        else:
            stored[number] = stored[number % _DISTINCT]


def _read(path: Path) -> None:
    with h5py.File(path) as file:
        for span in spans(len(file["patterns"]), _READ_AT_ONCE):
            file["patterns"][span]
