import threading

import numpy as np
import pytest

from indexsvc.errors import InputError
from indexsvc.forward import simulate_patterns
from indexsvc.search import Engine, Hits, SearchOptions
from indexsvc.search.fast import FastSearch
from indexsvc.search.ivf import Ivf
from indexsvc.search.request import chance_level
from tests.helpers import assert_same_hits, noisy_patterns
from tests.oracles import BruteForce, recall

STORAGE_ERROR = 1.5e-5  # six deviations of the 16-bit rounding of a score, at 316 pixels


@pytest.fixture(scope="module")
def truth(small, master):
    return BruteForce(simulate_patterns(master, small.description.detector, small.orientations), small.description.mask)


def assert_best(hits, scores, tolerance):
    """The IDs are the true best, up to ties, and the scores are theirs."""
    k = hits.ids.shape[1]
    np.testing.assert_allclose(np.take_along_axis(scores, hits.ids, axis=1), -np.sort(-scores)[:, :k], atol=tolerance)
    np.testing.assert_allclose(hits.scores, -np.sort(-scores)[:, :k], atol=tolerance)
    assert all(len(set(row)) == k for row in hits.ids.tolist())


@pytest.mark.parametrize("space", ["compensated", "raw"])
@pytest.mark.parametrize(("count", "k"), [(1, 1), (70, 40), (3, 2048)])
def test_exact_equals_brute_force(small, truth, devices, space, count, k):
    patterns = noisy_patterns(small, count)
    hits = Engine(small, devices).search(patterns, SearchOptions(k=k, mode="exact", space=space))
    assert_best(hits, truth.scores(patterns, space), 1e-4 if k > 2000 else STORAGE_ERROR)
    np.testing.assert_allclose(hits.mean_similarity, truth.scores(patterns, "raw").mean(axis=1), atol=1e-6)
    assert hits.device == ("gpu" if devices.gpus else "cpu")


@pytest.mark.parametrize("space", ["compensated", "raw"])
def test_ivf_approaches_brute_force_as_nprobe_grows(small, truth, devices, space):
    engine = Engine(small, devices)
    patterns = noisy_patterns(small, 60)
    scores = truth.scores(patterns, space)
    recalls = []
    for nprobe in (1, 8, 32):
        hits = engine.search(patterns, SearchOptions(k=10, mode="ivf", space=space, nlist=32, nprobe=nprobe))
        recalls.append(recall(hits.ids, np.argsort(-scores)[:, :10]))
        np.testing.assert_allclose(hits.scores, np.take_along_axis(scores, hits.ids, axis=1), atol=STORAGE_ERROR)
    assert recalls[0] < recalls[1] < recalls[2] and recalls[2] > 0.97


@pytest.mark.parametrize(("k", "fits_a_gpu"), [(85, True), (86, False), (2048, False)])
def test_ivf_finds_any_number_of_matches(small, truth, devices, k, fits_a_gpu):
    engine = Engine(small, devices)
    options = SearchOptions(k=k, mode="ivf", nlist=8, nprobe=8)
    patterns = noisy_patterns(small, 4)
    hits = engine.search(patterns, options)
    assert recall(hits.ids, np.argsort(-truth.scores(patterns))[:, :k]) > 0.9
    assert hits.device == engine.search(patterns[:0], options).device
    assert hits.device == ("gpu" if devices.gpus and fits_a_gpu else "cpu")


def test_a_short_ivf_list_is_padded_and_never_read_as_the_last_entry(small):
    hits = Engine(small).search(noisy_patterns(small, 4), SearchOptions(k=100, mode="ivf", nlist=256, nprobe=1))
    assert (hits.ids[:, 0] >= 0).all() and (hits.ids[:, -1] == -1).all()
    np.testing.assert_array_equal(np.isnan(hits.scores), hits.ids < 0)


def test_fast_scans_a_coarse_dictionary(small, truth):
    assert not FastSearch(small).walks(40)
    patterns = noisy_patterns(small, 100)
    hits = Engine(small).search(patterns, SearchOptions(mode="fast"))
    scores = truth.scores(patterns)
    assert_best(hits, scores, 5e-3)
    np.testing.assert_allclose(scores[np.arange(100), hits.ids[:, 0]], scores.max(axis=1), atol=1e-4)


