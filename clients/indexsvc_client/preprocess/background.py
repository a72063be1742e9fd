"""The smooth backgrounds of a real camera: removing them, and measuring mean similarity against them.

The paper's mean similarity (equation 3) is one dot product: that of a unit pattern with the mean unit raw entry. Its
dictionary had the camera's background simulated in. Here the mean entry is given the scan's own background instead: the
static one if it is known, times a smooth polynomial that is fitted to the median of the whole scan. A polynomial cannot
absorb the bands that remain in the median of a scan with few grains.

Each pattern is kept as its 25 coordinates in that family of backgrounds, which are called its moments. The fit thus
needs no second pass over the scan, and does not depend on the order in which points arrive.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from indexsvc.arrays import Array, Shape, ceil_div, unit
from indexsvc.compiled import inner_kernel
from indexsvc.compiled.vectors import LANES, aligned_zeros, load, repeat, store, total, zeros
from indexsvc_client.camera import ScreenMaps

#: The polynomial's degree along each axis. `_divide_out` spells out its five terms, so the two must change together.
_DEGREE = 4
#: The least divisor, as a fraction of the mean intensity. Dividing by a darker background would only amplify noise.
_MIN_DIVISOR = 0.3
#: Added to the Gram matrix's diagonal, relative to its first element, so that it can be factorised for any mask.
_RIDGE = 1e-10
#: Patterns carry a static background if their slope against it is at least this. It is 1 if they do, and 0 if not.
_MIN_SLOPE = 0.4
#: The slack in that test, in squared contrast for each pixel. It lets a nearly flat background pass.
_SLOPE_SLACK = 1e-3
#: A pattern with negative values, and a mean below this many standard deviations, was corrected to lie around zero.
ZERO_MEAN_DEVIATIONS = 2


@dataclass(frozen=True, eq=False)
class MatchedPixels:
    """What preparation needs to know of a dictionary.

    Attributes:
        mask: bool (rows, columns), True for the pixels to use.
        mean_pattern: The dictionary's mean pattern (rows, columns), or 1 if there is no dictionary.
    """

    mask: Array
    mean_pattern: Array | float = 1.0

    @property
    def shape(self) -> Shape:
        """The mask's (rows, columns)."""
        return self.mask.shape[0], self.mask.shape[1]


class BackgroundModel:
    """The family of backgrounds that a pattern is compared with: a reference image times a 2D Legendre polynomial.

    Args:
        pixels: The mask, and the mean pattern that is the reference if there is no static background.
        static: The static background from `binned_background`, or None.

    Attributes:
        terms: The number of polynomial terms, and so of a pattern's moments.
    """

    terms = (_DEGREE + 1) ** 2

    def __init__(self, pixels: MatchedPixels, static: Array | None) -> None:
        self._has_static = static is not None
        reference = pixels.mean_pattern if static is None else static
        self._reference = np.array(pixels.mask * reference, dtype=np.float32)
        rows, cols = pixels.shape
        self._down = _legendre_basis(rows)
        self._across = _legendre_basis(cols)
        family = np.einsum("ar,bc,rc->abrc", self._down, self._across, self._reference, dtype=float)
        family = family.reshape(self.terms, -1)
        gram = np.einsum("ai,bi->ab", family, family)
        # This matrix gives orthonormal coordinates, the first of which is along the reference itself.
        self._whiten = np.linalg.inv(np.linalg.cholesky(gram + _RIDGE * gram[0, 0] * np.eye(self.terms)))

    def divide_out(self, images: Array, dynamic: bool, screen: ScreenMaps) -> Array:
        """Replace each image with image / background − 1, in place.

        With neither a dynamic nor a static background, the background is only subtracted. That is the paper's
        projection.

        Args:
            images: float32 (n, rows, columns), with a mean of 1 inside the mask and zero outside.
            dynamic: Whether the background is the best fit from the whole family. If not, it is the best multiple of
                the reference.
            screen: Its fixed pattern is then subtracted, and its weights are applied.

        Returns:
            The moments, float32 (n, terms): the coordinates in the family of each image, scaled to unit length.
        """
        moments = np.empty((len(images), self.terms), np.float32)
        terms = self.terms if dynamic else 1
        divide = dynamic or self._has_static
        basis = self._reference, self._down, self._across, self._whiten
        width = LANES * ceil_div(self._reference.shape[1], LANES)
        room = aligned_zeros(self._reference.size + width), aligned_zeros(_DEGREE + 1, width), np.empty((2, self.terms))
        _divide_out(images, basis, terms, divide, screen.fixed.ravel(), screen.weights.ravel(), room, moments)
        return moments


