"""The example of docs/development.md: one new file and one line give a column that goes everywhere."""

import csv
import re
import sys

import h5py
import numpy as np
import pytest

from indexsvc_client import Job, ResultPage, Run, Settings, Update, load_result, stages
from indexsvc_client.stages.stage import all_stages
from tests.client.viewer.pages import layer, point, state
from tests.helpers import run
from tests.oracles import ROOT

PAGE = (ROOT / "docs/development.md").read_text(encoding="utf-8")
(STAGE_FILE,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
(LINE,) = re.findall(r'The line is `"(.*)",`', PAGE)


@pytest.fixture
def add_stage(tmp_path, monkeypatch):
    def add(source=STAGE_FILE):
        (tmp_path / "brightness.py").write_text(source, encoding="utf-8")
        monkeypatch.setattr(stages, "__path__", [*stages.__path__, str(tmp_path)])
        stages.STAGES.append(LINE)

    before = list(stages.STAGES)
    yield add
    stages.STAGES[:] = before
    sys.modules.pop("indexsvc_client.stages.brightness", None)


@pytest.fixture
def job(scan_file, tmp_path, monkeypatch):
    monkeypatch.setattr("indexsvc_client.run.batches.BATCH", 10)
    np.save(tmp_path / "scan.npy", np.load(scan_file)[:5, :6])
    return Job(tmp_path / "scan.npy", settings=Settings(audit=0), out=tmp_path / "r.h5", resume=True)


def interrupt_after_one_batch(job, searcher):
    def on_event(event):
        if isinstance(event, Update):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Run(job, searcher, on_event=on_event).execute()


def test_a_new_column_is_stored_resumed_exported_and_shown(add_stage, job, searcher, tmp_path):
    add_stage()
    expected = np.load(job.scan).mean(axis=(2, 3)).ravel()
    interrupt_after_one_batch(job, searcher)
    np.testing.assert_allclose(load_result(tmp_path / "r.h5.partial").brightness, expected[:10], rtol=1e-5)

    batches = []
    Run(job, searcher, on_event=lambda event: isinstance(event, Update) and batches.append(len(event.row))).execute()
    assert batches == [10, 10, 10]  # The first is the journal's.
    with h5py.File(job.out) as file:
        np.testing.assert_allclose(file["brightness"], expected, rtol=1e-5)
        assert dict(file["brightness"].attrs) == {"long_name": "Mean brightness", "units": "counts"}

    stages.STAGES.remove(LINE)  # A release without the stage shows the column too.
    run("export", job.out, "--per-point", "--out", tmp_path / "points.csv")
    with (tmp_path / "points.csv").open(newline="") as file:
        np.testing.assert_allclose([float(row["brightness"]) for row in csv.DictReader(file)], expected, rtol=1e-5)

    with ResultPage(job.out) as page:
        assert ["column_brightness", "Mean brightness"] in state(page)["layers"]
        header, cells = layer(page, "column_brightness")
        assert dict(point(page, 1, 2)["rows"])["Mean brightness"] == f"{expected[8]:.4g} counts"
    assert header["scale"]["label"] == "counts"
    assert np.corrcoef(cells[..., 1].ravel(), expected)[0, 1] > 0.95  # The colour scale's green rises with the value.


def test_points_from_before_the_stage_have_no_value(add_stage, job, searcher):
    interrupt_after_one_batch(job, searcher)
    add_stage()
    assert np.isnan(Run(job, searcher).execute().brightness).tolist() == [True] * 10 + [False] * 20


def test_a_stage_is_held_to_what_it_declares(add_stage, job, searcher):
    add_stage(STAGE_FILE.replace('{"brightness":', '{"glare":'))
    with pytest.raises(TypeError, match="Brightness does not declare glare"):
        Run(job, searcher).execute()
    all_stages()[-1].reads = ("glare",)
    with pytest.raises(TypeError, match="reads glare, which no earlier one writes"):
        Run(job, searcher).execute()