@pytest.mark.parametrize(
    ("signal", "grains", "effort", "min_same_best", "min_recall"),
    [
        (0.8, 1, 1, 0.995, 0.97),
        pytest.param(0.8, 2, 1, 0.98, 0.92, marks=pytest.mark.long),
        pytest.param(0.3, 1, 1, 0.96, 0.6, marks=pytest.mark.long),
        pytest.param(0.3, 1, 4, 0.99, 0.8, marks=pytest.mark.long),
    ],
)
def test_the_walk_finds_what_exact_search_finds(fine, signal, grains, effort, min_same_best, min_recall):
    assert FastSearch(fine).walks(20)
    patterns = sum(noisy_patterns(fine, 200, signal, seed=10 * grain) for grain in range(grains))
    engine = Engine(fine)
    exact = engine.search(patterns, SearchOptions(k=20, mode="exact"))
    fast = engine.search(patterns, SearchOptions(k=20, effort=effort))
    # Opposite faces of the fundamental zone hold equivalent orientations, whose scores tie.
    tied_for_best = np.where(exact.scores > exact.scores[:, :1] - 1e-6, exact.ids, -1)
    assert (tied_for_best == fast.ids[:, :1]).any(axis=1).mean() >= min_same_best
    assert recall(fast.ids, exact.ids) >= min_recall
    assert (np.diff(fast.scores, axis=1) <= 0).all()


@pytest.mark.parametrize(
    "mode", [pytest.param("exact", marks=pytest.mark.long), pytest.param("ivf", marks=pytest.mark.long), "fast"]
)
def test_an_answer_does_not_depend_on_its_batch(fine, mode):
    patterns = np.concatenate([noisy_patterns(fine, 30), noisy_patterns(fine, 30, signal=0.2)])
    engine = Engine(fine)
    options = SearchOptions(mode=mode, nlist=64 if mode == "ivf" else None)
    pieces = [engine.search(part, options) for part in np.split(patterns, [1, 3, 20, 59])]
    assert_same_hits(Hits.join(pieces), engine.search(patterns, options))


@pytest.mark.parametrize("mode", ["exact", "ivf", "fast"])
def test_bad_patterns_leave_their_batch_intact(small, mode):
    engine = Engine(small)
    options = SearchOptions(mode=mode)
    patterns = noisy_patterns(small, 8)
    expected = engine.search(patterns, options)
    patterns[0] = 0
    patterns[1] = 255
    patterns[2, 10, 10] = np.nan
    patterns[3, 10, 10] = np.inf
    patterns[4, 0, 0] = np.nan  # outside the mask
    hits = engine.search(patterns, options)
    assert (hits.ids[:4] == -1).all() and np.isnan(hits.scores[:4]).all()
    assert_same_hits(hits[4:], expected[4:])
    assert (engine.search(patterns[:4], options).ids == -1).all()
    assert engine.search(patterns[:0], options).ids.shape == (0, 40)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_a_pattern_does_not_matter(small, scale):
    engine = Engine(small)
    patterns = noisy_patterns(small, 8)
    np.testing.assert_array_equal(engine.search(patterns * scale).ids[:, 0], engine.search(patterns).ids[:, 0])


def test_significance_is_the_best_score_over_the_spread_of_all(small, truth):
    patterns = noisy_patterns(small, 50)
    scores = truth.scores(patterns)
    expected = scores.max(axis=1) / np.sqrt(np.mean(scores**2, axis=1))
    np.testing.assert_allclose(Engine(small).search(patterns).significance, expected, rtol=0.1)


def test_noise_stays_below_the_chance_level(fine):
    hits = Engine(fine).search(noisy_patterns(fine, 500, signal=0))
    assert np.mean(hits.significance > chance_level(fine.description.entries)) <= 0.01


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"k": 0}, "`k` must be"),
        ({"k": 2049}, "from 1 to 2,048"),
        ({"k": 1.5}, "whole number"),
        ({"mode": "quick"}, "exact, ivf, fast"),
        ({"space": "cooked"}, "compensated, raw"),
        ({"mode": "fast", "space": "raw"}, "only the compensated"),
        ({"mode": "exact", "nprobe": 4}, "setting of the ivf mode"),
        ({"mode": "ivf", "nlist": 5000}, "only 2691 entries"),
        ({"effort": float("nan")}, "`effort` must be"),
    ],
)
def test_bad_options_name_their_cause(small, options, cause):
    with pytest.raises(InputError, match=cause):
        Engine(small).search(noisy_patterns(small, 1), SearchOptions(**options))


def test_training_that_nobody_waits_for_is_dropped(small, monkeypatch):
    trained = []
    release = threading.Event()
    train = Ivf._train

    def train_when_released(self, space, nlist):
        assert release.wait(30)
        trained.append(nlist)
        return train(self, space, nlist)

    monkeypatch.setattr(Ivf, "_train", train_when_released)
    engine = Engine(small)
    patterns = noisy_patterns(small, 1)
    for nlist in (2, 3, 4):
        steps = engine.steps(patterns, SearchOptions(mode="ivf", nlist=nlist), 1e9)
        next(steps)
        steps.close()
    release.set()
    assert (engine.search(patterns, SearchOptions(mode="ivf", nlist=4)).ids >= 0).all() and trained == [2, 4]
