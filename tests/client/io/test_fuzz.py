"""Quick, seeded cases of tools/fuzz.py."""

import shutil

import numpy as np
import pytest
import tifffile

from indexsvc_client import export_result, index_scan
from tests.crystals import GALLIUM_ARSENIDE, write_cif
from tests.oracles import KIKUCHIPY_DATA
from tests.vendor_files import aztec_tag, ebsp_bytes, up_bytes
from tools.fuzz import faults

PATTERNS = np.random.default_rng(0).integers(1, 255, (12, 6, 8), dtype=np.uint8)
WRITERS = {
    "v1.up1": lambda path: path.write_bytes(up_bytes(PATTERNS)),
    "v3.up2": lambda path: path.write_bytes(up_bytes(PATTERNS.astype("<u2"), (3, 4))),
    **{f"v{v}.ebsp": lambda path, v=v: path.write_bytes(ebsp_bytes(PATTERNS, (3, 4), v)) for v in (0, 1, 4, 6)},
    "s.npy": lambda path: np.save(path, PATTERNS.reshape(3, 4, 6, 8)),
    "plain.tif": lambda path: tifffile.imwrite(path, PATTERNS),
    "aztec.tif": lambda path: tifffile.imwrite(path, PATTERNS[0], extratags=[aztec_tag()]),
    "deflate.tif": lambda path: tifffile.imwrite(path, PATTERNS, compression="zlib", metadata=None),
}


@pytest.mark.parametrize("name", WRITERS)
def test_pattern_files(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert list(faults(tmp_path / name, range(200))) == []


@pytest.mark.parametrize("name", ["m.ang", "m.ctf"])
def test_maps(scan_file, searcher, tmp_path, name):
    export_result(index_scan(np.load(scan_file)[:4, :5], searcher), tmp_path / name)
    assert list(faults(tmp_path / name, range(300))) == []


def test_cif(tmp_path):
    assert list(faults(write_cif(tmp_path, *GALLIUM_ARSENIDE), range(200))) == []


def test_nordif_settings(tmp_path):
    folder = shutil.copytree(KIKUCHIPY_DATA / "nordif", tmp_path / "n")
    assert list(faults(folder / "Setting.txt", range(200), folder / "Pattern.dat")) == []
