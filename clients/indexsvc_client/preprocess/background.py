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

from indexsvc.arrays import Array, Shape, unit
from indexsvc.compiled import kernel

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

    def divide_out(self, images: Array, dynamic: bool) -> Array:
        """Replace each image with image / background − 1, in place.

        With neither a dynamic nor a static background, the background is only subtracted. That is the paper's
        projection.

        Args:
            images: float32 (n, rows, columns), with a mean of 1 inside the mask and zero outside.
            dynamic: Whether the background is the best fit from the whole family. If not, it is the best multiple of
                the reference.

        Returns:
            The moments, float32 (n, terms): the coordinates in the family of each image, scaled to unit length.
        """
        moments = np.empty((len(images), self.terms), np.float32)
        terms = self.terms if dynamic else 1
        divide = dynamic or self._has_static
        _divide_out(images, self._reference, self._down, self._across, self._whiten, terms, divide, moments)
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


@kernel
def _divide_out(
    images: Array, reference: Array, down: Array, across: Array, whiten: Array, terms: int, divide: bool, moments: Array
) -> None:
    """The kernel of `BackgroundModel.divide_out`. Only the first `terms` coordinates go into the background."""
    order = len(down)
    rows, cols = reference.shape
    # Rows are padded to whole SIMD vectors, so that the short inner loops have no remainder.
    width = (cols + 31) // 32 * 32
    lines = np.zeros((order, width), np.float32)
    line = np.zeros(width, np.float32)
    sums = np.empty(order * order)
    weights = np.empty(order * order)
    smooth = np.empty(rows * cols + width, np.float32)
    profile = reference.reshape(-1)
    min_divisor = np.float32(_MIN_DIVISOR)
    for n in range(len(images)):
        image = images[n].reshape(-1)

        # Take the dot product of the image with each member of the family, down the rows and then across.
        square = 0.0
        for i in range(len(image)):
            square += np.float64(image[i]) * image[i]
            smooth[i] = image[i] * profile[i]
        smooth[len(image) :] = 0
        for a in range(order):
            line[:] = 0
            for row in range(rows):
                weight = down[a, row]
                source = smooth[row * cols :]
                for col in range(width):
                    line[col] += weight * source[col]
            for b in range(order):
                total = 0.0
                for col in range(cols):
                    total += np.float64(line[col]) * across[b, col]
                sums[a * order + b] = total

        # Convert those to orthonormal coordinates, and back to the weights of the polynomial that fits best.
        weights[:] = 0
        for term in range(len(sums)):
            total = 0.0
            for other in range(term + 1):
                total += whiten[term, other] * sums[other]
            moments[n, term] = total / np.sqrt(square)
            for other in range(term + 1 if term < terms else 0):
                weights[other] += whiten[term, other] * total

        # Evaluate that polynomial at every pixel, across and then down.
        lines[:] = 0
        for a in range(order):
            for b in range(order):
                for col in range(cols):
                    lines[a, col] += np.float32(weights[a * order + b]) * across[b, col]
        first, second, third, fourth, fifth = lines[0], lines[1], lines[2], lines[3], lines[4]
        for row in range(rows):
            target = smooth[row * cols :]
            wa, wb, wc, wd, we = down[0, row], down[1, row], down[2, row], down[3, row], down[4, row]
            for col in range(width):
                target[col] = wa * first[col] + wb * second[col] + wc * third[col] + wd * fourth[col] + we * fifth[col]

        # Remove the background, which is the polynomial times the reference.
        for i in range(len(image)):
            background = smooth[i] * profile[i]
            clamped = background if background > min_divisor else min_divisor
            divisor = clamped if divide else np.float32(1)
            image[i] = (image[i] - background) / divisor
