"""Rejection and error bounds away from the default settings. kikuchipy projects the patterns, and orix judges."""

import numpy as np
import pytest

from indexsvc.crystal import euler_from_quaternions
from indexsvc.dictionary import build_dictionary
from indexsvc.forward import Detector, load_master
from indexsvc.server import Limits, Server
from indexsvc_client import SearchOptions, Settings, compare_searches, connect, embed, index_scan, open_scan
from indexsvc_client.orientation.peaks import find_peaks, peak_score, stands_out
from indexsvc_client.simulation import with_noise
from tests.band_patterns import band_master
from tests.helpers import assert_same_result
from tests.oracles import kikuchipy_projection, orix_error_deg, random_orientations, shared

TRUTH = random_orientations(400, 7)


def settings(k=40, mode=None, space="compensated", nlist=None, **more):
    return Settings(search=SearchOptions(k=k, mode=mode, space=space, nlist=nlist), **{"audit": 0} | more)


def frames(master, detector, signal, count=400):
    return 10 + with_noise(kikuchipy_projection(master, detector, TRUTH[:count]), signal, np.random.default_rng(0))


def errors(result, group="Oh"):
    return orix_error_deg(result.euler_rad, euler_from_quaternions(TRUTH[: len(result)]), group)


def coverage(result, group="Oh"):
    return np.mean((errors(result, group) <= result.error_deg)[result.indexed])


@pytest.fixture(scope="module")
def nickel_frames(master, fine):
    return frames(master, fine.description.detector, 0.6)


@pytest.fixture(scope="module")
def with_foreign(nickel_frames, fine):
    """30 nickel patterns, and 30 of a hexagonal phase."""
    hexagonal = band_master(194, (2.95, 2.95, 4.68, 90, 90, 120), side=101)
    return np.concatenate([nickel_frames[:30], frames(hexagonal, fine.description.detector, 0.95, 30)])


@pytest.fixture
def foreign_scan(with_foreign, tmp_path):
    np.save(tmp_path / "scan.npy", with_foreign)
    with open_scan(tmp_path / "scan.npy") as scan:
        yield scan


