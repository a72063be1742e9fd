"""Patterns that are unpacked on every core, against h5py's own reading."""

import h5py
import numpy as np
import pytest

from indexsvc_client import FormatError, ScanOptions, open_scan

PATTERNS = np.random.default_rng(0).integers(0, 200, (40, 12, 16))


def write(path, shape, dtype, written=40, **filters):
    with h5py.File(path, "w") as file:
        chunks = (*(1,) * len(shape), 12, 16)
        stored = file.create_dataset("p", (*shape, 12, 16), dtype, chunks=chunks, compression="gzip", **filters)
        for number in range(written):
            stored[np.unravel_index(number, shape)] = PATTERNS[number]
        return stored[()].reshape(-1, 12, 16)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [((40,), "u1", {}), ((5, 8), ">u2", {}), ((40,), "<u2", {"shuffle": True}), ((40,), "f4", {"written": 20})],
)
def test_they_are_what_h5py_reads(tmp_path, shape, dtype, options):
    expected = write(tmp_path / "s.h5", shape, dtype, **options)
    with open_scan(tmp_path / "s.h5", ScanOptions(name="p")) as scan:
        np.testing.assert_array_equal(scan.read(3, 30), expected[3:33])


def test_a_damaged_chunk_is_named(tmp_path):
    write(tmp_path / "s.h5", (40,), "u1")
    with h5py.File(tmp_path / "s.h5", "r+") as file:
        _, chunk = file["p"].id.read_direct_chunk((7, 0, 0))
        file["p"].id.write_direct_chunk((7, 0, 0), chunk[:-3])
    with open_scan(tmp_path / "s.h5", ScanOptions(name="p")) as scan, pytest.raises(FormatError, match="0 to 9"):
        scan.read(0, 10)
