"""Simulated cameras that are not ideal: the errors of `index --phase Ni`, and how many its bounds cover."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.forward import Detector
from indexsvc_client import Job, Run, Searcher, embed_phases
from indexsvc_client.simulation import random_orientations
from tests.imperfect_cameras import after_jpeg, chip_gaps, clean_patterns, montage_centres, recorded
from tools.benchmark.patterns import errors_deg
from tools.benchmark.tables import Table
from tools.benchmark.workspace import Workspace

_DETECTOR = Detector((60, 60), (0.48, 0.27, 0.6))
_MAP_SHAPE = (20, 40)
_GRAIN_SIDE = 4


def run(work: Workspace) -> None:
    """Print the suite's tables. The patterns are EMsoft's at 20 kV, and are matched with our own simulations."""
    rng = np.random.default_rng(0)
    row, col = np.indices(_MAP_SHAPE).reshape(2, -1) // _GRAIN_SIDE
    points = len(row)
    maps = {
        "50 grains": random_orientations(points, rng)[row * _MAP_SHAPE[1] + col],
        "800 grains": random_orientations(points, rng),
    }
    with embed_phases("Ni", grid=work.grid) as usual, embed_phases("Ni", kv=30, grid=work.grid) as wrong:
        for name, truth in maps.items():
            _cases(work, name, truth, usual, wrong)


def _cases(work: Workspace, title: str, truth: Array, usual: Searcher, wrong: Searcher) -> None:
    table = Table(f"{title}, no centre given", "Within 2°", "Median error, °", "Covered", "Distortion", "Verdict")

    def clean(**flaws: object) -> Array:
        return clean_patterns(work.nickel_master, _DETECTOR, truth, **flaws)

    def row(name: str, frames: Array, searcher: Searcher = usual) -> None:
        result = Run(Job(frames.reshape(*_MAP_SHAPE, *_DETECTOR.shape)), searcher).execute()
        errors = errors_deg(result, truth)
        geometry = result.run_record.geometry
        assert geometry is not None
        covered = np.mean((errors <= result.error_deg)[result.indexed])
        figures = f"{np.mean(errors < 2):.1%}", f"{np.nanmedian(errors):.3f}", f"{covered:.0%}"
        table.row(name, *figures, f"{geometry.camera.distortion:+.1%}", result.verdict)

    ideal = clean()
    row("ideal, signal 0.6", recorded(ideal))
    for distortion in (0.01, 0.03, -0.03):
        row(f"distortion {distortion:+.0%}", recorded(clean(distortion=distortion)))
    row("distortion +3%, signal 0.9", recorded(clean(distortion=0.03), 0.9))
    row("blur of σ 1 pixel", recorded(clean(blur_px=1.0)))
    row("JPEG of quality 50", after_jpeg(recorded(ideal)))
    row("stated as 30 kV", recorded(ideal), wrong)
    row("stitched from 2×2 fields", recorded(clean(centres=montage_centres(_DETECTOR, _MAP_SHAPE, (10, 20), 0.02))))
    row("ideal, signal 0.2", recorded(ideal, 0.2))
    row("chip gaps, signal 0.2", recorded(ideal, 0.2, chip_gaps(_DETECTOR.shape)))
