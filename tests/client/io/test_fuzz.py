"""Quick, seeded cases of tools/fuzz.py."""

import shutil

import numpy as np
import pytest
import tifffile

from indexsvc_client import export_result, index_scan
from tests.crystals import GALLIUM_ARSENIDE, write_cif
from tests.oracles import KIKUCHIPY_DATA
from tests.vendor_files import aztec_tag, ebsp_bytes, osc_bytes, pat_bytes, up_bytes, write_crc
from tools.fuzz import faults

PATTERNS = np.random.default_rng(0).integers(1, 255, (12, 6, 8), dtype=np.uint8)
WRITERS = {
    "v1.up1": lambda path: path.write_bytes(up_bytes(PATTERNS)),
    "v3.up2": lambda path: path.write_bytes(up_bytes(PATTERNS.astype("<u2"), (3, 4))),
    **{f"v{v}.ebsp": lambda path, v=v: path.write_bytes(ebsp_bytes(PATTERNS, (3, 4), v)) for v in (0, 1, 4, 6)},
    "thermo.pat": lambda path: path.write_bytes(pat_bytes(PATTERNS, (3, 4), background=PATTERNS[0])),
    "m.osc": lambda path: path.write_bytes(osc_bytes(*np.divmod(np.arange(12), 4)[::-1], PATTERNS[:, 0, :3] / 99)),
    "m.cpr": lambda path: write_crc(path, PATTERNS[:, 0, :3] / 99, (3, 4)),
    "m.crc": lambda path: write_crc(path, PATTERNS[:, 0, :3] / 99, (3, 4)),
    "s.npy": lambda path: np.save(path, PATTERNS.reshape(3, 4, 6, 8)),
    "plain.tif": lambda path: tifffile.imwrite(path, PATTERNS),
    "aztec.tif": lambda path: tifffile.imwrite(path, PATTERNS[0], extratags=[aztec_tag()]),
    "deflate.tif": lambda path: tifffile.imwrite(path, PATTERNS, compression="zlib", metadata=None),
}


@pytest.mark.parametrize("name", WRITERS)
def test_pattern_files_and_binary_maps(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert list(faults(tmp_path / name, range(200))) == []


@pytest.mark.parametrize("name", ["m.ang", "m.ctf"])
def test_maps(scan_file, searcher, tmp_path, name):
    export_result(index_scan(np.load(scan_file)[:4, :5], searcher), tmp_path / name)
    assert list(faults(tmp_path / name, range(300))) == []


@pytest.mark.parametrize(
    ("crystal", "extra"),
    [
        (GALLIUM_ARSENIDE, ""),
        (((2.866,) * 3, "P 1", "Fe 0 0 0; Fe .5 .5 .5"), "_pd_phase_name alpha iron"),
        (((3.15, 3.15, 4.77, 90, 90, 120), "P -3 m 1", "Mg 0 0 0; O .3333 .6667 .22; H .357 .643 .42"), ""),
        (((5, 6, 7, 80, 85, 95), ["x,y,z", "-x,-y,-z", "x+1/2,y+1/2,z", "1/2-x,1/2-y,-z"], "Si .1 .2 .3"), ""),
    ],
    ids=["plain", "P 1 with an unquoted name", "split hydrogen", "C -1"],
)
def test_cif(tmp_path, crystal, extra):
    # A list of atoms has no stated length, so one that is cut at the end of a line is a valid other crystal.
    found = faults(write_cif(tmp_path, *crystal, extra=extra), range(200))
    assert [fault for fault in found if crystal is GALLIUM_ARSENIDE or not fault.endswith("misread")] == []


def test_nordif_settings(tmp_path):
    folder = shutil.copytree(KIKUCHIPY_DATA / "nordif", tmp_path / "n")
    assert list(faults(folder / "Setting.txt", range(200), folder / "Pattern.dat")) == []
