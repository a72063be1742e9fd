"""The mask-aware high-pass filter, which also plays down flaws of the screen.

Real bands are a few per cent of the intensity, so one dark corner or a few dead pixels can outweigh them all. Values
are therefore clipped, and wherever the local variance is far above the pattern's usual one, weighted by its inverse.
"""

import numpy as np
from scipy.ndimage import correlate1d

from indexsvc.arrays import Array
from indexsvc.compiled import kernel

_F = np.float32
_CLIP = 6  # robust deviations
_USUAL_VARIANCE = 2.5  # Local variances up to this many times the robust one keep their full weight.
_BAND_SHARE = 0.02  # Bands and noise give the blur about this share of the variance of the rest.
_STEPS_PER_DEVIATION = 1000


class HighPass:
    """Subtracts a Gaussian blur of `sigma_px`, all but the part of it that bands would explain, as a Wiener filter
    does.

    That part widens a pattern's peak in orientation space, which helps the search. With 0 it only scales.
    """

    def __init__(self, mask: Array, sigma_px: float) -> None:
        self._mask, self._radius = np.array(mask, order="C"), int(3 * sigma_px)
        taps = np.exp(-0.5 * (np.arange(-self._radius, self._radius + 1) / (sigma_px or 1)) ** 2)
        coverage = correlate1d(correlate1d(mask * 1.0, taps, 0, mode="constant"), taps, 1, mode="constant")
        self._gain = (mask / np.maximum(coverage, 1)).astype(np.float32).reshape(-1)
        self._taps = np.pad(taps, (0, -len(taps) % 4)).astype(np.float32)

    def __call__(self, images: Array, usable: Array, out: Array) -> None:
        """Filter the usable float32 images, which are zero outside the mask and are overwritten, into int16 `out`."""
        _filter(images, usable, self._mask, self._gain, self._taps, self._radius, out)


@kernel
def _correlate(source: Array, taps: Array, stride: int, out: Array) -> None:
    """out[i] = Σ taps[t] · source[i + t·stride], four taps at a time to spare the stores."""
    out[:] = 0
    for t in range(0, len(taps), 4):
        a, b, c, d = (
            source[t * stride :],
            source[(t + 1) * stride :],
            source[(t + 2) * stride :],
            source[(t + 3) * stride :],
        )
        wa, wb, wc, wd = taps[t], taps[t + 1], taps[t + 2], taps[t + 3]
        for i in range(len(out)):
            out[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]


@kernel
def _blur(image: Array, cols: int, taps: Array, radius: int, padded: Array, across: Array, out: Array) -> None:
    """With zeros between and around the rows in `padded`, each pass is one long loop."""
    rows, stride = len(image) // cols, cols + radius
    start = radius * stride + radius
    for row in range(rows):
        for col in range(cols):
            padded[np.uint64(start + row * stride + col)] = image[np.uint64(row * cols + col)]
    _correlate(padded, taps, stride, across[: rows * stride + len(taps)])
    result = across[len(across) // 2 :][: rows * stride]
    _correlate(across, taps, 1, result)
    for row in range(rows):
        for col in range(cols):
            out[np.uint64(row * cols + col)] = result[np.uint64(row * stride + col)]


@kernel
def _robust_deviation(values: Array, count: int) -> np.float32:
    """The σ of the Gaussian that has the same mean magnitude, both being clipped at 2σ."""
    deviation = _F(np.inf)
    for _ in range(3):
        total, limit = 0.0, _F(2) * deviation
        for i in range(len(values)):
            total += float(abs(values[i]) if abs(values[i]) < limit else limit)
        deviation = _F(1.28 * total / count)
    return deviation


@kernel
def _filter(images: Array, usable: Array, mask: Array, gain: Array, taps: Array, radius: int, out: Array) -> None:
    rows, cols = mask.shape
    pixels, count, used = rows * cols, int(np.count_nonzero(mask)), mask.reshape(-1)
    padded = np.zeros((rows + len(taps)) * (cols + radius) + len(taps), np.float32)
    across = np.empty(2 * len(padded), np.float32)
    blurred, squares = np.empty(pixels, np.float32), np.empty(pixels, np.float32)
    for n in range(len(images)):
        if not usable[n]:
            continue
        image, query = images[n].reshape(-1), out[n].reshape(-1)
        smooth = 0.0
        if radius:
            limit = _F(2 * _CLIP) * _robust_deviation(image, count)  # or a dead pixel's blur would leave a halo
            for i in range(pixels):
                image[i] = limit if image[i] > limit else -limit if image[i] < -limit else image[i]
            _blur(image, cols, taps, radius, padded, across, blurred)
            for i in range(pixels):
                blurred[i] *= gain[i]
                image[i] -= blurred[i]
                smooth += blurred[i] * blurred[i]
        deviation = _robust_deviation(image, count)
        if not deviation > 1e-5:  # Only rounding is left.
            continue
        if radius:
            expected = _F(_BAND_SHARE) * deviation * deviation * _F(count)
            kept = _F(expected / smooth if smooth > expected else 1.0)
            for i in range(pixels):
                image[i] += kept * blurred[i]
        inverse, limit = _F(1) / deviation, _F(_CLIP if radius else 30)
        for i in range(pixels):
            value = image[i] * inverse
            image[i] = limit if value > limit else -limit if value < -limit else value
            squares[i] = image[i] * image[i] / _F(_USUAL_VARIANCE)
        if radius:
            _blur(squares, cols, taps, radius, padded, across, blurred)
            for i in range(pixels):
                excess = blurred[i] * gain[i]
                image[i] /= excess if excess > _F(1) else _F(1)
        total = 0.0
        for i in range(pixels):
            total += image[i]
        mean = _F(total / count if radius else 0)
        for i in range(pixels):
            query[i] = np.int16(np.rint((image[i] - mean) * _F(_STEPS_PER_DEVIATION))) if used[i] else 0
