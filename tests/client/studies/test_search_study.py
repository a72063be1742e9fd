"""`compare`, and the audit of an approximate run."""

import json

import numpy as np
import pytest
from PIL import Image
from scipy.stats import binomtest

from indexsvc_client import (
    MapGrid,
    SearchOptions,
    Settings,
    compare_searches,
    index_scan,
    load_result,
    open_scan,
    plot_disagreements,
)
from indexsvc_client.analysis.agreement import fraction_interval
from indexsvc_client.studies.searches.sample import sample_patches
from tests.helpers import refused, run
from tests.oracles import orix_error_deg, recall

POOR = SearchOptions(mode="ivf", nlist=256, nprobe=1)


@pytest.fixture(scope="module")
def corner(scan_file, store):
    np.save(store / "corner.npy", np.load(scan_file)[:14, :18])
    return store / "corner.npy"


@pytest.mark.long
def test_the_figures_are_those_of_two_whole_runs(corner, searcher):
    with open_scan(corner) as scan:
        study = compare_searches(scan, searcher, [POOR, SearchOptions(mode="fast")])
    exact, poor = (
        index_scan(corner, searcher, Settings(search=s, audit=0)) for s in (SearchOptions(mode="exact"), POOR)
    )
    trial, known, both = study.trials[1], exact.indexed, exact.indexed & poor.indexed
    same = ~exact.indexed & ~poor.indexed
    same[both] = orix_error_deg(exact.euler_rad[both], poor.euler_rad[both]) <= 0.5
    assert trial["recall_at_k"] == pytest.approx(recall(poor.neighbor_ids[known], exact.neighbor_ids[known]))
    assert trial["same_answer"] == pytest.approx(same.mean()) and same.mean() < 0.95
    assert trial["same_class"] == pytest.approx(np.mean(poor.pixel_class == exact.pixel_class))
    np.testing.assert_array_equal(study.other_answer[1], ~same)
    assert study.trials[0]["recall_at_k"] == study.trials[0]["same_answer"] == 1
    assert study.quickest(1)["recall_at_k"] == 1 and study.quickest(0.9)["mode"] != "ivf"
    drawn = np.asarray(plot_disagreements(study).axes[0].images[0].get_array())[exact.row, exact.col, :3]
    assert drawn[~same].sum(axis=1).max() < drawn[~study.other_answer.any(axis=0)].sum(axis=1).min()  # Dark is bad.


@pytest.mark.long
def test_the_command_against_a_server(scan_file, server, tmp_path):
    source = "--server", server.address, "--dictionary", "fine", "--out", tmp_path
    printed = run(
        "compare", scan_file, *source, "--sample", 128, "--effort", 1, "--nlist", 64, "--nprobe", "1,8"
    ).stdout
    saved = json.loads((tmp_path / "comparison.json").read_text())
    assert [trial["nprobe"] for trial in saved["trials"]] == [None, None, 1, 8] and saved["points"] == 128
    assert saved["trials"][2]["recall_at_k"] < saved["trials"][3]["recall_at_k"] and saved["quickest"] in printed
    for name in ("tradeoff", "quickest", "disagreements"):
        assert np.asarray(Image.open(tmp_path / f"comparison_{name}.png")).std() > 10


def test_bad_studies_are_refused(corner, fine, tmp_path):
    command = "compare", corner, "--dictionary", fine.path, "--out", tmp_path
    assert "1 to 50,000 points" in refused(*command, "--sample", 0)
    assert "effort must be" in refused(*command, "--effort", "1,99")
    np.save(tmp_path / "blank.npy", np.zeros((4, 32, 32)))
    assert "nothing to compare" in refused("compare", tmp_path / "blank.npy", *command[2:])
    (tmp_path / "comparison.json").write_text("{}")
    assert "not from a comparison" in refused(*command)


@pytest.mark.parametrize("shape", [(200, 300), (1, 9000), (9000, 1)])
def test_a_sample_is_spread_out_and_keeps_neighbours(shape):
    grid = MapGrid.full(shape)
    chosen = sample_patches(grid, 1000)
    sample = MapGrid(grid.row[chosen], grid.col[chosen])
    assert len(set(chosen)) == 1000 and np.ptp(chosen) > len(grid) / 2
    assert (sample.neighbours() >= 0).sum() > 0.8 * (grid.neighbours()[chosen] >= 0).sum()


@pytest.mark.parametrize(("count", "total"), [(0, 5), (32, 32), (97, 100), (1, 1)])
def test_the_interval_is_wilsons(count, total):
    assert fraction_interval(count, total) == pytest.approx(
        binomtest(count, total).proportion_ci(method="wilson"), abs=1e-6
    )


@pytest.mark.long
def test_an_audit_reports_agreement_and_warns_of_a_poor_search(corner, fine, searcher, tmp_path):
    printed = run("index", corner, "--dictionary", fine.path, "--out", tmp_path / "r.h5", "--no-pictures", "-v").stdout
    audit = load_result(tmp_path / "r.h5").run["audit"]
    assert audit["points"] == 32 and audit["same_answer"] > 0.95 and "95% interval" in printed
    poor = index_scan(corner, searcher, Settings(search=POOR, audit=150))
    assert any("Raise `nprobe`" in warning for warning in poor.warnings)
    for settings in (Settings(audit=0), Settings(search=SearchOptions(mode="exact"))):
        assert "audit" not in index_scan(np.load(corner)[0], searcher, settings).run


@pytest.mark.long
def test_the_audit_searches_only_exactly_unless_the_patterns_were_averaged(corner, searcher, monkeypatch):
    searches = []
    search_with = searcher.search_with

    def counting(patterns, options, **more):
        searches.append((options.mode, len(patterns)))
        return search_with(patterns, options, **more)

    monkeypatch.setattr(searcher, "search_with", counting)
    audits = []
    for options, modes in (({}, ["exact"]), ({"refine": True}, ["exact"]), ({"nlpar_radius": 1}, ["ivf", "exact"])):
        searches.clear()
        audits.append(index_scan(corner, searcher, Settings(search=POOR, audit=50, **options)).run_record.audit)
        assert [mode for mode, count in searches if count == 50] == modes
    assert audits[0] == audits[1] == audits[2] and audits[0].same_answer < 1
