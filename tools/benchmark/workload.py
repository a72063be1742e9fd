"""The seeded workload of the speed suites, and the baseline's answers to it.

Patterns are uint8 frames with background and noise. They come from another master pattern than the dictionary's, and
their pattern centre is 0.003 off in each coordinate.
"""

import functools
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc.forward import Detector, MasterPattern, simulate_patterns
from indexsvc_client import prepare_patterns
from indexsvc_client.simulation import (
    Microstructure,
    SimulatedScan,
    camera_background,
    expose,
    random_orientations,
    with_noise,
)
from tools.benchmark.baseline import numpy_scan
from tools.benchmark.common import NICKEL_PC, Workspace, timed

UNRELATED = "unrelated orientations, signal 0.5"


@dataclass(frozen=True)
class Workload:
    """Prepared queries by case, the true best 40 of the first of each, and the baseline's patterns a second."""

    queries: dict[str, Array]
    truth: dict[str, Array]
    baseline: float


def camera(work: Workspace, shape: Shape) -> tuple[MasterPattern, Detector]:
    master = work.library("nickel") if work.data else work.simulated("Ni")
    return master, Detector(shape, (NICKEL_PC[0] + 0.003, NICKEL_PC[1] - 0.003, NICKEL_PC[2] + 0.003))


def unrelated_frames(work: Workspace, shape: Shape, count: int, signal: float, grains: int = 1, seed: int = 0) -> Array:
    rng = np.random.default_rng([seed, grains])
    clean = sum(simulate_patterns(*camera(work, shape), random_orientations(count, rng)) for _ in range(grains))
    return expose(with_noise(np.asarray(clean), signal, rng), camera_background(shape))


@functools.cache
def workload(work: Workspace, shape: Shape) -> Workload:
    dictionary = work.dictionary(shape)
    grain_map = SimulatedScan(*camera(work, shape), Microstructure(shape=(100, 120), grains=40, anomaly_share=0))
    cases = {
        UNRELATED: (unrelated_frames(work, shape, 20_000, 0.5), 600),
        "a map with grains, signal 0.5": (grain_map.read(0, len(grain_map)), 200),
        "two grains in each pattern": (unrelated_frames(work, shape, 6000, 0.5, 2), 300),
        "three grains in each pattern": (unrelated_frames(work, shape, 6000, 0.5, 3), 300),
        "signal 0.15": (unrelated_frames(work, shape, 4000, 0.15, seed=1), 400),
        "pure noise": (unrelated_frames(work, shape, 4000, 0), 0),
        "blank": (np.zeros((20_000, *shape), np.uint8), 0),
    }
    queries, checked = {}, {}
    for name, (frames, count) in cases.items():
        queries[name] = prepare_patterns(
            frames[np.random.default_rng(0).permutation(len(frames))], dictionary.description
        )
        checked[name] = queries[name][:count]
    matrix, everything = dictionary.compensated(slice(None)), np.concatenate(list(checked.values()))
    ids, seconds = timed(lambda: numpy_scan(dictionary, matrix, everything))
    truth = np.split(ids, np.cumsum([len(part) for part in checked.values()])[:-1])
    return Workload(queries, dict(zip(checked, truth, strict=True)), len(everything) / seconds)
