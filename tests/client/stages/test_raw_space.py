"""Indexing and comparing searches in raw space."""

import json

import numpy as np
import pytest

import indexsvc_client as ix
from indexsvc.crystal import euler_from_quaternions
from indexsvc.forward import simulate_patterns
from indexsvc_client import SearchOptions, Settings
from tests.helpers import noisy_patterns, refused, run
from tests.oracles import orix_error_deg, random_orientations, unit_rows

RAW = Settings(search=SearchOptions(space="raw", k=10))


def errors(result, count):
    truth = euler_from_quaternions(random_orientations(count))
    return orix_error_deg(result.euler_rad[result.indexed], truth[result.indexed])


def test_the_matches_are_those_of_the_raw_dictionary(small):
    mask = small.description.mask
    patterns = noisy_patterns(small, 12)
    scores = unit_rows(patterns[:, mask]) @ unit_rows(small.patterns(np.arange(small.description.entries))[:, mask]).T
    with ix.embed(small, "cpu") as searcher:
        result = ix.index_scan(patterns.repeat(2, axis=1).repeat(2, axis=2), searcher, RAW)
    np.testing.assert_allclose(result.neighbor_scores, -np.sort(-scores)[:, :10], atol=1e-5)
    assert result.run_record.settings.space == "raw" and np.isnan(result.error_deg).all()
    assert result.summary()["median_error_deg"] is None


@pytest.mark.long
def test_a_background_that_the_dictionary_lacks_costs_points_but_makes_none_wrong(fine, searcher):
    clean = simulate_patterns(fine.master(0), fine.description.detector, random_orientations(40))
    good = ix.index_scan(clean, searcher, RAW)
    assert good.indexed.all() and errors(good, 40).max() < 1.5 and not good.warnings
    assert ("Error bound", "not known") in ix.describe(good)

    shaded = (clean + 30 * clean.mean()) * np.linspace(0.3, 1, 32)
    raw_best = searcher.orientations[searcher.search(shaded, k=1, space="raw").ids[:, 0]]
    truth = euler_from_quaternions(random_orientations(40))
    assert np.mean(orix_error_deg(euler_from_quaternions(raw_best), truth) > 5) > 0.5
    result = ix.index_scan(shaded, searcher, RAW)
    assert result.indexed.mean() < 0.5 and [found.code for found in result.findings] == ["raw_background"]

    # A slighter shade misleads only some of the raw matches, so there are points to hold to the truth.
    slight = ix.index_scan((clean + 8 * clean.mean()) * np.linspace(0.3, 1, 32), searcher, RAW)
    assert 5 <= slight.indexed.sum() <= 35 and errors(slight, 40).max() < 3


@pytest.mark.long
def test_compare_in_raw_space(fine, tmp_path):
    np.save(tmp_path / "s.npy", simulate_patterns(fine.master(0), fine.description.detector, random_orientations(24)))
    source = tmp_path / "s.npy", "--dictionary", fine.path
    command = "compare", *source, "--space", "raw", "--out", tmp_path
    study = json.loads(run(*command, "--nlist", 16, "--nprobe", "1,16", "--json").stdout)
    assert [(trial["space"], trial["nprobe"]) for trial in study["trials"]] == [("raw", None), ("raw", 1), ("raw", 16)]
    assert study["trials"][1]["recall_at_k"] < 0.9 < study["trials"][2]["recall_at_k"]
    assert "only the compensated space" in refused(*command, "--effort", 1)
    flags = study["trials"][2]["flags"].split()
    assert "in raw space" in run("index", *source, *flags, "-v", "--no-pictures", "--out", tmp_path / "r.h5").stdout
    assert ix.load_result(tmp_path / "r.h5").run_record.audit.same_answer == 1


def test_nlpar_is_refused():
    with pytest.raises(ix.InputError, match="cannot be used in raw space"):
        Settings(search=RAW.search, nlpar_radius=1)
