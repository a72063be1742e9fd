"""Searches of a ring dictionary, against FAISS's flat index of its expanded entries."""

import faiss
import numpy as np
import pytest

from indexsvc.dictionary import build_ring_dictionary
from indexsvc.dictionary.rings.joining import join_dictionaries
from indexsvc.dictionary.rings.spectra import from_pairs
from indexsvc.search import Devices, Engine, SearchOptions
from indexsvc.search.rings.arcs import ARCS
from indexsvc.search.rings.coarse import CoarseLevel
from indexsvc.search.rings.queries import RingQueryMaker, blank_rings
from indexsvc.search.rings.rankings import best_first, empty_rankings, replace_worst
from indexsvc.search.rings.scan import Scan
from indexsvc.search.steps import finish
from tests.band_patterns import band_master
from tests.helpers import assert_same_hits
from tests.oracles import recall, unit_rows

ROUNDING = 6e-5  # A query is rounded to 16 bits, which gives a score a standard error of 1e-5.


def noisy_entries(dictionary, count, noise=1.0):
    rng = np.random.default_rng(0)
    patterns = dictionary.patterns(rng.integers(dictionary.description.entries, size=count))
    return patterns + noise * patterns.std() * rng.standard_normal(patterns.shape, np.float32)


def flat_search(dictionary, patterns, k, space):
    """The scores and IDs of FAISS, and the scores of all the entries in float64."""
    queries = patterns[:, 0].astype(float)
    entries = dictionary.raw(slice(None)).astype(float)
    if space == "compensated":
        queries -= queries.mean(axis=1, keepdims=True)
        entries -= entries.mean(axis=1, keepdims=True)
    index = faiss.IndexFlatIP(entries.shape[1])
    index.add(unit_rows(entries).astype(np.float32))
    return *index.search(unit_rows(queries).astype(np.float32), k), unit_rows(queries) @ unit_rows(entries).T


@pytest.mark.parametrize(("k", "space"), [(1, "compensated"), (300, "compensated"), (40, "raw")])
def test_exact_equals_a_flat_index_of_the_expanded_entries(small_rings, devices, k, space):
    patterns = noisy_entries(small_rings, 20)
    scores, ids, every_score = flat_search(small_rings, patterns, k, space)
    hits = Engine(small_rings, devices).search(patterns, SearchOptions(k=k, mode="exact", space=space))
    assert hits.device == ("gpu" if devices.gpus else "cpu")
    np.testing.assert_allclose(hits.scores, scores, atol=ROUNDING)
    np.testing.assert_allclose(hits.scores, np.take_along_axis(every_score, hits.ids, axis=1), atol=ROUNDING)
    assert recall(hits.ids, ids) > 0.995 and np.array_equal(hits.ids[:, 0], ids[:, 0])
    if space == "compensated":
        np.testing.assert_allclose(
            hits.significance, scores[:, 0] / np.sqrt(np.mean(every_score**2, axis=1)), rtol=0.03
        )
    else:
        np.testing.assert_allclose(hits.mean_similarity, every_score.mean(axis=1), atol=1e-4)


@pytest.mark.long
def test_phases_that_are_joined_are_searched_as_one(small_rings, tmp_path):
    hexagonal = build_ring_dictionary(band_master(194, (3, 3, 5, 90, 90, 120)), tmp_path / "h", grid=24)
    joined = join_dictionaries([small_rings, hexagonal])
    patterns = noisy_entries(joined, 40)
    scores, ids, _ = flat_search(joined, patterns, 10, "compensated")
    assert set(joined.description.phase_of(ids[:, 0])) == {0, 1}
    for mode in ("exact", "fast"):
        hits = Engine(joined).search(patterns, SearchOptions(k=10, mode=mode))
        np.testing.assert_allclose(hits.scores[:, 0], scores[:, 0], atol=ROUNDING)


@pytest.mark.parametrize(
    ("options", "least_recall"),
    [
        ({"mode": "fast", "k": 16}, 0.98),
        pytest.param({"mode": "fast", "k": 5, "effort": 0.25}, 0.95, marks=pytest.mark.long),
        pytest.param({"mode": "fast", "k": 400}, 1, marks=pytest.mark.long),
        pytest.param({"mode": "ivf", "k": 10, "nprobe": 512}, 0.9, marks=pytest.mark.long),
    ],
)
def test_approximate_searches_find_the_exact_answers(nickel_rings, options, least_recall):
    engine = Engine(nickel_rings)
    patterns = noisy_entries(nickel_rings, 60, noise=2)
    found = engine.search(patterns, SearchOptions(**options))
    exact = engine.search(patterns, SearchOptions(k=found.options.k, mode="exact"))
    np.testing.assert_array_equal(found.ids[:, 0], exact.ids[:, 0])
    np.testing.assert_allclose(found.scores[:, 0], exact.scores[:, 0], atol=1e-6)
    assert recall(found.ids, exact.ids) >= least_recall


@pytest.mark.parametrize("mode", ["exact", "fast"])
def test_an_answer_depends_on_neither_its_batch_nor_the_steps(nickel_rings, mode):
    engine = Engine(nickel_rings)
    patterns = np.concatenate([noisy_entries(nickel_rings, 8, noise) for noise in (1, 30)])
    patterns[3] = 0
    patterns[4, 0, 9] = np.nan
    options = SearchOptions(mode=mode)
    together = engine.search(patterns, options)
    assert (together.ids[3:5] == -1).all() and (together.ids[5:] >= 0).all()
    assert_same_hits(finish(engine.steps(patterns, options, 1e6)), together)
    for number in range(len(patterns)):
        assert_same_hits(engine.search(patterns[number], options), together[number : number + 1])


