"""Orientation errors on real and simulated patterns, and the classes of a simulated map."""

import numpy as np

from indexsvc.crystal import misorientation_deg, quaternions_from_euler
from indexsvc.forward import simulate_patterns
from indexsvc.search import MODES
from indexsvc_client import PixelClass, SearchOptions, Settings, connect, index_scan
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
from tools.benchmark.common import DETECTOR, SQUARE, Table, Workspace, each, serving


def run(work: Workspace) -> None:
    master, rng = work.master, np.random.default_rng(0)
    symmetry = master.phase.symmetry
    with serving(work.dictionary()) as (address, _), connect(address) as client:
        table = Table("Nine real nickel patterns", "Mean error, °", "Largest, °")
        for mode in MODES:
            result = index_scan(NICKEL_SCAN, client, Settings(search=SearchOptions(mode=mode)))
            error = misorientation_deg(result.orientations, quaternions_from_euler(stored_nickel_euler()), symmetry)
            table.row(mode, *each([error.mean(), error.max()], 2))

        truth = random_orientations(4000, rng)
        frames = expose(with_noise(simulate_patterns(master, DETECTOR, truth), 0.5, rng), camera_background(SQUARE))
        table = Table("4,000 off-grid patterns, signal 0.5", "Median error, °", "99th percentile, °")
        for name, estimator, count in (
            ("default", "robust", None),
            ("the paper's, k = 10", "plain", 10),
            ("best match", "plain", 1),
        ):
            result = index_scan(frames, client, Settings(estimator=estimator, estimator_k=count))
            table.row(
                name, *each(np.percentile(misorientation_deg(result.orientations, truth, symmetry), [50, 99]).tolist())
            )

        scan = SimulatedScan(master, DETECTOR, Microstructure(shape=(150, 200), grains=60))
        found = index_scan(scan, client).pixel_class
        table = Table("150×200 map of 60 grains, signal 0.5", "Precision", "Recall")
        for kind in (PixelClass.NOISY_BACKGROUND, PixelClass.SHIFTED_BACKGROUND, PixelClass.GRAIN_BOUNDARY):
            table.row(kind.label, *each(precision_and_recall(found == kind, scan.true_class == kind)))
