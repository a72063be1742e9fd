"""Patterns that our projector did not make."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.forward import MasterPattern
from indexsvc_client.simulation import camera_background, expose, with_noise
from tests.oracles import kikuchipy_projection
from tools.benchmark.common import DETECTOR


def projected_by_kikuchipy(master: MasterPattern, orientations: Array) -> Array:
    return kikuchipy_projection(master, DETECTOR, orientations)


def frames(clean: Array, signal: float) -> Array:
    """uint8 camera frames, with a background and seeded noise."""
    return expose(with_noise(clean, signal, np.random.default_rng(1)), camera_background(DETECTOR.shape))