@pytest.mark.long
def test_an_inverted_file_of_the_expanded_entries_goes_onto_gpus(small_rings, stand_ins):
    hits = Engine(small_rings, Devices.choose("gpu")).search(noisy_entries(small_rings, 4), SearchOptions(mode="ivf"))
    assert hits.device == "gpu" and all(card.peak for card in stand_ins.cards)


@pytest.mark.parametrize(
    "grid", [20, pytest.param(27, marks=pytest.mark.long), pytest.param(38, marks=pytest.mark.long)]
)
def test_the_scan_finds_the_maximum_of_every_arc(master, tmp_path, grid):
    """These grids have 4, 5 and 7 angles in an arc, and directions that do not fill the last panel."""
    dictionary = build_ring_dictionary(master, tmp_path / "d", grid=grid)
    values = np.random.default_rng(0).normal(size=(3, dictionary.description.pixels))
    values[1:, dictionary.spectra.cap.starts[-3] :] = 0.1  # as beyond the edge of a screen
    queries = unit_rows(values - values.mean(axis=1, keepdims=True))
    expected = (queries @ dictionary.compensated(slice(None)).T).reshape(3, -1, dictionary.angles // ARCS).max(axis=2)

    scan = Scan(dictionary.arrays["spectra"].view(np.int32), dictionary.spectra, dictionary.angles)
    weights = np.full((2, 16 * scan.panels), np.nan, np.float32)
    weights[:, : len(dictionary.arrays["axes"])] = [[1], [0]]
    rankings = empty_rankings(*expected.shape)
    pairs = RingQueryMaker(dictionary)(queries[:, None])[0].pairs
    scan.best_arcs(pairs, np.ones((3, 2), np.float32), weights, slice(0, scan.panels), *rankings)
    arcs, scores = best_first(*rankings, expected.shape[1])
    assert (np.sort(arcs, axis=1) == np.arange(expected.shape[1])).all()
    np.testing.assert_allclose(scores, np.take_along_axis(expected, arcs, axis=1), atol=ROUNDING)


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_queries_are_the_spectra_of_the_compensated_patterns(nickel_rings, dtype):
    layout = nickel_rings.spectra
    values = np.random.default_rng(0).normal(900, 300, (21, layout.cap.size))
    for number in range(10):  # Their outer rings are uniform, from anywhere along a ring.
        values[number, 30 + 401 * number % layout.cap.size :] = 700
    values[10, 1:] = 0  # one hot pixel
    values = values.astype(dtype) * (dtype(1) if dtype == np.int16 else dtype(1e30))
    queries, _ = RingQueryMaker(nickel_rings)(values[:, None])
    expected = layout.of(unit_rows(values - values.mean(axis=1, keepdims=True, dtype=float)))
    np.testing.assert_allclose(queries.spectra(), expected, atol=ROUNDING, rtol=1e-4)
    blank = [blank_rings(pairs, layout.bands) for pairs in queries.pairs]
    assert blank[0] > layout.cap.rings / 2 and blank[-1] == 0


@pytest.mark.parametrize("count", [1, 2, 35])
def test_the_coarse_level_ranks_its_arcs_as_floats_do(nickel_rings, count):
    """The truth is each arc's maximum by plain rotations of the spectra. Bytes may only swap arcs that nearly tie."""
    layout, coarse = nickel_rings.spectra, nickel_rings.coarse_spectra
    patterns = noisy_entries(nickel_rings, count, noise=2)
    patterns[::2, 0, layout.cap.starts[-7] :] = 1
    queries, _ = RingQueryMaker(nickel_rings)(patterns)
    arcs, scores = CoarseLevel(nickel_rings).best_arcs(queries.pairs, 5)

    halved = unit_rows(layout.halved(queries.spectra(), coarse))
    stored = from_pairs(nickel_rings.arrays["coarse_spectra"])
    angles = ARCS * max(round(0.34 * nickel_rings.angles / ARCS), 2)
    turns = (np.arange(angles) + 0.5) * 2 * np.pi / angles
    every = np.stack([halved @ coarse.rotated(stored, np.full(len(stored), turn)).T for turn in turns], axis=2)
    maxima = every.reshape(count, -1, angles // ARCS).max(axis=2)
    found = np.take_along_axis(maxima, arcs, axis=1)
    np.testing.assert_allclose(found, -np.sort(-maxima)[:, :5], atol=0.5 * every.std())
    np.testing.assert_allclose(scores / 31_000, found, atol=0.5 * every.std())


@pytest.mark.parametrize("size", [1, 16, 17, 40, 48, 49, 300])
def test_a_ranking_keeps_the_best_in_order(size):
    offered = np.random.default_rng(size).normal(size=250).astype(np.float32)
    ids, scores = empty_rankings(2, size)
    for number, score in enumerate(offered):
        replace_worst(ids[0], scores[0], number, score)
    ids, scores = best_first(ids, scores, size)
    expected = np.argsort(-offered)[:size]
    np.testing.assert_array_equal(ids[0], np.pad(expected, (0, size - len(expected)), constant_values=-1))
    np.testing.assert_array_equal(scores[0, : len(expected)], offered[expected])
    assert (ids[1] == -1).all()
