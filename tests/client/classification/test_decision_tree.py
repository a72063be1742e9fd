import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from indexsvc_client import PixelClass, SearchOptions, Settings, Thresholds, index_scan
from indexsvc_client.classification.thresholds import fit_anomaly_threshold, fit_boundary_threshold
from indexsvc_client.simulation import Microstructure, SimulatedScan, precision_and_recall
from tests.oracles import kikuchipy_projection, random_orientations


def test_planted_classes_are_found(reference, polycrystal):
    for kind, least in (
        (PixelClass.NOISY_BACKGROUND, 0.95),
        (PixelClass.SHIFTED_BACKGROUND, 0.95),
        (PixelClass.GRAIN_BOUNDARY, 0.7),
    ):
        assert min(precision_and_recall(reference.pixel_class == kind, polycrystal.true_class == kind)) >= least


@pytest.mark.parametrize("signal", [0.35, 0.7, 1.0])
@pytest.mark.parametrize("grains", [1, 2, 12])
@pytest.mark.long
def test_no_mode_is_invented(master, searcher, grains, signal):
    structure = Microstructure(shape=(24, 30), grains=grains, signal=signal, anomaly_fraction=0, seed=grains)
    scan = SimulatedScan(master, searcher.description.detector, structure)
    result = index_scan(scan.read(0, len(scan)).reshape(24, 30, 32, 32), searcher)
    assert result.thresholds.anomaly is None and (result.pixel_class < PixelClass.NOISY_BACKGROUND).all()
    assert (result.thresholds.boundary is None) == (grains == 1)
    assert (result.pixel_class == PixelClass.GRAIN_BOUNDARY).any() == (grains > 1)


@pytest.mark.long
def test_anomalies_in_a_single_crystal_make_no_boundaries(master, searcher):
    scan = SimulatedScan(
        master,
        searcher.description.detector,
        Microstructure(shape=(24, 30), grains=1, signal=0.7, anomaly_fraction=0.05),
    )
    np.testing.assert_array_equal(index_scan(scan, searcher).pixel_class, scan.true_class)


def test_the_papers_histograms_give_thresholds_like_the_papers():
    rng = np.random.default_rng(0)
    similarity = np.concatenate(
        [rng.normal(0.997, 0.0004, 50_000), rng.normal(0.97, 0.004, 500), rng.normal(0.7, 0.04, 300)]
    )
    assert 0.98 < fit_anomaly_threshold(similarity, np.ones(len(similarity), bool)) < 0.9955
    overlap = np.concatenate([rng.normal(37 / 40, 0.03, 7000), rng.normal(26 / 40, 0.08, 3000)])
    crossing = brentq(lambda x: 7 * norm.pdf(x, 37 / 40, 0.03) - 3 * norm.pdf(x, 26 / 40, 0.08), 0.7, 0.9)
    assert fit_boundary_threshold(overlap, np.repeat([0.8, 0], [7000, 3000])) == pytest.approx(crossing, abs=0.01)


def test_one_outlier_is_found_and_a_map_of_nothing_but_boundaries_is_seen():
    similarity = np.append(np.random.default_rng(0).normal(0.997, 0.0002, 100_000), 0.95)
    assert np.count_nonzero(similarity < fit_anomaly_threshold(similarity, similarity > 0)) == 1
    assert fit_boundary_threshold(np.zeros(50), np.zeros(50)) == 1


@pytest.mark.long
def test_thresholds_can_be_given(scan_file, searcher):
    fixed = Thresholds(anomaly=0, shifted=0.5, boundary=0.8)
    result = index_scan(scan_file, searcher, Settings(thresholds=fixed))
    assert result.thresholds == fixed
    np.testing.assert_array_equal(result.pixel_class == PixelClass.GRAIN_BOUNDARY, result.neighborhood_similarity < 0.8)


def poisson_map(master, detector, orientations, contrast, dose, shift, seed=0):
    """Patterns that the project's own simulation had no hand in, beyond the master."""
    clean = kikuchipy_projection(master, detector, orientations)
    y, x = np.mgrid[:32, :32]
    background = np.exp(-((x - 16 - shift[:, None, None]) ** 2 + (y - 13) ** 2) / 600)
    light = np.maximum(1 + contrast * (clean - clean.mean()) / clean.std(), 0) * background
    return np.random.default_rng(seed).poisson(dose[:, None, None] * light).reshape(20, 20, 32, 32)


@pytest.mark.parametrize("contrast", [0.06, 0.19])
@pytest.mark.parametrize("grains", [1, 4])
@pytest.mark.long
def test_mild_anomalies_among_strong_bands_are_found_and_ringed_by_nothing(master, searcher, contrast, grains):
    truth = np.full(400, PixelClass.GRAIN_INTERIOR)
    truth[np.random.default_rng(1).permutation(400)[:30]] = [
        PixelClass.NOISY_BACKGROUND,
        PixelClass.SHIFTED_BACKGROUND,
    ] * 15
    dose, shift = np.where(truth == PixelClass.NOISY_BACKGROUND, 40, 2000), 8 * (truth == PixelClass.SHIFTED_BACKGROUND)
    orientations = random_orientations(grains).repeat(400 // grains, axis=0)
    patterns = poisson_map(master, searcher.description.detector, orientations, contrast, dose, shift)
    found = index_scan(patterns, searcher).pixel_class
    np.testing.assert_array_equal(found > PixelClass.GRAIN_BOUNDARY, truth > PixelClass.GRAIN_BOUNDARY)
    assert (found == PixelClass.GRAIN_BOUNDARY).any() == (grains > 1)


@pytest.mark.parametrize("dose", [300, 1e6])
@pytest.mark.parametrize("grains", [1, 2, 5, 20, 400])
@pytest.mark.long
def test_orientation_alone_makes_no_anomalies_and_one_neighbour_no_boundaries(master, searcher, grains, dose):
    orientations = random_orientations(grains, grains).repeat(400 // grains, axis=0)
    patterns = poisson_map(master, searcher.description.detector, orientations, 0.2, np.full(400, dose), np.zeros(400))
    thresholds = index_scan(patterns, searcher, Settings(search=SearchOptions(k=1))).thresholds
    assert thresholds.anomaly is None and (thresholds.boundary is None) == (grains == 1)
