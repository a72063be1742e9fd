"""Test patterns on the nickel scan's detector, and the errors of the orientations that are found for them."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import misorientation_deg
from indexsvc.forward import MasterPattern
from indexsvc_client import IndexResult
from indexsvc_client.simulation import camera_background, expose, with_noise
from tests.oracles import kikuchipy_projection
from tools.benchmark.workspace import NICKEL_DETECTOR


def projected_by_kikuchipy(master: MasterPattern, orientations: Array) -> Array:
    """Clean patterns (n, 60, 60) at quaternions (n, 4), which our projector did not make."""
    return kikuchipy_projection(master, NICKEL_DETECTOR, orientations)


def noisy_frames(clean: Array, signal: float) -> Array:
    """uint8 camera frames (n, 60, 60), with a background and seeded noise. `signal` is as for `with_noise`."""
    return expose(with_noise(clean, signal, np.random.default_rng(1)), camera_background(NICKEL_DETECTOR.shape))


def errors_deg(result: IndexResult, truth: Array) -> Array:
    """The misorientation (n,) of a single-phase result to the true quaternions (n, 4); NaN where it is not indexed."""
    return misorientation_deg(result.orientations, truth, result.phases[0].symmetry)
