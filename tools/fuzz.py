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

# Bytes that parsers tend to mishandle: extreme binary numbers, extreme numbers as text, and separators.
_AWKWARD_BYTES = [
    b"\xff" * 8,
    b"\xff\xff\xff\x7f",  # the largest little-endian int32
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
_HEADER_LENGTHS = (48, 300, 3000)  # bytes. A change falls within one of these, or anywhere, with equal chances.
_OVERWRITE_CHANCE = 0.8  # Otherwise the new bytes are inserted.
_MAX_PATTERNS = 10_000  # how many patterns of a scan are read
_CASES_TIMED_TOGETHER = 20


def damaged(content: bytes, seed: int) -> bytes:
    """The content, cut short (for every fourth seed) or with one to three places changed, most often in its header."""
    rng = np.random.default_rng(seed)
    if seed % 4 == 0:
        return content[: int(len(content) * rng.random() ** 2)]
    changed = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        within = min(len(content), rng.choice([*_HEADER_LENGTHS, len(content)]))
        start = int(rng.integers(within))
        new = _AWKWARD_BYTES[rng.integers(len(_AWKWARD_BYTES))] if rng.random() < 0.5 else rng.bytes(1)
        overwritten = len(new) if rng.random() < _OVERWRITE_CHANCE else 0
        changed[start : start + overwritten] = new
    return bytes(changed)


def read_all(path: Path, scan_path: Path | None = None) -> Array:
    """The main array of a map, a master pattern, a CIF file or a scan; or the patterns of `scan_path`, if given."""
    if path.suffix in (".ang", ".ctf", ".osc", ".cpr", ".crc") and scan_path is None:
        return read_map(path).euler_rad
    if path.suffix in (".sht", ".npz"):
        return load_master(path).hemispheres
    if path.suffix == ".cif":
        return np.concatenate(read_cif(path).orbits)
    with open_scan(scan_path or path) as scan:
        return scan.read(0, min(len(scan), scan.batch_size(_MAX_PATTERNS)))


def faults(path: Path, seeds: range, scan_path: Path | None = None) -> Iterator[str]:
    """Damage a file in place, once for each seed, and restore it after the last.

    Args:
        path: A valid file.
        seeds: The seeds of the cases to try.
        scan_path: A scan that the file describes. It is then read in the file's place.

    Yields:
        A description of each case that raised an error that is not ours, or that was only cut short and was misread.
    """
    content = path.read_bytes()
    original = read_all(path, scan_path)
    for seed in seeds:
        case = damaged(content, seed)
        path.write_bytes(case)
        try:
            found = read_all(path, scan_path)
        except IndexsvcError:
            continue
        except Exception as error:
            yield f"{path.name}, seed {seed}: {error!r}"
            continue
        is_only_cut_short = content.startswith(case)
        if is_only_cut_short and not np.array_equal(found, original[: len(found)]):
            yield f"{path.name}, seed {seed}: misread"
    path.write_bytes(content)


@click.command()
@click.argument("files", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--cases", default=2000, show_default=True)
def main(files: tuple[Path, ...], cases: int) -> None:
    """Damage a copy of each file in many ways, and print each case that a parser mishandles."""
    for file in files:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(shutil.copyfile(file, Path(folder) / file.name))
            slowest_s = 0.0
            for first in range(0, cases, _CASES_TIMED_TOGETHER):
                began = time.perf_counter()
                for fault in faults(copy, range(first, first + _CASES_TIMED_TOGETHER)):
                    click.echo(fault)
                slowest_s = max(slowest_s, time.perf_counter() - began)
            click.echo(f"{file.name}: {cases} cases; the slowest {_CASES_TIMED_TOGETHER} took {slowest_s:.2f} s")


if __name__ == "__main__":
    main()
