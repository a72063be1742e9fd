"""Patterns that kikuchipy projects, as cameras that are not ideal record them. None of this uses the camera model."""

import io
from dataclasses import replace

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter, map_coordinates

from indexsvc_client.simulation import camera_background, expose, with_noise
from tests.oracles import kikuchipy_projection

_OVERSAMPLE = 2
_MARGIN = 0.1  # of the screen, on each side


def clean_patterns(master, detector, truth, centres=None, distortion=0.0, blur_px=0.0):
    """Binned patterns on a square screen, whose rim sees `distortion` farther out, blurred by σ in binned pixels."""
    side = _OVERSAMPLE * detector.shape[0]
    margin = round(_MARGIN * side)
    whole = side + 2 * margin
    centres = (np.array(detector.pc if centres is None else centres) * side + [margin, margin, 0]) / whole
    large = kikuchipy_projection(master, replace(detector, shape=(whole, whole)), truth, centres)
    offsets = (np.indices((side, side)) - (side - 1) / 2) / (side / 2)
    places = offsets * (1 + distortion * np.square(offsets).sum(axis=0)) * side / 2 + (whole - 1) / 2
    if blur_px:
        large = gaussian_filter(large, (0, _OVERSAMPLE * blur_px, _OVERSAMPLE * blur_px))
    seen = np.array([map_coordinates(pattern, places, order=3 if distortion else 0) for pattern in large])
    return seen.reshape(len(seen), -1, _OVERSAMPLE, detector.shape[1], _OVERSAMPLE).mean(axis=(2, 4))


def recorded(clean, signal=0.6, screen=1.0, seed=0):
    """uint8 frames with noise and a background. `screen` (rows, columns) is each pixel's sensitivity."""
    noisy = with_noise(clean.astype(np.float32), signal, np.random.default_rng(seed))
    return expose(noisy, camera_background(clean.shape[1:]) * screen)


def chip_gaps(shape, sensitivity=0.1):
    """A dark cross between four chips, two pixels wide."""
    screen = np.ones(shape, np.float32)
    screen[shape[0] // 2 - 1 : shape[0] // 2 + 1] = screen[:, shape[1] // 2 - 1 : shape[1] // 2 + 1] = sensitivity
    return screen


def after_jpeg(frames, quality=50):
    def saved(frame):
        file = io.BytesIO()
        Image.fromarray(frame).save(file, "JPEG", quality=quality)
        return np.asarray(Image.open(file))

    return np.array([saved(frame) for frame in frames])


def montage_centres(detector, map_shape, field_shape, span):
    """The centres (points, 3) if the beam crosses `span` screen widths in each field, and starts afresh in the next."""
    row, col = np.indices(map_shape).reshape(2, -1)
    across, down = (
        (place % size - (size - 1) / 2) * span / field_shape[1]
        for place, size in zip((col, row), field_shape[::-1], strict=True)
    )
    tilt = np.radians(90 - detector.sample_tilt_deg + detector.camera_tilt_deg)
    return detector.pc + np.column_stack([-across, -down * np.cos(tilt), down * np.sin(tilt)])
