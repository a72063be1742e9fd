"""The compiled blur, against SciPy's Gaussian filter."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from indexsvc.forward import circular_mask
from indexsvc_client.preprocess.highpass import highpassed


def masked_blur(images, mask, sigma):
    def blur(values):
        return gaussian_filter(values, sigma, mode="constant", radius=int(3 * sigma), axes=(-2, -1))

    return blur(images * mask) / np.maximum(blur(mask * 1.0), 1e-9)


@pytest.mark.parametrize("shape", [(5, 7), (31, 33), (60, 60), (64, 64), (61, 97), (240, 256)])
@pytest.mark.parametrize("sigma", [0.8, 2.0, 2.4, 5.0, 9.6])
@pytest.mark.parametrize("is_round", [False, True])
def test_the_filter_takes_out_a_gaussian_blur(shape, sigma, is_round):
    """A wide blur is made on a smaller image. Aliasing then adds a fifth of blurred noise, and more at the edges."""
    mask = circular_mask(shape) if is_round else np.ones(shape, bool)
    images = np.random.default_rng(0).normal(3, 1, (2, *shape))
    blur = masked_blur(images, mask, sigma)
    expected = (images - blur)[:, mask]
    expected -= expected.mean(axis=1, keepdims=True)
    found = highpassed(np.where(mask, images, np.nan), mask, sigma)
    allowed = 1e-5 if sigma <= 2 else (0.25 if min(shape) > 20 * sigma else 0.45) / (2 * np.sqrt(np.pi) * sigma)
    assert np.std(found - expected) < allowed


@pytest.mark.parametrize("sigma", [2.4, 5.0, 9.6])
def test_a_wide_blur_has_its_sigma_and_shifts_nothing(sigma):
    mask = np.ones((128, 128), bool)
    places = np.arange(56, 72)  # every place within a pixel of the smallest image
    images = np.zeros((len(places), *mask.shape))
    images[range(len(places)), places, places] = 1
    blurs = images - highpassed(images, mask, sigma).reshape(images.shape)
    blurs -= blurs[:, :1, :1]
    for profiles in (blurs.sum(axis=1), blurs.sum(axis=2)):
        offsets = np.arange(128) - places[:, None]
        assert (profiles * offsets).sum(axis=1).mean() == pytest.approx(0, abs=0.02)
        assert (profiles * offsets**2).sum(axis=1).mean() ** 0.5 == pytest.approx(sigma, rel=0.04)
