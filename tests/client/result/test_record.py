"""The typed record of a run, against the plain values that are stored."""

import json
import shutil

import h5py
import numpy as np
import pytest

from indexsvc_client import (
    Batch,
    FormatError,
    Indexer,
    RunRecord,
    Settings,
    embed,
    follow_scan,
    load_result,
    save_result,
)
from tests.oracles import NICKEL_SCAN, ROOT


@pytest.mark.parametrize("archive", sorted(ROOT.glob("tests/released/*.zip")), ids=lambda path: path.stem)
def test_a_released_record_is_written_back_to_the_letter(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path)
    with h5py.File(tmp_path / "result.h5") as file:
        stored = file.attrs["run"]
    written = RunRecord.from_plain(json.loads(stored)).as_plain()
    # A setting that is later than the record is written with the value that means "as before".
    for name, as_before in {"paper": False, "refine_shape": None, "overlap": False}.items():
        if name not in json.loads(stored)["settings"]:
            assert written["settings"].pop(name) is as_before
    parts = list(json.loads(stored))  # A run adds its checks in the order in which it makes them.
    assert sorted(written) == sorted(parts)
    assert json.dumps({part: written[part] for part in parts}) == stored


def test_the_record_names_what_was_run(reference, fine):
    record = reference.run_record
    assert (record.settings.k, record.settings.search_mode, record.settings.refine) == (40, "fast", False)
    assert (record.dictionary.detector, record.dictionary.phases) == (
        fine.description.detector,
        fine.description.phases,
    )
    assert (record.scan.name, record.scan.points, record.scan.static_background) == ("scan.npy", 36 * 44, "none")
    assert record.audit.points == 32 and record.reference is None


def test_a_callers_own_values_are_kept_and_none_is_added(searcher, scan_file, tmp_path):
    own = {"name": "sample 3", "operator_notes": ["etched"], "format": "camera", "plain": 7}
    with Indexer(searcher, scan=own, out=tmp_path / "r.h5") as indexer:
        list(indexer.run([Batch(0, 0, np.load(scan_file)[0, 0])]))
        assert indexer.record["scan"] == {"points": None, "hexagonal": False, "step_um": None} | own
        indexer.record["scan"]["added"] = "later"
        indexer.finish()
    assert load_result(tmp_path / "r.h5").run["scan"] == indexer.record["scan"]


def test_a_damaged_record_is_refused_as_the_file_is_read(reference, tmp_path):
    save_result(reference, tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        file.attrs["run"] = json.dumps({"settings": {}})
    with pytest.raises(FormatError, match="cannot be read as a result"):
        load_result(tmp_path / "r.h5")


def test_values_that_this_release_does_not_know_are_passed_over(reference):
    dictionary = reference.run["dictionary"]
    run = reference.run | {"dictionary": dictionary | {"model": dictionary["model"] | {"later": 1}}, "later": 2}
    assert RunRecord.from_plain(run) == reference.run_record


def test_what_on_start_records_of_a_live_scan_is_stored(nickel, tmp_path):
    def on_start(source):
        source.indexer.record["scan"]["added"] = "at the start"
        source.indexer.record["operator_notes"] = ["etched"]

    with embed(nickel) as searcher:
        follow_scan(NICKEL_SCAN, searcher, Settings(audit=0), out=tmp_path / "r.h5", idle_s=0.2, on_start=on_start)
    stored = load_result(tmp_path / "r.h5")
    assert (stored.run["scan"]["added"], stored.run["operator_notes"]) == ("at the start", ["etched"])
    assert stored.indexed.all() and stored.run_record.reference is not None
