"""Fitting what the screen does at each pixel: its fixed pattern, its dead pixels, its noise and its contrast."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander2d
from scipy.ndimage import binary_erosion, distance_transform_edt, gaussian_filter, median_filter

from indexsvc.arrays import Array
from indexsvc_client.camera import ScreenMaps
from indexsvc_client.geometry.camera_equations import filtered

#: A flaw is found against the median of a window of this fraction of the screen's side.
_WINDOW_FRACTION = 1 / 5
#: A flaw is darker than that median by this many robust deviations, or brighter than its neighbours by this many.
_DARK_DEVIATIONS = 7
_BRIGHT_DEVIATIONS = 12
#: A pixel is dead if it varies from pattern to pattern by less than this fraction of what is usual about it.
_STUCK_FRACTION = 0.2
#: A pixel is also dead if its residual variance is this many times that about it.
_ERRATIC_VARIANCE = 8
#: Single pixels are judged by their variance only from this many patterns on.
_FEWEST_FOR_PIXELS = 16
#: A fixed pattern is told from the errors of the simulations by at least this many grains.
_FEWEST_GRAINS = 3
#: A grain's own error is about this fraction of one pattern's noise variance. It limits the weight of a large grain.
_GRAIN_VARIANCE = 0.2
#: A fixed pattern is taken if other grains predict this fraction of it, and it is this fraction of what is left.
_LEAST_PREDICTED = 0.2
_LEAST_FIXED = 0.01
#: How much of it is predicted is measured over this σ, as a fraction of the side, since flaws are patchy.
_SHRINKING_SIGMA_FRACTION = 1 / 30
#: Uneven noise and uneven contrast are taken if they raise the square of the signal-to-noise ratio by these factors.
_LEAST_NOISE_GAIN = 1.03
_LEAST_CONTRAST_GAIN = 1.01
#: The degree of the polynomial for the contrast, and the least contrast that it may give, against its median.
_ENVELOPE_DEGREE = 4
_LEAST_CONTRAST = 0.1
#: The contrast is fitted to one colour of a chessboard with this many squares a side, and judged on the other.
_SQUARES = 8
#: The noise is averaged over this σ, as a fraction of the side, and is at least this fraction of the bands' variance.
_NOISE_SIGMA_FRACTION = 1 / 18
_LEAST_NOISE = 0.1


class ScreenFit(NamedTuple):
    """A fitted screen.

    Attributes:
        maps: The screen's maps; None if it is even.
        unseen_fixed: The fixed pattern (n, rows, columns) for each pattern, as the other grains give it.
    """

    maps: ScreenMaps | None
    unseen_fixed: Array


def flawed_screen(images: Array, mask: Array) -> ScreenMaps | None:
    """The flaws that show before any pattern is indexed, such as the gaps between chips. None if there are none.

    They lie so far from their surroundings, in the mean of the patterns' contrast (n, rows, columns), that they cannot
    be bands even if all the patterns are of one grain.
    """
    mean = _filled(images.mean(axis=0), mask)
    smooth = median_filter(mean, 2 * int(min(mask.shape) * _WINDOW_FRACTION / 2) + 1, mode="mirror")
    deviation = max(1.48 * np.median(np.abs(mean - smooth)[mask]), 0.15 * float(images[:, mask].std(axis=0).mean()))
    is_dark = smooth - mean > _DARK_DEVIATIONS * deviation
    is_bright = mean - median_filter(mean, 3, mode="mirror") > _BRIGHT_DEVIATIONS * deviation
    is_flaw = mask & (is_dark | is_bright)
    if not is_flaw.any():
        return None
    is_sound = (mask & ~is_flaw).astype(np.float32)
    return ScreenMaps(np.where(is_flaw, mean, _smoothed(mean, mask & ~is_flaw, 1 / 20)) * mask, is_sound, is_sound)


def fit_screen(
    images: Array, bands: Array, mask: Array, grains: Array, known: ScreenMaps | None, last: ScreenMaps
) -> ScreenFit:
    """Fit the screen to what simulations leave of some patterns.

    Args:
        images: The patterns' contrast (n, rows, columns).
        bands: Their simulations, in the same shape and on about the same scale.
        mask: bool (rows, columns), True for the pixels to use.
        grains: The number (n,) of each pattern's grain, from 0.
        known: The screen's flaws, or its maps from a calibration. What these patterns cannot tell stays so.
        last: The maps with which the simulations were scaled.
    """
    start = known or ScreenMaps.flat((mask.shape[0], mask.shape[1]))
    has_many_grains = grains.max() + 1 >= _FEWEST_GRAINS
    # A flaw at the rim is a pixel that the screen only partly covers, so it is not the same in every pattern.
    is_alive = mask & ((start.weights > 0) | has_many_grains & binary_erosion(mask, border_value=True))
    if len(images) >= _FEWEST_FOR_PIXELS:
        spread = _filled(images.std(axis=0), mask)
        is_alive = is_alive & (spread >= _STUCK_FRACTION * median_filter(spread, 9, mode="mirror"))
    else:
        is_alive = is_alive & (start.weights > 0)

    envelope = np.divide(last.gains, last.weights, out=np.ones(mask.shape, np.float32), where=last.weights > 0)
    changes = _fixed_changes(images - start.fixed - envelope * bands, is_alive, grains) if has_many_grains else None
    fixed, unseen_fixed = (start.fixed + change for change in changes or (0, np.zeros((1, 1, 1), np.float32)))
    measured, simulated = filtered(images - unseen_fixed, is_alive), filtered(bands, is_alive)

    contrast = _contrast(measured, simulated, is_alive, grains)
    simulated *= 1 if contrast is None else contrast[is_alive]
    simulated *= ((measured * simulated).sum(axis=1) / np.square(simulated).sum(axis=1))[:, None]
    variances = np.square(measured - simulated) + _LEAST_NOISE * simulated.var(axis=1, keepdims=True)
    variance = np.zeros(mask.shape, np.float32)
    variance[is_alive] = (variances / variances.mean(axis=1, keepdims=True)).mean(axis=0)
    if len(images) >= _FEWEST_FOR_PIXELS:
        is_alive = is_alive & (variance < _ERRATIC_VARIANCE * median_filter(_filled(variance, is_alive), 5))
    variance = _smoothed(variance, is_alive, _NOISE_SIGMA_FRACTION * (1 if has_many_grains else 2))
    is_uneven = variance[is_alive].mean() * (1 / variance[is_alive]).mean() > _LEAST_NOISE_GAIN

    if not (known or changes or is_uneven or contrast is not None or (mask & ~is_alive).any()):
        return ScreenFit(None, unseen_fixed)
    weights = is_alive * (variance**-0.5 if is_uneven else np.float32(1))
    weights /= weights[is_alive].mean()
    gains = weights * (1 if contrast is None else contrast)
    return ScreenFit(ScreenMaps(fixed, weights, gains / gains[is_alive].mean()), unseen_fixed)


def _fixed_changes(residuals: Array, mask: Array, grains: Array) -> tuple[Array, Array] | None:
    """What the residuals (n, rows, columns) of all grains share, and for each pattern what the other grains share.

    Each is shrunk to the part that one grain predicts of another. None if that is too little to matter.
    """
    members = (grains == np.arange(grains.max() + 1)[:, None]).astype(np.float32)
    sizes = members.sum(axis=1)
    means = (members / sizes[:, None]) @ residuals[:, mask]
    shares = 1 / (1 / sizes + np.float32(_GRAIN_VARIANCE))
    shares /= shares.sum()
    images = np.zeros((len(means), *mask.shape), np.float32)
    images[:, mask] = means
    fine = filtered(images, mask)

    common = np.zeros(mask.shape, np.float32)
    unseen = np.zeros(images.shape, np.float32)
    for part in (fine, means - fine):
        mean = shares @ part
        others = (mean - shares[:, None] * part) / (1 - shares[:, None])
        shared = shares @ (part * others)
        least = max(_LEAST_PREDICTED * np.mean(mean**2), _LEAST_FIXED * _noise(residuals, mask) ** 2)
        if part is fine and not shared.mean() > least:
            return None
        predicted = np.clip(_nearby(shared, mask) / np.maximum(_nearby(mean**2, mask), 1e-30), 0, 1)
        common[mask] += predicted * mean
        unseen[:, mask] += predicted * others
    return common, unseen[grains]


def _nearby(values: Array, mask: Array) -> Array:
    """The mean of values (pixels,) inside a mask about each of those pixels."""
    image = np.zeros(mask.shape, np.float32)
    image[mask] = values
    return _smoothed(image, mask, _SHRINKING_SIGMA_FRACTION)[mask]


def _contrast(measured: Array, simulated: Array, mask: Array, grains: Array) -> Array | None:
    """The bands' contrast (rows, columns), from filtered patterns (n, pixels). None unless it predicts others."""
    down, across = np.meshgrid(*(np.linspace(-1, 1, size) for size in mask.shape), indexing="ij")
    degrees = np.arange(_ENVELOPE_DEGREE + 1)
    basis = legvander2d(down, across, [_ENVELOPE_DEGREE] * 2)[..., (degrees[:, None] + degrees).ravel() <= degrees[-1]]
    inside = basis[mask]
    squares = (np.floor(down * _SQUARES / 2) + np.floor(across * _SQUARES / 2))[mask] % 2 == 1
    scales = 1 / np.square(measured - simulated).mean(axis=1, keepdims=True).clip(1e-20)
    is_odd = grains % 2 == 1

    def halves(values: Array) -> Array:
        """Sums (2, pixels) over the patterns. Odd grains change the squares' colours."""
        odd, even = values[is_odd].sum(axis=0, dtype=float), values[~is_odd].sum(axis=0, dtype=float)
        return np.array([np.where(squares, odd, even), np.where(squares, even, odd)])

    def fitted(products: Array, powers: Array) -> Array:
        matrix = inside.T @ (inside * powers[:, None])
        values = basis @ np.linalg.lstsq(matrix, inside.T @ products, rcond=1e-9)[0]
        return np.maximum(values, _LEAST_CONTRAST * abs(np.median(values[mask])))

    products, powers = halves(scales * measured * simulated), halves(scales * simulated**2)
    unseen = np.array([fitted(products[half], powers[half])[mask] for half in (1, 0)])
    gain = (unseen * products).sum() ** 2 / (unseen**2 * powers).sum() / (products.sum() ** 2 / powers.sum())
    if not gain > _LEAST_CONTRAST_GAIN:
        return None
    contrast = fitted(products.sum(axis=0), powers.sum(axis=0))
    return np.minimum(contrast / contrast[mask].mean(), contrast[mask].max() / contrast[mask].mean()).astype("f")


def noise_contrast(images: Array, maps: ScreenMaps, mask: Array) -> float:
    """The usual contrast of the noise and the fine bands in patterns (n, rows, columns), as `Screen.noise` has it."""
    return max(_noise((images - maps.fixed) * maps.weights, mask), 1e-6)


def _noise(images: Array, mask: Array) -> float:
    return float(np.median(filtered(images[:_FEWEST_FOR_PIXELS], mask).std(axis=1)))


def _smoothed(image: Array, mask: Array, sigma_fraction: float) -> Array:
    """The Gaussian mean of the pixels inside a mask, about every pixel."""
    sigma = min(mask.shape) * sigma_fraction
    total, count = (gaussian_filter(values.astype(np.float32), sigma) for values in (image * mask, mask))
    return _filled(total / np.maximum(count, 1e-6), count > 1e-3)


def _filled(image: Array, mask: Array) -> Array:
    """An image in which each pixel outside a mask has the value of the nearest one inside."""
    return image[tuple(distance_transform_edt(~mask, return_distances=False, return_indices=True))]
