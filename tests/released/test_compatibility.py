"""What releases offered and stored. `python -m tools.record_release` wrote the files beside this one."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from indexsvc.crystal import load_structure, misorientation_deg
from indexsvc.dictionary import open_dictionary
from indexsvc.forward import Detector, load_master
from indexsvc.forward.dynamical import MasterSettings, simulate_master
from indexsvc.search import MODES
from indexsvc_client import (
    DictionaryChangedError,
    Geometry,
    Indexer,
    Job,
    Run,
    SearchOptions,
    Settings,
    Update,
    check_series,
    embed,
    embed_phases,
    for_detector,
    load_result,
    save_result,
)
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
    never = ["indexsvc index --gone", "indexsvc export needs path", "indexsvc_client.embed() takes device in place 0"]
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


def test_a_journal_is_resumed(expected):
    settings = Settings(search=SearchOptions(k=8, mode="exact"), refine=True, min_significance=0)
    job = Job(expected["patterns"].reshape(4, 5, 12, 14), settings=settings, out="unfinished.h5", resume=True)
    events = []
    with embed("dictionary", "cpu") as searcher:
        result = Run(job, searcher, on_event=events.append).execute()
    assert [len(event.row) for event in events if isinstance(event, Update)] == [5, 15]
    np.testing.assert_array_equal(result.euler_rad[:5], expected["result_euler_rad"][:5])
    np.testing.assert_array_equal(result.pc, np.tile(result.detector.pc, (20, 1)))


def test_a_journal_without_centres_is_resumed_twice(expected):
    settings = Settings(search=SearchOptions(k=8, mode="exact"), refine=True, min_significance=0)
    patterns = expected["patterns"].reshape(4, 5, 12, 14)
    with embed("dictionary", "cpu") as searcher:
        with Indexer(searcher, settings, grid=(4, 5), out="unfinished.h5", existing="resume") as indexer:
            assert len(list(indexer.run([([3], [4], patterns[3, 4:])]))) == 1
        result = Run(Job(patterns, settings=settings, out="unfinished.h5", resume=True), searcher).execute()
    np.testing.assert_array_equal(result.pc, np.tile(result.detector.pc, (20, 1)))


@pytest.mark.long
def test_runs_of_a_phase_that_had_another_fingerprint_are_resumed(tmp_path, monkeypatch):
    """Release 4f083ba made these from nickel with the settings below. Its fingerprints were those of the numbers."""
    shutil.unpack_archive(HERE / "unfinished-by-name.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    for kv in (10, 12):
        simulate_master(
            load_structure("Ni"), f"{kv}.h5", MasterSettings(voltage_kv=kv, side=101, energies=2, electrons=100_000)
        )
    finished = load_result("result.h5")
    settings = Settings(geometry=Geometry(pc=(0.5, 0.3, 0.7)))

    def resumed(name, searcher):
        events = []
        result = Run(
            Job("scan.npy", settings=settings, out=name, resume=True), searcher, on_event=events.append
        ).execute()
        return result, [len(event.row) for event in events if isinstance(event, Update)]

    with (
        embed_phases("12.h5", grid=50) as other_voltage,
        pytest.raises(DictionaryChangedError, match="most likely had 20 kV"),
    ):
        resumed("refined.h5", other_voltage)
    with embed_phases("10.h5", grid=50) as searcher:
        assert searcher.description.fingerprint != finished.run_record.dictionary.fingerprint
        check_series(["result.h5", "refined.h5", "unrefined.h5"], searcher, settings)
        shutil.copy("refined.h5.partial", "camera.h5.partial")
        geometry = finished.run_record.geometry
        view = for_detector(searcher, geometry.detector)
        shape = np.load("scan.npy").shape[:2]
        on = {"geometry": geometry, "grid": shape, "out": "camera.h5", "existing": "resume"}
        with Indexer(view, Settings(refine=True), **on) as indexer:
            assert len(indexer) == 10
        result, batches = resumed("refined.h5", searcher)
        afresh = Run(Job("scan.npy", settings=settings), searcher).execute()
        from_afresh, from_released = (
            misorientation_deg(result.orientations, other.orientations, result.phases[0].symmetry)
            for other in (afresh, finished)
        )
        assert batches == [10, 10] and (from_afresh < 0.25 * afresh.precision_deg).all()
        # The release fitted a centre 0.004 from the true one. All points now move with the better fit.
        assert (from_released < np.hypot(finished.error_deg, result.error_deg)).all() and np.ptp(from_released) < 0.1
        assert result.detector.pc == pytest.approx(settings.geometry.pc, abs=0.002)
        result, batches = resumed("unrefined.h5", searcher)  # Settings of one's own did not refine then.
        assert batches == [10, 10] and result.refined_score is None
        assert resumed("result.h5", searcher)[1] == []
        shutil.copy("result.h5", "moved.h5")
        moved = Job("scan.npy", settings=Settings(geometry=Geometry(pc=(0.5, 0.31, 0.7))), out="moved.h5", resume=True)
        assert Run(moved, searcher).execute().run_record.geometry.stated_pc == [0.5, 0.31, 0.7]
        save_result(replace(result, run=result.run | {"kv": None}), "older.h5")
        assert resumed("older.h5", searcher)[1] == []  # An unrefined result of that time is finished too.
