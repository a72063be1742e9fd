"""Orientation errors on real and simulated patterns, and the classes of a simulated map."""

import numpy as np

from indexsvc.crystal import quaternions_from_euler
from indexsvc.forward import MasterPattern, simulate_patterns
from indexsvc.search import MODES
from indexsvc_client import PixelClass, Searcher, SearchOptions, Settings, connect, index_scan
from indexsvc_client.simulation import (
    Microstructure,
    SimulatedScan,
    camera_background,
    expose,
    precision_and_recall,
    random_orientations,
    with_noise,
)
from tests.oracles import NICKEL_SCAN, stored_nickel_euler
from tools.benchmark.measuring import serving
from tools.benchmark.patterns import errors_deg
from tools.benchmark.tables import Table, decimals
from tools.benchmark.workspace import NICKEL_DETECTOR, SQUARE_SHAPE, Workspace

_ESTIMATORS = {
    "default": Settings(estimator="robust"),
    "the paper's, k = 10": Settings(estimator="plain", estimator_k=10),
    "best match": Settings(estimator="plain", estimator_k=1),
}


def run(work: Workspace) -> None:
    """Print the suite's tables."""
    master = work.nickel_master
    with serving(work.dictionary()) as (address, _), connect(address) as client:
        _real_patterns(client)
        _estimators(master, client)
        _classes(master, client)


def _real_patterns(searcher: Searcher) -> None:
    truth = quaternions_from_euler(stored_nickel_euler())
    table = Table("Nine real nickel patterns", "Mean error, °", "Largest, °")
    for mode in MODES:
        result = index_scan(NICKEL_SCAN, searcher, Settings(search=SearchOptions(mode=mode)))
        errors = errors_deg(result, truth)
        table.row(mode, *decimals([errors.mean(), errors.max()], 2))


def _estimators(master: MasterPattern, searcher: Searcher) -> None:
    rng = np.random.default_rng(0)
    truth = random_orientations(4000, rng)
    clean = simulate_patterns(master, NICKEL_DETECTOR, truth)
    frames = expose(with_noise(clean, 0.5, rng), camera_background(SQUARE_SHAPE))
    table = Table("4,000 off-grid patterns, signal 0.5", "Median error, °", "99th percentile, °")
    for name, settings in _ESTIMATORS.items():
        errors = errors_deg(index_scan(frames, searcher, settings), truth)
        table.row(name, *decimals(np.percentile(errors, [50, 99])))


def _classes(master: MasterPattern, searcher: Searcher) -> None:
    scan = SimulatedScan(master, NICKEL_DETECTOR, Microstructure(shape=(150, 200), grains=60))
    found = index_scan(scan, searcher).pixel_class
    table = Table("150×200 map of 60 grains, signal 0.5", "Precision", "Recall")
    for kind in (PixelClass.NOISY_BACKGROUND, PixelClass.SHIFTED_BACKGROUND, PixelClass.GRAIN_BOUNDARY):
        table.row(kind.label, *decimals(precision_and_recall(found == kind, scan.true_class == kind)))
