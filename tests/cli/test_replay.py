"""The command that `replay` advises."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np

from tests.helpers import run
from tests.oracles import NICKEL_SCAN

BACKGROUND = "Scan 1/EBSD/Header/static_background"


def advised_background(scan, out):
    out.unlink(missing_ok=True)
    advice = run("replay", scan, "--out", out, "--rate", 1e6).stderr
    return re.search(r"--background (\S+)", advice)[1]


def test_every_replay_advises_its_own_scans_background(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    other_scan = shutil.copyfile(NICKEL_SCAN, tmp_path / "other.h5")
    with h5py.File(other_scan, "r+") as file:
        background = file[BACKGROUND][()]
        file[BACKGROUND][...] = background // 2
    out = Path("live.npy")
    first, again, other = (advised_background(scan, out) for scan in (NICKEL_SCAN, NICKEL_SCAN, other_scan))
    assert first == again != other
    np.testing.assert_array_equal(np.load(first), background)
    np.testing.assert_array_equal(np.load(other), background // 2)


def test_someone_elses_file_of_that_name_is_neither_used_nor_replaced(tmp_path):
    (tmp_path / "live_background.npy").write_text("mine")
    assert "live_background_2.npy" in advised_background(NICKEL_SCAN, tmp_path / "live.npy")
    assert (tmp_path / "live_background.npy").read_text() == "mine"
