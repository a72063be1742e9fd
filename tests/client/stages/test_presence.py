"""Phases that are not there: left out, wrong throughout, or like another."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from indexsvc.forward import Detector, load_master
from indexsvc_client import Geometry, Settings, embed, embed_phases, index_scan, load_result
from indexsvc_client.classification.absence import chance_probability, other_phase_probability
from indexsvc_client.plot.layers import layers_of
from indexsvc_client.simulation import camera_background, expose, with_noise
from tests.helpers import run
from tests.oracles import NICKEL_SCAN, kikuchipy_binned, random_orientations, shared
from tests.real_map import superalloy

DETECTOR = Detector((60, 60), (0.45, 0.25, 0.5))
GIVEN = Settings(geometry=Geometry(fit=False, pc=DETECTOR.pc), audit=0)


def library(name):
    return load_master(shared(f"masters/{name}.sht"))


def clean(master, count):
    return kikuchipy_binned(master, DETECTOR, random_orientations(count, count))


def exposed(patterns, signal=0.5):
    return expose(with_noise(patterns, signal, np.random.default_rng(0)), camera_background(DETECTOR.shape))


def codes(result):
    return {found.code for found in result.findings}


@pytest.fixture(scope="module")
def rings(nickel_rings):
    return embed(nickel_rings, "cpu")


@pytest.fixture(scope="module")
def nickel(master):
    return clean(master, 200)


@pytest.fixture(scope="module")
def silicon():
    return clean(library("silicon"), 40)


def test_silicon_among_nickel_is_improbable_and_hard_points_of_nickel_are_not(nickel, silicon, rings):
    two_grains, blurred = nickel[:40] + nickel[40:80], gaussian_filter(nickel[80:120], (0, 1.2, 1.2))
    parts = (
        exposed(silicon),
        exposed(two_grains),
        exposed(blurred),
        exposed(nickel[120:150], 0.2),
        exposed(nickel[150:]),
    )
    result = index_scan(np.concatenate(parts), rings, GIVEN)
    assert result.indexed[:40].mean() > 0.9 and np.mean(result.probability[:40] >= 0.5) <= 0.05
    assert np.mean(result.other_phase_probability[40:] < 0.5) >= 0.98 and result.probability[-50:].min() > 0.99
    assert np.mean(result.probability[80:] >= 0.5) >= 0.98
    assert "missing_phase" in codes(result) and result.verdict == "check"
    assert [name for name in layers_of(result) if name.startswith("column_")] == ["column_explained"]


def test_a_scan_of_silicon_is_unsound_as_nickel_and_one_of_nickel_is_not(nickel, silicon, rings):
    wrong, right = (index_scan(exposed(patterns), rings, GIVEN) for patterns in (silicon, nickel[:40]))
    assert "wrong_phase" in codes(wrong) and wrong.verdict == "unsound" and not (wrong.probability >= 0.5).any()
    assert right.verdict == "sound" and right.explained == pytest.approx(1, abs=0.05)


def test_indexed_noise_is_never_sure(nickel, rings):
    patterns = np.concatenate([exposed(nickel[:20]), exposed(nickel[:40], 0)])
    result = index_scan(patterns, rings, replace(GIVEN, min_significance=0))
    assert result.indexed.all() and result.probability[20:].max() < 0.8 < 0.99 < result.probability[:20].min()


def test_a_noisy_point_follows_its_grain_and_a_clear_one_does_not():
    explained = np.repeat([1, 0.7], 20)
    error = np.full(40, 0.03)
    explained[[0, 20]], error[[0, 20]] = 0.885, 0.15
    explained[1] = 0.65  # a precipitate with its matrix's orientation
    points = {"phase": np.zeros(40, int), "grain_id": np.repeat([0, 1], 20)}
    points |= {"significance": np.full(40, 12), "refined_score": np.full(40, 0.4), "pattern_quality": np.full(40, 0.1)}
    probability = other_phase_probability(points | {"explained": explained, "explained_error": error})
    assert np.flatnonzero(probability > 0.5).tolist() == [1, *range(20, 40)]


@pytest.mark.parametrize(("explained", "is_other"), [(0.87, False), (0.84, True)])
@pytest.mark.parametrize("size", [3, 300])
def test_the_points_of_one_grain_are_no_surer_than_one_clear_pattern(size, explained, is_other):
    """The real nickel scan has a grain at 0.87 beside one at 0.93."""
    points = {"phase": np.zeros(2 * size, int), "grain_id": np.repeat([0, 1], size)}
    figures = {"significance": 17.0, "refined_score": 0.6, "pattern_quality": 0.4, "explained_error": 0.015}
    points |= {name: np.full(2 * size, value) for name, value in figures.items()}
    probability = other_phase_probability(points | {"explained": np.repeat([explained, 0.93], size)})
    assert ((probability > 0.5) == np.repeat([is_other, False], size)).all()


def test_a_weak_match_is_chance_only_among_many_that_were_rejected():
    def chance(rejected, quality):
        phase = np.repeat([0, -1], [10, rejected])
        columns = {"significance": 7.0, "pattern_quality": quality, "grain_id": -1}
        return chance_probability({"phase": phase} | {n: np.full(len(phase), v) for n, v in columns.items()}, 300_000)[
            0
        ]

    assert chance(150, 0.1) > 0.5 and 0.005 < chance(0, 0.1) < 0.1 and chance(150, 0) < 0.1


@pytest.mark.long
@pytest.mark.parametrize(
    ("given", "left_out"), [("ferrite", "silicon"), ("nickel", "ferrite"), ("titanium-alpha", "forsterite")]
)
def test_a_sixth_of_another_phase(given, left_out):
    patterns = exposed(np.concatenate([clean(library(left_out), 60), clean(library(given), 300)]), 0.6)
    with embed_phases(library(given)) as searcher:
        is_kept = index_scan(patterns, searcher, GIVEN).probability >= 0.5
    assert is_kept[:60].mean() <= 0.05 and is_kept[60:].mean() >= 0.98


@pytest.mark.long
def test_nickel_and_austenite_share_their_probability_and_ferrite_keeps_its_own(nickel):
    patterns = exposed(np.concatenate([nickel[:40], clean(library("ferrite"), 20)]), 0.8)
    with embed_phases([library(name) for name in ("nickel", "austenite", "ferrite")]) as searcher:
        result = index_scan(patterns, searcher, GIVEN)
    assert result.probability[:40] == pytest.approx(0.55, abs=0.08) and result.probability[40:].min() > 0.99
    (found,) = result.findings
    assert found.code == "alike_phases" and "nickel from gamma-iron" in found.text


@pytest.mark.long
@pytest.mark.parametrize("live", [(), ("--follow", "--idle-timeout", 0.3)])
@pytest.mark.parametrize(("phase", "is_right"), [("nickel", True), ("silicon", False)])
def test_real_nickel_is_not_silicon(tmp_path, phase, is_right, live):
    master = shared(f"masters/{phase}.sht")
    run("index", NICKEL_SCAN, "--phase", master, "--out", tmp_path / "r.h5", "--no-pictures", *live)
    result = load_result(tmp_path / "r.h5")
    assert ((result.probability >= 0.5) == is_right).all() and (result.verdict != "unsound") == is_right


@pytest.mark.long
@pytest.mark.parametrize(("phase", "is_right"), [("nickel", True), ("silicon", False)])
def test_the_real_superalloy_is_not_silicon_though_both_master_patterns_have_another_voltage(phase, is_right):
    scan = superalloy(shared("real/superalloy"), slice(0, 60), slice(120, 180))[::2, ::2]
    with embed_phases(library(phase)) as searcher:
        result = index_scan(scan, searcher, Settings(audit=0))
    assert np.mean((result.probability >= 0.5) == is_right) >= 0.95
    assert ("wrong_phase" in codes(result), result.verdict == "unsound") == (not is_right, not is_right)
