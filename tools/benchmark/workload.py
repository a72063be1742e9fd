"""The seeded patterns of the speed suites: uint8 frames with a background and noise."""

import numpy as np

from indexsvc.arrays import Array, Shape, spans
from indexsvc.dictionary.rings.cache import cached_rings
from indexsvc.forward import Detector, MasterPattern, simulate_patterns
from indexsvc_client.preprocess.background import MatchedPixels
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.preprocess.resampling import Resampler
from indexsvc_client.simulation import camera_background, expose, random_orientations, with_noise
from tools.benchmark.workspace import NICKEL_DETECTOR, NICKEL_PC, SQUARE_SHAPE, Workspace

_PC_ERROR = 0.003
_AT_ONCE = 500  # patterns


def specimen_and_detector(work: Workspace, shape: Shape) -> tuple[MasterPattern, Detector]:
    """The master pattern and the detector of the workload's patterns. Neither is quite the dictionary's."""
    master = work.library_master("nickel") if work.data else work.own_master("Ni")
    x, y, z = NICKEL_PC
    return master, Detector(shape, (x + _PC_ERROR, y - _PC_ERROR, z + _PC_ERROR))


def random_frames(
    master: MasterPattern, detector: Detector, count: int, signal: float, grains: int = 1, seed: int = 0
) -> tuple[Array, Array]:
    """Frames (count, rows, columns), each the sum of `grains` random orientations; and the first's quaternions."""
    rng = np.random.default_rng([seed, grains])
    truths = [random_orientations(count, rng) for _ in range(grains)]
    frames = np.empty((count, *detector.shape), np.uint8)
    for span in spans(count, _AT_ONCE):
        clean = np.sum([simulate_patterns(master, detector, truth[span]) for truth in truths], axis=0)
        frames[span] = expose(with_noise(clean, signal, rng), camera_background(detector.shape))
    return frames, truths[0]


def ring_queries(work: Workspace, count: int) -> Array:
    """Queries for the nickel ring dictionary, of unrelated orientations at signal 0.5."""
    frames, _ = random_frames(*specimen_and_detector(work, SQUARE_SHAPE), count, 0.5)
    description = cached_rings(work.nickel_master).description
    assert description.cap is not None
    mask = np.ones(SQUARE_SHAPE, bool)
    return Resampler(description.cap, NICKEL_DETECTOR, mask)(Preparer(MatchedPixels(mask))(frames).queries)
