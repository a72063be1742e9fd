"""Scans for ring dictionaries: patterns that kikuchipy projects and bins, with a background and noise."""

import numpy as np

from indexsvc.crystal import euler_from_quaternions
from indexsvc_client.simulation import camera_background, expose, with_noise
from tests.oracles import kikuchipy_binned, orix_error_deg


def frames(master, detector, truth, signal=0.7, centres=None):
    noisy = with_noise(kikuchipy_binned(master, detector, truth, centres), signal, np.random.default_rng(0))
    return expose(noisy, camera_background(detector.shape))


def travelling_centres(detector, map_shape, span):
    """The centres that kikuchipy extrapolates, if the beam travels `span` screen heights along the rows."""
    import kikuchipy

    angles = {"sample_tilt": detector.sample_tilt_deg, "tilt": detector.camera_tilt_deg}
    middle = kikuchipy.detectors.EBSDDetector(detector.shape, pc=detector.pc, px_size=1 / detector.shape[0], **angles)
    step = span / (map_shape[1] - 1)
    return middle.extrapolate_pc([size // 2 for size in map_shape], map_shape, (step, step)).pc.reshape(-1, 3)


def errors(result, truth, group="Oh"):
    return orix_error_deg(result.euler_rad, euler_from_quaternions(truth), group)
