"""What releases offered and stored. `python -m tools.record_release` wrote the files beside this one."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from indexsvc.dictionary import open_dictionary
from indexsvc.forward import Detector, load_master
from indexsvc.search import MODES
from indexsvc_client import embed, for_detector, load_result
from indexsvc_client.calibration import load_calibrated_detector
from tests.helpers import run
from tools.interface import broken

HERE = Path(__file__).parent


def unpacked(request, tmp_path, monkeypatch):
    shutil.unpack_archive(request.param, tmp_path)
    monkeypatch.chdir(tmp_path)
    return dict(np.load("expected.npz"))


def samples(name, pattern):
    return pytest.fixture(unpacked, name=name, params=sorted(HERE.glob(pattern)), ids=lambda path: path.stem)


_fixed_samples = samples("expected", "master*.zip")
_ring_samples = samples("of_rings", "rings*.zip")


def test_nothing_is_taken_from_the_interface():
    assert broken((HERE / "interface.txt").read_text(encoding="utf-8").splitlines()) == []
    never = ["indexsvc index --gone", "indexsvc index needs paths", "indexsvc_client.embed() takes device in place 0"]
    assert broken(never) == never


def test_a_dictionary_gives_the_same_answers(expected):
    open_dictionary("dictionary").verify()
    with embed("dictionary", "cpu") as searcher:
        for mode in MODES:
            hits = searcher.search(expected["patterns"], k=8, mode=mode)
            np.testing.assert_array_equal(hits.ids[:, 0], expected["ids"][:, 0])
            np.testing.assert_allclose(
                hits.scores[:, 0], expected["scores"][:, 0], atol=3e-3 if mode == "fast" else 1e-5
            )
        np.testing.assert_array_equal(searcher.masters()[0].hemispheres, expected["hemispheres"])


def test_a_result_and_a_journal_open_whole(expected):
    result = load_result("result.h5")
    for name, values in expected.items():
        if name.startswith("result_"):
            np.testing.assert_array_equal(result.arrays[name.removeprefix("result_")], values, err_msg=name)
    np.testing.assert_array_equal(load_result("unfinished.h5.partial").euler_rad, result.euler_rad[:5])
    run("export", "result.h5", "--out", "result.ang", "--step", 1)
    np.testing.assert_allclose(np.loadtxt("result.ang")[:, :3], result.euler_rad, atol=1e-4)


def test_a_master_pattern_and_a_calibration_open(expected):
    master = load_master("master.h5", by_energy=True)
    np.testing.assert_allclose(master.hemispheres, expected["hemispheres"], rtol=1e-5)
    assert (master.phase.name, master.voltage_kv, len(master.energies.counts)) == ("Ni", 5, 2)
    assert load_calibrated_detector("calibration.json").pc == tuple(expected["pc"])


def test_a_ring_dictionary_gives_the_same_answers(of_rings):
    open_dictionary("rings").verify()
    queries = of_rings["queries"]
    with embed("rings", "cpu") as searcher:
        hits = for_detector(searcher, Detector(queries.shape[1:], of_rings["pc"])).search(queries, k=8, mode="exact")
    np.testing.assert_array_equal(hits.ids[:, 0], of_rings["ids"][:, 0])
    np.testing.assert_allclose(hits.scores, of_rings["scores"], atol=1e-3)


def test_the_result_and_the_journal_of_a_ring_dictionary_open_whole(of_rings):
    result = load_result("result.h5")
    for name, values in of_rings.items():
        if name.startswith("result_"):
            np.testing.assert_array_equal(result.arrays[name.removeprefix("result_")], values, err_msg=name)
    np.testing.assert_array_equal(result.sources.masters, of_rings["masters"])
    assert result.run_record.geometry.detector.pc == tuple(of_rings["pc"])
    np.testing.assert_array_equal(load_result("unfinished.h5.partial").euler_rad, of_rings["journal_euler_rad"])
