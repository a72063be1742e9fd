"""Fuzz the parsers with seeded damage to valid files: `python -m tools.fuzz FILE... --cases 5000`.

A damaged file may be refused with one of our errors, or read. A file that was only cut short may not be read as
anything but the start of the original.
"""

import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import read_cif
from indexsvc.errors import IndexsvcError
from indexsvc.forward import load_master
from indexsvc_client import open_scan, read_map

_NASTY = [
    b"\xff" * 8,
    b"\x7f\xff\xff\xff"[::-1],
    bytes(8),
    b"\x80",
    b"-1",
    b"nan",
    b"1e99",
    b"999999999",
    b"\n",
    b"\t",
    b"#",
]


def damaged(content: bytes, seed: int) -> bytes:
    """The content, cut short or with a few places changed, most often in its header."""
    rng = np.random.default_rng(seed)
    if seed % 4 == 0:
        return content[: int(len(content) * rng.random() ** 2)]
    changed = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(min(len(content), rng.choice([48, 300, 3000, len(content)]))))
        new = _NASTY[rng.integers(len(_NASTY))] if rng.random() < 0.5 else rng.bytes(1)
        changed[at : at + (len(new) if rng.random() < 0.8 else 0)] = new
    return bytes(changed)


def read_all(path: Path, scan_path: Path | None = None) -> Array:
    if path.suffix in (".ang", ".ctf") and scan_path is None:
        return read_map(path).euler_rad
    if path.suffix in (".sht", ".npz"):
        return load_master(path).hemispheres
    if path.suffix == ".cif":
        return np.concatenate(read_cif(path).orbits)
    with open_scan(scan_path or path) as scan:
        return scan.read(0, min(len(scan), scan.batch_size(10_000)))


def faults(path: Path, seeds: range, scan_path: Path | None = None) -> Iterator[str]:
    """Damage a file in place, and describe each case that went wrong. `scan_path` is a scan that the file describes."""
    content, original = path.read_bytes(), read_all(path, scan_path)
    for seed in seeds:
        path.write_bytes(case := damaged(content, seed))
        try:
            found = read_all(path, scan_path)
        except IndexsvcError:
            continue
        except Exception as error:
            yield f"{path.name}, seed {seed}: {error!r}"
            continue
        if content.startswith(case) and not np.array_equal(found, original[: len(found)]):
            yield f"{path.name}, seed {seed}: misread"
    path.write_bytes(content)


@click.command()
@click.argument("files", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--cases", default=2000, show_default=True)
def main(files: tuple[Path, ...], cases: int) -> None:
    for file in files:
        with tempfile.TemporaryDirectory() as folder:
            copy, slowest = Path(shutil.copyfile(file, Path(folder) / file.name)), 0.0
            for first in range(0, cases, 20):
                began = time.perf_counter()
                for fault in faults(copy, range(first, first + 20)):
                    click.echo(fault)
                slowest = max(slowest, time.perf_counter() - began)
            click.echo(f"{file.name}: {cases} cases; the slowest twenty took {slowest:.2f} s")


if __name__ == "__main__":
    main()
