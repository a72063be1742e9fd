import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from indexsvc.errors import InputError
from indexsvc.forward import circular_mask
from indexsvc_client.classification.background_similarity import background_similarity, typical_background
from indexsvc_client.preprocess.background import MatchedPixels
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.preprocess.highpass import HighPass
from indexsvc_client.preprocess.masks import find_detector_mask
from indexsvc_client.preprocess.preparation import Preparer, prepare_patterns
from indexsvc_client.simulation import camera_background
from tests.helpers import noisy_patterns
from tests.oracles import correlations, unit_rows

RNG = np.random.default_rng


@pytest.mark.parametrize(("source", "target"), [((48, 64), (12, 16)), ((30, 45), (12, 18)), ((25, 25), (24, 24))])
@pytest.mark.parametrize("dtype", [np.uint8, np.float64])
def test_binning_is_the_mean_over_each_area(source, target, dtype):
    patterns = RNG(0).integers(0, 255, (2, *source)).astype(dtype)
    blown_up = patterns.repeat(target[0], axis=1).repeat(target[1], axis=2)
    expected = blown_up.reshape(2, target[0], source[0], target[1], source[1]).mean(axis=(2, 4))
    np.testing.assert_allclose(bin_patterns(patterns, target), expected, rtol=1e-5)


def test_binning_refuses_to_stretch_or_enlarge():
    for shape, cause in (((156, 128), "aspect"), ((30, 30), "smaller")):
        with pytest.raises(InputError, match=cause):
            bin_patterns(np.ones((1, *shape)), (60, 60))


def test_highpass_matches_plain_scipy():
    mask = circular_mask((23, 37))
    image = RNG(0).normal(size=mask.shape) * mask
    image[8:11, 14:17] = -9

    def blur(values):
        return (
            mask
            * gaussian_filter(values, 2, mode="constant", radius=6)
            / (gaussian_filter(mask * 1.0, 2, mode="constant", radius=6) + 1e-30)
        )

    bands = image - blur(image)
    deviation = np.inf
    for _ in range(3):
        deviation = 1.28 * np.minimum(np.abs(bands[mask]), 2 * deviation).mean()
    bands += blur(image) * min(1, 0.02 * deviation**2 / np.mean(blur(image)[mask] ** 2))
    bands = np.clip(bands / deviation, -6, 6)
    bands /= np.maximum(1, blur(bands**2) / 2.5)
    out = np.zeros((1, *mask.shape), np.int16)
    HighPass(mask, 2)(image[None].astype(np.float32), np.array([True]), out)
    np.testing.assert_allclose(out[0], 1000 * (bands - bands[mask].mean()) * mask, atol=1)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda p: p * camera_background((32, 32)),
        lambda p: p * camera_background((32, 32), 0.25) * 1e-20,
        lambda p: p - 10,
        lambda p: (p - 10) * 1e20,
        lambda p: p.repeat(3, axis=1).repeat(3, axis=2),
    ],
    ids=["vignette", "shifted and dim", "already corrected", "huge", "unbinned"],
)
def test_the_bands_come_through(fine, spoil):
    patterns = noisy_patterns(fine, 5)
    expected = prepare_patterns(patterns, fine.description)
    assert correlations(expected, patterns).min() > 0.75
    assert correlations(prepare_patterns(spoil(patterns), fine.description), expected).min() > 0.96


def test_a_static_background_removes_what_is_not_smooth(fine):
    patterns = noisy_patterns(fine, 5)
    static = RNG(0).uniform(0.5, 1, (32, 32))
    expected = prepare_patterns(patterns, fine.description)
    assert correlations(prepare_patterns(patterns * static, fine.description, static), expected).min() > 0.99
    assert correlations(prepare_patterns(patterns * static, fine.description), expected).max() < 0.6


def test_what_the_mask_leaves_out_has_no_effect(small):
    patterns = noisy_patterns(small, 3)
    spoiled = np.where(small.description.mask, patterns, np.nan)
    np.testing.assert_array_equal(*(prepare_patterns(p, small.description) for p in (spoiled, patterns)))


def test_blank_saturated_and_nan_patterns_are_set_aside(fine):
    patterns = 20 * noisy_patterns(fine, 8)
    prepare = Preparer(fine.description)
    expected = prepare(patterns)
    patterns[0] = 0
    patterns[1] = 255
    patterns[2, 3, 3] = np.nan
    patterns[3] = np.minimum(patterns[3], 170)
    patterns[4] = 0
    patterns[4, 5, 5] = 9
    found = prepare(patterns)
    assert not found.queries[:5].any() and np.isnan(found.moments[:5]).all()
    np.testing.assert_array_equal(found.queries[5:], expected.queries[5:])


def test_mean_similarity_is_the_papers_equation_with_the_background_put_in(small):
    description = small.description
    patterns = noisy_patterns(small, 40)
    raw = small.raw(slice(None))
    mask = description.mask
    ceiling = np.linalg.norm(description.mean_pattern)
    moments = Preparer(description)(patterns).moments
    plain, _ = background_similarity(moments, typical_background(moments, np.zeros(40, bool)), ceiling)
    np.testing.assert_allclose(plain, (unit_rows(patterns[:, mask]) @ raw.T).mean(axis=1), atol=1e-5)

    shaded = patterns * camera_background(description.shape)
    shaded[0] = patterns[0] * camera_background(description.shape, 0.25)
    moments = Preparer(description)(shaded).moments
    fitted, smooth_fraction = background_similarity(moments, typical_background(moments, np.ones(40, bool)), ceiling)
    np.testing.assert_allclose(fitted[1:], plain[1:], atol=2e-3)
    assert fitted[0] < fitted[1:].min() - 0.01 and smooth_fraction[0] > 0.7 > 0.4 > smooth_fraction[1:].max()


def test_the_smallest_patterns_have_a_default_high_pass_and_keep_their_corners():
    assert find_detector_mask(1 + np.random.default_rng(0).random((8, 8))).all()
    prepare = Preparer(MatchedPixels(np.ones((8, 8), bool)))
    assert prepare.highpass_px == 0.5 and prepare(np.random.default_rng(0).random((1, 8, 8))).queries.any()