@pytest.mark.parametrize(
    "choice",
    [
        {"k": 1},
        {"estimator": "plain"},
        pytest.param({"k": 4}, marks=pytest.mark.long),
        pytest.param({"k": 4, "estimator": "plain"}, marks=pytest.mark.long),
        pytest.param({"estimator_k": 2}, marks=pytest.mark.long),
        pytest.param({"estimator": "plain", "estimator_k": 40}, marks=pytest.mark.long),
        pytest.param({"k": 150, "estimator_k": 100}, marks=pytest.mark.long),
        pytest.param({"k": 2, "mode": "ivf", "nlist": 16, "refine": True}, marks=pytest.mark.long),
        pytest.param({"k": 2, "mode": "exact"}, marks=pytest.mark.long),
        pytest.param({"k": 1, "refine": True}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_the_bound_covers_most_errors_and_is_not_vacuous(nickel_frames, searcher, choice):
    result = index_scan(nickel_frames, searcher, settings(**choice))
    assert result.indexed.mean() > 0.95 and coverage(result) >= 0.9
    assert np.nanmedian(result.error_deg / errors(result)) < 3


@pytest.mark.long
def test_the_ivf_mode_claims_no_bound_without_refinement(nickel_frames, searcher):
    result = index_scan(nickel_frames[:20], searcher, settings(mode="ivf", nlist=16))
    assert result.indexed.all() and np.isnan(result.error_deg).all()


@pytest.mark.parametrize("k", [1, *(pytest.param(k, marks=pytest.mark.long) for k in (4, 41, 300))])
def test_what_is_indexed_and_refined_does_not_depend_on_k(with_foreign, searcher, k):
    usual = index_scan(with_foreign, searcher, settings(refine=True))
    result = index_scan(with_foreign, searcher, settings(k, refine=True))
    beats_chance = usual.significance > usual.run_record.settings.min_significance
    assert usual.indexed[:30].all() and np.sum(beats_chance & ~usual.indexed) >= 5
    for name in ("phase", "significance", "rival_score", "euler_rad", "error_deg", "runner_up_euler_rad"):
        np.testing.assert_array_equal(result.arrays[name], usual.arrays[name], err_msg=name)
    assert result.neighbor_ids.shape == result.neighbor_scores.shape == (60, k) and result.run_record.settings.k == k


def test_the_estimator_uses_only_the_k_matches_and_a_given_significance_stands(with_foreign, searcher):
    result = index_scan(with_foreign, searcher, settings(1, min_significance=0))
    best_entries = euler_from_quaternions(searcher.orientations[result.neighbor_ids[:, 0]])
    assert result.indexed.all() and orix_error_deg(result.euler_rad, best_entries).max() < 1e-3


@pytest.mark.long
def test_a_small_k_keeps_the_warning_of_competing_solutions(nickel_frames, searcher):
    overlapping = nickel_frames[:100] + nickel_frames[100:200]
    warnings = index_scan(overlapping, searcher, settings(1)).warnings
    assert any("matches nearly as well" in warning for warning in warnings)


@pytest.mark.long
def test_the_audit_and_a_study_reject_as_the_run_does(with_foreign, foreign_scan, searcher):
    exact = index_scan(with_foreign, searcher, settings(mode="exact"))
    study = compare_searches(foreign_scan, searcher, [SearchOptions(mode="fast")], settings(2))
    np.testing.assert_array_equal(study.exact.indexed, exact.indexed)
    assert study.exact.neighbor_ids.shape == (60, 2) and [trial["k"] for trial in study.trials] == [2, 2]
    result = index_scan(with_foreign, searcher, settings(2, audit=60))
    assert result.run_record.audit.same_phase == np.mean(result.phase == exact.phase)


@pytest.mark.long
def test_a_study_in_raw_space_confirms_once(foreign_scan, searcher, monkeypatch):
    spaces = []
    search_with = searcher.search_with

    def counting(patterns, options, **more):
        spaces.append((options.space, options.k))
        return search_with(patterns, options, **more)

    monkeypatch.setattr(searcher, "search_with", counting)
    trials = [SearchOptions(mode="ivf", nlist=16, nprobe=nprobe) for nprobe in (1, 2)]
    compare_searches(foreign_scan, searcher, trials, settings(space="raw"), sample=16)
    assert spaces.count(("compensated", 40)) == 1


@pytest.mark.long
def test_a_server_that_allows_few_matches_still_serves_and_the_run_says_what_that_costs(fine, nickel_frames, caplog):
    with Server([fine.path], "127.0.0.1:0", limits=Limits(k=4)) as server, connect(server.address) as client:
        result = index_scan(nickel_frames, client, settings(2))
    assert result.indexed.mean() > 0.95 and coverage(result) >= 0.9
    assert "only 4 matches" in caplog.text


@pytest.mark.long
def test_a_server_gives_the_embedded_result_for_a_small_k(with_foreign, searcher, server):
    with connect(server.address, "fine") as client:
        remote = index_scan(with_foreign, client, settings(3))
    assert_same_result(remote, index_scan(with_foreign, searcher, settings(3)))


def test_a_dictionary_of_fewer_than_forty_entries(master, scratch):
    dictionary = build_dictionary(master, Detector((16, 16), (0.5, 0.3, 0.6)), scratch / "d", grid=4)
    assert dictionary.description.entries < 40
    with embed(dictionary, "cpu") as searcher:
        result = index_scan(dictionary.patterns(np.arange(3)), searcher, settings(1, highpass_px=0))
    assert result.indexed.all() and (result.neighbor_scores > 0.99).all()


@pytest.mark.long
@pytest.mark.parametrize("k", [4, 10])
def test_ferrite_is_not_indexed_as_nickel(fine, searcher, k):
    ferrite = frames(load_master(shared("masters/ferrite.sht")), fine.description.detector, 0.8, 200)
    assert index_scan(ferrite, searcher, settings(k)).indexed.mean() < 0.1


@pytest.mark.long
def test_a_foreign_phase_is_rejected_where_one_peak_fills_the_forty(master, scratch):
    detector = Detector((24, 24), (0.45, 0.25, 0.9))
    ferrite = frames(load_master(shared("masters/ferrite.sht")), detector, 0.95)
    with embed(build_dictionary(master, detector, scratch / "d", grid=130), "cpu") as searcher:
        result = index_scan(ferrite, searcher, settings(1000, mode="exact"))
        peaks = find_peaks(result.neighbor_ids, searcher.orientations, searcher.description)
        assert index_scan(frames(master, detector, 0.7, 200), searcher, settings()).indexed.mean() > 0.95
    chance = result.run_record.settings.min_significance
    fourth = peak_score(result.neighbor_scores, peaks, 3)
    expected = (result.significance >= chance) & stands_out(result.score, fourth, result.significance, chance)
    assert np.sum(~expected & (result.significance >= chance) & (peaks[:, 3] >= 40)) >= 5
    np.testing.assert_array_equal(result.indexed, expected)


@pytest.mark.long
@pytest.mark.parametrize(("name", "group", "grid"), [("forsterite", "D2", 50), ("quartz", "D3", 56)])
def test_the_bound_holds_for_sharp_peaks_and_pseudosymmetry(scratch, name, group, grid):
    master = load_master(shared(f"masters/{name}.sht"))
    detector = Detector((28, 28), (0.5, 0.3, 0.6))
    with embed(build_dictionary(master, detector, scratch / "d", grid=grid), "cpu") as searcher:
        result = index_scan(frames(master, detector, 0.8), searcher, settings())
    assert result.indexed.mean() > 0.6 and coverage(result, group) >= 0.9
