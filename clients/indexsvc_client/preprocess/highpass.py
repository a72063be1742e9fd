"""The mask-aware high-pass filter, which also gives less weight to flaws of the screen.

Real bands are a few per cent of the intensity, so one dark corner or a few dead pixels can outweigh them all. Values
are therefore clipped, and wherever the local variance is far above the pattern's usual one, weighted by its inverse.
"""

import functools

import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc.compiled import inner_kernel
from indexsvc.compiled.vectors import (
    LANES,
    aligned_zeros,
    larger,
    load,
    magnitude,
    smaller,
    store,
    store_rounded,
    total,
    where,
    zeros,
)
from indexsvc_client.preprocess.blur import Blur, Room, blur_image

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


class HighPass:
    """Subtracts a Gaussian blur from patterns, except for the part of it that bands would explain.

    That part is kept as a Wiener filter would keep it. It widens a pattern's peak in orientation space, which helps the
    search.

    Args:
        mask: bool (rows, columns), True for the pixels to use.
        sigma_px: The σ of the blur, in pixels. With 0 the patterns are only scaled.
    """

    def __init__(self, mask: Array, sigma_px: float) -> None:
        self._blur, self._used, self._gain = _masked_blur(np.asarray(mask, bool).tobytes(), mask.shape, sigma_px)

    def __call__(self, images: Array, usable: Array, out: Array) -> Array:
        """Filter a batch of patterns.

        Args:
            images: float32 (n, rows, columns), zero outside the mask.
            usable: bool (n,), True for the images to filter.
            out: int16 (n, rows, columns), for the result. It is left as it is for an unusable or featureless image.

        Returns:
            float32 (n,): the deviation of each filtered image, in its own unit; or 0 if it was left.
        """
        space = *aligned_zeros(3, len(self._used)), aligned_zeros(self._blur.width, dtype=np.int16)
        deviations = np.zeros(len(images), np.float32)
        _filter(images, usable, self._used, self._gain, self._blur, self._blur.room(), space, out, deviations)
        return deviations


def highpassed(images: Array, mask: Array, sigma_px: float) -> Array:
    """The pixels in a mask, as float32 (..., pixels), of images (..., rows, columns) less their blur and their mean.

    Unlike `HighPass` it is linear, so a fit can apply it to simulations and to their slopes.
    """
    blur, used, gain = _masked_blur(mask.tobytes(), mask.shape, sigma_px)
    stack = np.ascontiguousarray(images, np.float32).reshape(-1, *mask.shape)
    edges = np.flatnonzero(np.diff(used, prepend=0, append=0)).reshape(-1, 2)
    out = np.empty((len(stack), int(mask.sum())), np.float32)
    _subtract_blur(stack, used, gain, blur, blur.room(), aligned_zeros(2, len(used)), edges, out)
    return out.reshape(*images.shape[:-2], out.shape[1])


@functools.lru_cache(8)
def _masked_blur(mask_bytes: bytes, shape: Shape, sigma_px: float) -> tuple[Blur, Array, Array]:
    """A blur, the padded mask, and the inverse of the weight that the blur gives to the mask at each of its pixels."""
    blur = Blur.of(shape, sigma_px)
    used = blur.padded(np.frombuffer(mask_bytes, bool).reshape(shape))
    gain = aligned_zeros(len(used))
    blur_image(blur, used, blur.room(), gain)
    gain[:] = used / np.maximum(gain, 1e-30)
    return blur, used, gain


@inner_kernel
def _whole_rows(rows: int, cols: int, width: int) -> int:
    """How many rows of an image can be taken in whole vectors, up to a `width`, without passing its end."""
    return max(rows * cols - width, -1) // cols + 1


@inner_kernel
def _take_image(source: Array, width: int, used: Array, image: Array) -> None:
    """Copy the used pixels of an image (rows, columns) into a padded one."""
    rows, cols = source.shape
    flat = source.reshape(-1)
    whole_rows = _whole_rows(rows, cols, width)
    for row in range(whole_rows):
        for col in range(0, width, LANES):
            at = row * width + col
            store(image, at, where(load(used, at) > 0, load(flat, row * cols + col), 0))
    for row in range(whole_rows, rows):
        for col in range(cols):
            image[row * width + col] = source[row, col] if used[row * width + col] else 0


@inner_kernel
def _subtract_blur(
    images: Array, used: Array, gain: Array, blur: Blur, room: Room, space: Array, edges: Array, out: Array
) -> None:
    """The kernel of `highpassed`. `edges` (runs, 2) are where each run of used pixels starts and stops."""
    image, blurred = space[0], space[1]
    for n in range(len(images)):
        _take_image(images[n], blur.levels[0, 2], used, image)
        blur_image(blur, image, room, blurred)
        sums = zeros()
        for at in range(0, len(image), LANES):
            detail = load(image, at) - load(blurred, at) * load(gain, at)
            store(blurred, at, detail)
            sums += detail
        mean = np.float32(total(sums) / out.shape[1])
        to = 0
        for run in range(len(edges)):
            source, target = blurred[edges[run, 0] : edges[run, 1]], out[n, to:]
            for at in range(len(source)):
                target[at] = source[at] - mean
            to += len(source)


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
    gain: Array,
    blur: Blur,
    room: Room,
    space: tuple[Array, ...],
    out: Array,
    deviations: Array,
) -> None:
    """The kernel of `HighPass`. With a single tap it skips every step that needs a blur."""
    image, blurred, squares, words = space
    rows, cols = images.shape[1:]
    width = blur.levels[0, 2]
    whole_rows = _whole_rows(rows, cols, width)
    has_blur = len(blur.taps) > 1
    inside = zeros()
    for at in range(0, len(image), LANES):
        inside += load(used, at)
    count = int(total(inside))
    for n in range(len(images)):
        if not usable[n]:
            continue
        _take_image(images[n], width, used, image)

        # Subtract the blur. Clip first, or the blur of a dead pixel would leave a halo.
        blur_power = zeros()
        if has_blur:
            limit = 2 * _CLIP_DEVIATIONS * _robust_deviation(image, count)
            for at in range(0, len(image), LANES):
                store(image, at, larger(smaller(load(image, at), limit), -limit))
            blur_image(blur, image, room, blurred)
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
            blur_image(blur, squares, room, blurred)
            for at in range(0, len(image), LANES):
                value = load(image, at) / larger(load(blurred, at) * load(gain, at), 1)
                store(image, at, value)
                sums += value

        # Subtract the mean, and round to int16.
        mean = np.float32(total(sums) / count)
        target = out[n].reshape(-1)
        for row in range(rows):
            for col in range(0, width, LANES):
                at = row * width + col
                value = (load(image, at) - mean) * load(used, at) * STEPS_PER_DEVIATION
                if row < whole_rows:  # What passes the end of a row is written over by the next.
                    store_rounded(target, row * cols + col, value)
                else:
                    store_rounded(words, col, value)
            for col in range(0 if row < whole_rows else cols):
                target[row * cols + col] = words[col]