def carries_background(images: Array, static: Array, mask: Array) -> bool:
    """Whether binned images (n, rows, columns) still carry a static background, rather than having had it removed.

    The answer is True if every image is blank or not finite.
    """
    inside = images[:, mask]
    usable = np.isfinite(inside).all(axis=1) & (inside.max(axis=1) > inside.min(axis=1))
    inside = inside[usable].astype(float)
    if not len(inside):
        return True
    if inside.min() < 0 and inside.mean() < ZERO_MEAN_DEVIATIONS * inside.std():
        return False
    mean_image = unit(inside).mean(axis=0)
    image_contrast = mean_image / mean_image.mean() - 1
    profile = static[mask].astype(float)
    static_contrast = profile / profile.mean() - 1
    least = _MIN_SLOPE * (static_contrast @ static_contrast) - _SLOPE_SLACK * len(mean_image)
    return bool(image_contrast @ static_contrast >= least)


def _legendre_basis(size: int) -> Array:
    """The Legendre polynomials along one side of a pattern, as float32 (degree + 1, size)."""
    return np.ascontiguousarray(legvander(np.linspace(-1, 1, size), _DEGREE).T, dtype=np.float32)


@inner_kernel
def _divide_out(
    images: Array,
    basis: tuple[Array, Array, Array, Array],
    terms: int,
    divide: bool,
    fixed: Array,
    pixel_weights: Array,
    room: tuple[Array, Array, Array],
    moments: Array,
) -> None:
    """The kernel of `BackgroundModel.divide_out`. Only the first `terms` coordinates go into the background.

    A row is taken in whole vectors. What they read beyond its end is not used, and what they write is written over.
    """
    reference, down, across, whiten = basis
    smooth, lines, coordinates = room
    sums, weights = coordinates[0], coordinates[1]
    order = len(down)
    rows, cols = reference.shape
    profile = reference.reshape(-1)
    first, second, third, fourth, fifth = lines[0], lines[1], lines[2], lines[3], lines[4]
    by_row = down.reshape(-1)
    min_divisor = np.float32(_MIN_DIVISOR)
    for n in range(len(images)):
        image = images[n].reshape(-1)

        # Take the dot product of the image with each member of the family, down the rows and then across.
        square = 0.0
        whole = len(image) // LANES * LANES
        for start in range(0, whole, 64 * LANES):
            squares = zeros()
            for at in range(start, min(start + 64 * LANES, whole), LANES):
                squares += load(image, at) * load(image, at)
                store(smooth, at, load(image, at) * load(profile, at))
            square += total(squares)
        for at in range(whole, len(image)):
            square += np.float64(image[at]) * image[at]
            smooth[at] = image[at] * profile[at]
        for col in range(0, cols, LANES):
            a = b = c = d = e = zeros()
            for row in range(rows):
                value = load(smooth, row * cols + col)
                a += value * repeat(by_row, row)
                b += value * repeat(by_row, rows + row)
                c += value * repeat(by_row, 2 * rows + row)
                d += value * repeat(by_row, 3 * rows + row)
                e += value * repeat(by_row, 4 * rows + row)
            for line, value in ((first, a), (second, b), (third, c), (fourth, d), (fifth, e)):
                store(line, col, value)
        for i in range(order):
            for j in range(order):
                product = 0.0
                for col in range(cols):
                    product += np.float64(lines[i, col]) * across[j, col]
                sums[i * order + j] = product

        # Convert those to orthonormal coordinates, and back to the weights of the polynomial that fits best.
        for term in range(len(sums)):
            weights[term] = 0
        for term in range(len(sums)):
            product = 0.0
            for other in range(term + 1):
                product += whiten[term, other] * sums[other]
            moments[n, term] = product / np.sqrt(square)
            for other in range(term + 1 if term < terms else 0):
                weights[other] += whiten[term, other] * product

        # Evaluate that polynomial at every pixel, across and then down.
        for i in range(order):
            for col in range(cols):
                lines[i, col] = 0
            for j in range(order):
                weight = np.float32(weights[i * order + j])
                for col in range(cols):
                    lines[i, col] += weight * across[j, col]
        for col in range(len(first) - LANES, -1, -LANES):
            a, b, c, d, e = load(first, col), load(second, col), load(third, col), load(fourth, col), load(fifth, col)
            for row in range(rows):
                value = a * repeat(by_row, row) + b * repeat(by_row, rows + row) + c * repeat(by_row, 2 * rows + row)
                value = value + d * repeat(by_row, 3 * rows + row) + e * repeat(by_row, 4 * rows + row)
                store(smooth, row * cols + col, value)

        # Remove the background, which is the polynomial times the reference.
        for at in range(len(image)):
            background = smooth[at] * profile[at]
            clamped = background if background > min_divisor else min_divisor
            divisor = clamped if divide else np.float32(1)
            image[at] = ((image[at] - background) / divisor - fixed[at]) * pixel_weights[at]
