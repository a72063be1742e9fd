"""The mask-aware high-pass filter, which also gives less weight to flaws of the screen.

Real bands are a few per cent of the intensity, so one dark corner or a few dead pixels can outweigh them all. Values
are therefore clipped, and wherever the local variance is far above the pattern's usual one, weighted by its inverse.
"""

import numpy as np
from scipy.ndimage import correlate1d

from indexsvc.arrays import Array, ceil_div
from indexsvc.compiled import as_int64, inner_kernel
from indexsvc.compiled.vectors import (
    LANES,
    aligned_zeros,
    larger,
    load,
    magnitude,
    repeat,
    smaller,
    store,
    total,
    zeros,
)

#: A prepared pattern is stored as int16, with this many steps to one standard deviation.
STEPS_PER_DEVIATION = 1000
#: The smallest σ of the filter, in pixels.
MIN_HIGHPASS_PX = 0.5

#: Filtered values are clipped at this many robust standard deviations.
_CLIP_DEVIATIONS = 6
#: With no filter they are clipped only at this many, which keeps them within int16.
_UNFILTERED_CLIP_DEVIATIONS = 30
#: Local variances up to this many times the robust variance keep their full weight.
_USUAL_VARIANCE = 2.5
#: Bands and noise give the blur about this fraction of the variance that the rest of the pattern has.
_BAND_FRACTION = 0.02
#: Below this deviation, relative to the mean intensity, a filtered pattern holds only rounding error.
_MIN_DEVIATION = 1e-5
#: The σ of a Gaussian over its mean magnitude, when magnitudes are clipped at 2σ.
_SIGMA_PER_MAGNITUDE = 1.28
#: A blur computes this many consecutive values at once.
_RUN = 4 * LANES


