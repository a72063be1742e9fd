"""`paper=True`: equation 3, the decision tree as published, and κ, each against plain NumPy or SciPy."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import vonmises_fisher

import indexsvc_client as ix
from indexsvc.crystal.symmetry import nearest_equivalent
from indexsvc_client import PixelClass, Settings, Thresholds
from tests.helpers import assert_same_result, noisy_patterns, run
from tests.oracles import ROOT, unit_rows


def test_every_result_has_equation_3_whatever_the_preparation(small):
    mask = small.description.mask
    patterns = (noisy_patterns(small, 6) * np.linspace(1, 3, 26)).astype(np.float32)
    patterns[1] -= patterns[1].mean()  # already corrected, so that it lies around zero
    patterns[2] = 0
    entries = unit_rows(small.patterns(np.arange(small.description.entries))[:, mask])
    with np.errstate(invalid="ignore"):
        expected = (unit_rows(patterns[:, mask]) @ entries.T).mean(axis=1)
    camera = patterns.repeat(2, axis=1).repeat(2, axis=2)
    with ix.embed(small, "cpu") as searcher:
        for background in ("none", np.linspace(1, 3, 26) * np.ones((20, 1))):
            result = ix.index_scan(camera, searcher, background=background)
            np.testing.assert_allclose(result.raw_mean_similarity, expected, atol=1e-5)
    assert abs(result.mean_similarity[0] - expected[0]) > 0.01  # That one allows for the static background.
    np.testing.assert_allclose(ix.mean_similarity(camera, small.description).raw, expected, atol=1e-5)


def papers_map(centres):
    """Two grains, with patches of anomalies at these mean similarities, and the paper's 0.997 elsewhere."""
    rng = np.random.default_rng(0)
    grid = ix.MapGrid.full((40, 50))
    ids = np.argsort(rng.random((len(grid), 43)), axis=1)[:, :40] + 100 * (grid.col >= 25)[:, None]
    similarity = rng.normal(0.997, 0.0003, len(grid))
    patches = [(grid.row // 5 == 1 + 2 * number) & (grid.col // 8 == 1) for number in range(len(centres))]
    for patch, centre in zip(patches, centres, strict=True):
        similarity[patch] = rng.normal(centre, (1 - centre) / 10, patch.sum())
        ids[patch] = rng.integers(1000, 100_000, (patch.sum(), 40))
    return similarity, ids, grid, patches


def test_the_papers_three_modes_get_the_papers_thresholds():
    similarity, ids, grid, (shifted, noisy) = papers_map([0.7, 0.97])
    classes, thresholds = ix.classify(similarity, ids, grid, ceiling=1, paper=True)
    assert 0.97 < thresholds.anomaly < 0.996 and 0.7 < thresholds.shifted < 0.96 and 0.7 < thresholds.boundary < 0.92
    np.testing.assert_array_equal(classes == PixelClass.SHIFTED_BACKGROUND, shifted)
    np.testing.assert_array_equal(classes == PixelClass.NOISY_BACKGROUND, noisy)
    rows = classes.reshape(40, 50)
    assert (rows[30:, 24:26] == PixelClass.GRAIN_BOUNDARY).all() and (rows[30:, :23] == PixelClass.GRAIN_INTERIOR).all()
    assert (rows[4, 9:15] == PixelClass.GRAIN_BOUNDARY).all()  # As in the paper, anomalies count as neighbours.


@pytest.mark.parametrize("centres", [[], [0.7], [0.97]])
def test_a_second_kind_of_anomaly_is_not_invented(centres):
    similarity, ids, grid, patches = papers_map(centres)
    classes, thresholds = ix.classify(similarity, ids, grid, ceiling=1, paper=True)
    assert thresholds.shifted is None and (thresholds.anomaly is None) == (not centres)
    assert np.count_nonzero(classes == PixelClass.NOISY_BACKGROUND) == np.sum(patches)


def test_one_anomaly_is_enough():
    similarity, ids, grid, _ = papers_map([])
    similarity[500] = 0.7
    classes, _ = ix.classify(similarity, ids, grid, ceiling=1, paper=True)
    assert np.flatnonzero(classes > PixelClass.GRAIN_BOUNDARY).tolist() == [500]


@pytest.mark.long
def test_the_stored_columns_and_thresholds_give_the_classes_live_and_offline(scan_file, searcher, reference):
    patterns = np.load(scan_file)[:12]
    low, high = np.quantile(reference.raw_mean_similarity[: 12 * 44], [0.05, 0.1]).tolist()
    settings = Settings(paper=True, thresholds=Thresholds(anomaly=high, shifted=low, boundary=0.8), audit=0)
    result = ix.index_scan(patterns, searcher, settings)
    mean = result.raw_mean_similarity
    expected = np.select(
        [mean < low, mean < high, ~result.indexed, result.neighborhood_similarity < 0.8], [4, 3, 0, 2], default=1
    )
    np.testing.assert_array_equal(result.pixel_class, expected)
    assert set(expected.tolist()) >= {1, 2, 3, 4}
    with ix.Indexer(searcher, settings, grid=(12, 44), live=True) as indexer:
        settled = [update.settled for update in indexer.run(([n] * 44, range(44), patterns[n]) for n in range(12))]
        assert_same_result(indexer.finish(), result)
    np.testing.assert_array_equal(np.concatenate([part.pixel_class for part in settled]), expected)


def test_kappa_is_scipys_and_is_capped_only_by_default(fine, searcher):
    patterns = noisy_patterns(fine, 40, signal=0.9)
    settings = Settings(estimator="plain", estimator_k=2, audit=0)
    capped = ix.index_scan(patterns, searcher, settings)
    result = ix.index_scan(patterns, searcher, replace(settings, paper=True))
    matches = searcher.orientations[result.neighbor_ids[:, :2]]
    matches[:, 1] = nearest_equivalent(matches[:, 1], matches[:, 0], result.phases[0].symmetry)
    above = (result.kappa > 1.01 * capped.kappa.max()) & (result.kappa < 1e7)
    assert above.sum() > 5
    np.testing.assert_allclose(
        result.kappa[above], [vonmises_fisher.fit(pair)[1] for pair in matches[above]], rtol=1e-3
    )
    np.testing.assert_array_equal(result.euler_rad, capped.euler_rad)


def test_a_journal_of_the_first_release_is_resumed(tmp_path, monkeypatch):
    shutil.unpack_archive(ROOT / "tests/released/master1-dictionary1-result1-calibration1.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert ix.load_result("result.h5").raw_mean_similarity is None
    begun = ix.load_result("unfinished.h5.partial")
    used = begun.run_record.settings
    settings = Settings(search=ix.SearchOptions(k=used.k, mode=used.search_mode), refine=True, min_significance=0)
    with ix.embed("dictionary", "cpu") as searcher:
        with pytest.raises(ix.InputError, match="paper = False, not True"):
            ix.Indexer(searcher, replace(settings, paper=True), out="unfinished.h5", existing="resume")
        with ix.Indexer(searcher, settings, out="unfinished.h5", existing="resume") as indexer:
            list(indexer.run([(1, 0, np.load("expected.npz")["patterns"][0])]))
    resumed = ix.load_result("unfinished.h5.partial")
    np.testing.assert_array_equal(resumed.euler_rad[:5], begun.euler_rad)
    assert np.isfinite(resumed.raw_mean_similarity).tolist() == [False] * 5 + [True]


@pytest.mark.long
def test_the_command_and_its_report(scan_file, fine, tmp_path):
    printed = run("index", scan_file, "--dictionary", fine.path, "--paper", "--out", tmp_path / "r.h5").stderr
    assert ix.load_result(tmp_path / "r.h5").run_record.settings.paper
    assert "may miss anomalies" in printed  # This scan has a background, and this dictionary none.
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Decision tree, as published" in page and "smooth fraction" not in page
