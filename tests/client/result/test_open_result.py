"""What a user adds to a result is kept, and so are the codes of its findings."""

import ast
import csv
import json
import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
from orix import io as orix_io

from indexsvc_client import Finding, InputError, export_result, load_result, reclassify, save_result
from indexsvc_client.findings import CODES, from_stored_text
from tests.client.edited_results import PHASES, subset, with_phases
from tests.helpers import refused, run
from tests.sources import MODULES
from tests.warning_texts import warning_texts


@pytest.fixture
def edited(reference, tmp_path):
    """A result's file, with all kinds of things that a user has added in h5py."""
    save_result(reference, tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        file["Ni K"] = np.arange(len(reference), dtype="u2")
        file["Ni K"].attrs.update({"units": np.bytes_("counts"), "line_kev": 7.47})
        file["x"] = np.ones(len(reference))
        file["labels"] = [b"matrix"] * len(reference)
        file["sem/image"] = np.eye(5)
        file["sem"].attrs["detector"] = "ETD"
        file["grains/twinned"] = np.zeros(len(reference.grains), bool)
        file["operator"] = "Ångström"
        file["shortcut"] = h5py.SoftLink("/sem/image")
        file["elsewhere"] = h5py.ExternalLink("missing.h5", "/data")
        file["euler_rad"].attrs["checked"] = True
        file.attrs["sample"] = "bar 7"
    return tmp_path / "r.h5"


def test_what_was_added_to_the_file_survives_loading_and_saving(edited, reference, tmp_path):
    save_result(reclassify(load_result(edited), grain_angle_deg=6), tmp_path / "once.h5")
    run("reclassify", tmp_path / "once.h5", "--out", tmp_path / "twice.h5", "--grain-angle", 7, "--no-pictures")
    with h5py.File(tmp_path / "twice.h5") as file:
        assert file["Ni K"].dtype == "u2" and file["Ni K"][()].tolist() == list(range(len(reference)))
        assert (file["Ni K"].attrs["units"], file["Ni K"].attrs["line_kev"]) == ("counts", 7.47)
        assert file["labels"][0] == b"matrix" and file["operator"].asstr()[()] == "Ångström"
        assert file["shortcut"][()].trace() == 5 and file["sem"].attrs["detector"] == "ETD"
        assert file.get("elsewhere", getlink=True).filename == "missing.h5" and "twinned" in file["grains"]
        assert dict(file["euler_rad"].attrs) == {"checked": True, "long_name": "Euler angles", "units": "rad"}
        assert (file.attrs["sample"], file.attrs["grain_angle_deg"]) == ("bar 7", 7)


def test_an_added_dataset_is_a_column_like_any_other(edited, tmp_path):
    result = load_result(edited)
    assert sorted(result.extra) == ["Ni K", "x"] and result.columns["Ni K"].unit == "counts"
    assert subset(result, slice(3, 5)).arrays["Ni K"].tolist() == [3, 4]
    assert pickle.loads(pickle.dumps(result)).x.sum() == len(result)
    export_result(result, tmp_path / "orix.h5")
    crystal_map = orix_io.load(tmp_path / "orix.h5")
    assert crystal_map.prop["Ni K"][7] == 7 and crystal_map.x.max() == 43


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("phase", None, "cannot be called"),
        ("grid", None, "cannot be called"),
        ("a/b", None, "cannot be called"),
        ("a", [1], "1,584 points"),
    ],
)
def test_a_column_that_cannot_be_added(reference, name, values, cause):
    with pytest.raises(InputError, match=cause):
        reference.with_column(name, reference.score if values is None else values)


def test_the_table_of_points(reference, tmp_path):
    phase = np.where(reference.indexed, 2, -1)
    result = with_phases(reference, PHASES, phase=phase).with_column("tensor", np.ones((len(reference), 2, 2)))
    result = replace(result, **{"=cmd": reference.indexed})
    for _ in range(2):  # The second replaces the first.
        export_result(result, tmp_path / "points.csv", 0.5, per_point=True)
    assert [path.name for path in tmp_path.iterdir()] == ["points.csv"]
    with (tmp_path / "points.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(reference) and not any(name.startswith("neighbor_ids") for name in rows[0])
    number = np.flatnonzero(reference.indexed)[50]
    row = rows[number]
    assert (row["phase_name"], row["'=cmd"], row["tensor_1_0"]) == ("'=quartz", "1", "1")
    assert (float(row["x_um"]), float(row["y_um"])) == (0.5 * reference.col[number], 0.5 * reference.row[number])
    angles = [float(row[name]) for name in ("phi1_deg", "Phi_deg", "phi2_deg")]
    np.testing.assert_allclose(angles, np.degrees(reference.euler_rad[number]), atol=1e-4)
    blank = rows[np.flatnonzero(~reference.indexed)[0]]
    assert (blank["phase"], blank["phase_name"], blank["phi1_deg"]) == ("-1", "", "")
    save_result(reference, tmp_path / "r.h5")
    assert "--per-point is for a .csv" in refused(
        "export", tmp_path / "r.h5", "--per-point", "--out", tmp_path / "a.ang"
    )


def test_findings_follow_the_warnings_and_keep_their_codes_whatever_their_words(reference, tmp_path):
    reworded = Finding("weak_matches", "error", "Other words, with `refine=True`.")
    later = Finding("of_a_later_release", "fatal", "The map is incomplete.")
    result = replace(reference, findings=(reworded, later), warnings=(reworded.text, later.text, "Etched twice."))
    save_result(result, tmp_path / "r.h5")
    loaded = load_result(tmp_path / "r.h5")
    assert loaded.findings == (reworded, later, Finding("other", "warning", "Etched twice."))
    assert all(type(text) is str for text in loaded.warnings) and replace(loaded, warnings=()).findings == ()
    printed = json.loads(run("info", tmp_path / "r.h5", "--json").stdout)["findings"]
    assert printed[0] == {"code": "weak_matches", "severity": "error", "text": "Other words, with --refine."}


def test_a_file_with_only_warnings_gets_their_codes(reference, tmp_path):
    save_result(reference, tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        del file.attrs["findings"]
        file.attrs["warnings"] = json.dumps(["The map is incomplete: the run was stopped.", "Something else."])
    assert [found.code for found in load_result(tmp_path / "r.h5").findings] == ["incomplete", "other"]


def test_every_code_is_used_and_its_older_words_are_those_of_a_warning():
    constants = {
        node.value
        for module, tree in MODULES.items()
        if module != "indexsvc_client.findings"
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant)
    }
    assert set(CODES) - constants == set()
    recognised = {from_stored_text(text).code for text in warning_texts()}
    assert {code for code, (_, words) in CODES.items() if words} - recognised == {"wrong_movement"}