class HighPass:
    """Subtracts a Gaussian blur from patterns, except for the part of it that bands would explain.

    That part is kept as a Wiener filter would keep it. It widens a pattern's peak in orientation space, which helps the
    search. The blur is a kernel of our own because SciPy's cannot be called from the compiled loop over patterns.

    Args:
        mask: bool (rows, columns), True for the pixels to use.
        sigma_px: The σ of the blur, in pixels. With 0 the patterns are only scaled.
    """

    def __init__(self, mask: Array, sigma_px: float) -> None:
        self._mask = np.array(mask, order="C")
        self._radius = int(3 * sigma_px)
        offsets = np.arange(-self._radius, self._radius + 1)
        taps = np.exp(-0.5 * (offsets / (sigma_px or 1)) ** 2)
        # The blur at each pixel is divided by the weight of the taps that fall inside the mask.
        coverage = correlate1d(mask * 1.0, taps, axis=0, mode="constant")
        coverage = correlate1d(coverage, taps, axis=1, mode="constant")
        self._gain, self._used = aligned_zeros(2, _RUN * (mask.size // _RUN + 2))
        self._gain[: mask.size] = (mask / np.maximum(coverage, 1)).ravel()
        self._used[: mask.size] = mask.ravel()
        self._taps = taps.astype(np.float32)

    def __call__(self, images: Array, usable: Array, out: Array) -> Array:
        """Filter a batch of patterns.

        Args:
            images: float32 (n, rows, columns), zero outside the mask.
            usable: bool (n,), True for the images to filter.
            out: int16 (n, rows, columns), for the result. It is left as it is for an unusable or featureless image.

        Returns:
            float32 (n,): the deviation of each filtered image, in its own unit; or 0 if it was left.
        """
        rows, cols = self._mask.shape
        radius = self._radius
        width = _RUN * ceil_div(cols, _RUN)
        padded = _RUN * (self._mask.size // _RUN + 2)
        sizes = padded, padded, padded, (rows + 1) * (cols + radius) + radius + _RUN, (rows + 2 * radius) * width
        space = tuple(aligned_zeros(size) for size in sizes)
        flat_shape = len(images), self._mask.size
        deviations = np.zeros(len(images), np.float32)
        flat_images, flat_out = images.reshape(flat_shape), out.reshape(flat_shape)
        _filter(flat_images, usable, self._used, cols, self._gain, self._taps, space, flat_out, deviations)
        return deviations


@inner_kernel
def _correlate(source: Array, start: int, step: int, taps: Array, out: Array, to: int) -> None:
    """out[to + i] = Σ taps[t] · source[start + i + t·step], for `_RUN` values of i."""
    a = b = c = d = zeros()
    for t in range(len(taps)):
        at = start + t * step
        a += repeat(taps, t) * load(source, at)
        b += repeat(taps, t) * load(source, at + LANES)
        c += repeat(taps, t) * load(source, at + 2 * LANES)
        d += repeat(taps, t) * load(source, at + 3 * LANES)
    store(out, to, a)
    store(out, to + LANES, b)
    store(out, to + 2 * LANES, c)
    store(out, to + 3 * LANES, d)


@inner_kernel
def _blur(image: Array, rows: int, cols: int, taps: Array, line: Array, across: Array, out: Array) -> None:
    """Blur a flattened image into `out`, which needs `_RUN` spare places.

    `line` takes each row between zeros. `across` takes the blurred rows, each in whole runs, between rows of zeros.
    """
    radius = len(taps) // 2
    width = len(across) // (rows + 2 * radius)
    stride = cols + radius
    for row in range(rows):
        for col in range(cols):
            line[np.uint64(radius + row * stride + col)] = image[np.uint64(row * cols + col)]
    for row in range(rows):
        for col in range(0, width, _RUN):
            _correlate(line, row * stride + col, as_int64(1), taps, across, (radius + row) * width + col)
    for row in range(rows):
        for col in range(0, width, _RUN):
            _correlate(across, row * width + col, width, taps, out, row * cols + col)


@inner_kernel
def _robust_deviation(values: Array, count: int) -> np.float32:
    """The σ of the Gaussian that has the same mean magnitude as `count` values, both being clipped at 2σ."""
    deviation = np.float32(np.inf)
    for _ in range(3):
        first = second = zeros()
        for at in range(0, len(values), 2 * LANES):
            first += smaller(magnitude(load(values, at)), 2 * deviation)
            second += smaller(magnitude(load(values, at + LANES)), 2 * deviation)
        deviation = np.float32(_SIGMA_PER_MAGNITUDE * total(first + second) / count)
    return deviation


@inner_kernel
def _filter(
    images: Array,
    usable: Array,
    used: Array,
    cols: int,
    gain: Array,
    taps: Array,
    space: tuple[Array, ...],
    out: Array,
    deviations: Array,
) -> None:
    """The kernel of `HighPass`, for flattened images. With a single tap it skips every step that needs a blur."""
    image, blurred, squares, line, across = space
    pixels = images.shape[1]
    rows = pixels // cols
    has_blur = len(taps) > 1
    inside = zeros()
    for at in range(0, len(image), LANES):
        inside += load(used, at)
    count = int(total(inside))
    for n in range(len(images)):
        if not usable[n]:
            continue
        for i in range(pixels):
            image[i] = images[n, i]

        # Subtract the blur. Clip first, or the blur of a dead pixel would leave a halo.
        blur_power = zeros()
        if has_blur:
            limit = 2 * _CLIP_DEVIATIONS * _robust_deviation(image, count)
            for at in range(0, len(image), LANES):
                store(image, at, larger(smaller(load(image, at), limit), -limit))
            _blur(image, rows, cols, taps, line, across, blurred)
            for at in range(0, len(image), LANES):
                smooth = load(blurred, at) * load(gain, at)
                store(blurred, at, smooth)
                store(image, at, load(image, at) - smooth)
                blur_power += smooth * smooth
        deviation = _robust_deviation(image, count)
        if not deviation > _MIN_DEVIATION:
            continue
        deviations[n] = deviation

        # Put back as much of the blur as bands would explain. Then scale to a deviation of 1, and clip.
        band_power = _BAND_FRACTION * deviation * deviation * count
        kept = band_power / total(blur_power) if total(blur_power) > band_power else 1.0
        limit = np.float32(_CLIP_DEVIATIONS if has_blur else _UNFILTERED_CLIP_DEVIATIONS)
        for at in range(0, len(image), LANES):
            value = larger(smaller((load(image, at) + load(blurred, at) * kept) * (1 / deviation), limit), -limit)
            store(image, at, value)
            store(squares, at, value * value * (1 / _USUAL_VARIANCE))

        # Give less weight to regions whose variance is above the usual.
        sums = zeros()
        if has_blur:
            _blur(squares, rows, cols, taps, line, across, blurred)
            for at in range(0, len(image), LANES):
                value = load(image, at) / larger(load(blurred, at) * load(gain, at), 1)
                store(image, at, value)
                sums += value

        # Subtract the mean, and round to int16.
        mean = np.float32(total(sums) / count)
        for i in range(pixels):
            out[n, i] = np.int16(np.int32(np.rint((image[i] - mean) * used[i] * np.float32(STEPS_PER_DEVIATION))))
