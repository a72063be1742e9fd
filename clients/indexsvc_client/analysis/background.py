"""The smooth backgrounds of a real camera, and mean similarity against them.

The paper's mean similarity (equation 3) is one dot product: that of a unit pattern with the mean unit raw entry. Its
dictionary had the camera's background simulated in. Here the mean entry is given the scan's own background instead: the
static one if it is known, times a smooth polynomial that is fitted to the median of the whole scan. A polynomial cannot
take up the bands of a scan with few grains.

Each pattern is kept as its 25 coordinates in that family of backgrounds, so the fit needs no second pass over the scan
and does not depend on the order in which points arrive.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from indexsvc.arrays import Array, Shape, spans, spread_sample, unit
from indexsvc.compiled import kernel

_DEGREE = 4  # `_divide_out` spells out its five terms
_DARK = 0.3  # Where the background is below this share of its mean, dividing by it would only amplify noise.


@dataclass(frozen=True, eq=False)
class Screen:
    """What preparation needs to know: the pixels to use, and the dictionary's mean pattern if there is one."""

    mask: Array
    mean_pattern: Array | float = 1.0

    @property
    def shape(self) -> Shape:
        return self.mask.shape[0], self.mask.shape[1]


class BackgroundModel:
    """The family of backgrounds that a pattern is compared with."""

    terms = (_DEGREE + 1) ** 2

    def __init__(self, screen: Screen, static: Array | None) -> None:
        self._static = static is not None
        self._reference = np.array(screen.mask * (screen.mean_pattern if static is None else static), dtype=np.float32)
        self._down, self._across = (
            np.ascontiguousarray(legvander(np.linspace(-1, 1, size), _DEGREE).T, dtype=np.float32)
            for size in screen.shape
        )
        family = np.einsum("ar,bc,rc->abrc", self._down, self._across, self._reference, dtype=float).reshape(
            self.terms, -1
        )
        gram = np.einsum("ai,bi->ab", family, family)
        # In orthonormal coordinates, the first of which is the reference itself
        self._whiten = np.linalg.inv(np.linalg.cholesky(gram + 1e-10 * gram[0, 0] * np.eye(self.terms)))

    def divide_out(self, images: Array, dynamic: bool) -> Array:
        """Turn each float32 image into image / background − 1, in place, and return its coordinates (n, terms).

        The images must have a mean of 1 inside the mask and be zero outside. The background is the best fit from the
        family if `dynamic`, and otherwise the best multiple of the reference. With neither that nor a static background
        it is only subtracted, which is the paper's projection.
        """
        moments = np.empty((len(images), self.terms), np.float32)
        terms = self.terms if dynamic else 1
        _divide_out(
            images, self._reference, self._down, self._across, self._whiten, terms, dynamic or self._static, moments
        )
        return moments


def typical_background(moments: Array, among: Array) -> Array:
    """The unit coordinates of the median background of the points `among`; the reference's if there are none."""
    usable = np.flatnonzero(among & np.isfinite(moments[:, 0]))
    if not len(usable):
        return np.eye(moments.shape[1])[0]
    return unit(np.median(moments[usable[spread_sample(len(usable), 20_000)]], axis=0).astype(float))


def background_similarity(moments: Array, typical: Array, ceiling: float) -> tuple[Array, Array]:
    """Each pattern's mean similarity, and the share of its departure from the background that is smooth.

    `ceiling` is the length of the dictionary's mean pattern: the similarity of a pattern that is pure background.
    """
    similarity, share = np.empty(len(moments), np.float32), np.empty(len(moments), np.float32)
    for span in spans(len(moments), 1 << 14):
        block = moments[span].astype(float)
        cosine = (block * typical).sum(axis=1)
        similarity[span] = ceiling * cosine
        share[span] = np.clip((np.square(block).sum(axis=1) - cosine**2) / np.maximum(1 - cosine**2, 1e-12), 0, 1)
    return similarity, share


def static_suits(images: Array, static: Array, mask: Array) -> bool:
    """Whether binned images (n, rows, columns) still carry a static background, rather than having had it removed."""
    inside = images[:, mask]
    inside = inside[np.isfinite(inside).all(axis=1) & (inside.max(axis=1) > inside.min(axis=1))].astype(float)
    if not len(inside):
        return True
    if inside.min() < 0 and inside.mean() < 2 * inside.std():
        return False
    mean, profile = unit(inside).mean(axis=0), static[mask].astype(float)
    # The slope of the patterns against the background is 1 if they carry it, and 0 if they do not.
    contrast = profile / profile.mean() - 1
    return bool((mean / mean.mean() - 1) @ contrast >= 0.4 * (contrast @ contrast) - 1e-3 * len(mean))


@kernel
def _divide_out(
    images: Array, reference: Array, down: Array, across: Array, whiten: Array, terms: int, divide: bool, moments: Array
) -> None:
    order, (rows, cols) = len(down), reference.shape
    # Rows padded to whole vectors spare the short inner loops their remainders.
    width = (cols + 31) // 32 * 32
    lines, line = np.zeros((order, width), np.float32), np.zeros(width, np.float32)
    sums, weights = np.empty(order * order), np.empty(order * order)
    smooth = np.empty(rows * cols + width, np.float32)
    profile, dark = reference.reshape(-1), np.float32(_DARK)
    for n in range(len(images)):
        image = images[n].reshape(-1)
        square = 0.0
        for i in range(len(image)):
            square += np.float64(image[i]) * image[i]
            smooth[i] = image[i] * profile[i]
        smooth[len(image) :] = 0
        for a in range(order):
            line[:] = 0
            for row in range(rows):
                weight, source = down[a, row], smooth[row * cols :]
                for col in range(width):
                    line[col] += weight * source[col]
            for b in range(order):
                total = 0.0
                for col in range(cols):
                    total += np.float64(line[col]) * across[b, col]
                sums[a * order + b] = total

        weights[:] = 0
        for term in range(len(sums)):
            total = 0.0
            for other in range(term + 1):
                total += whiten[term, other] * sums[other]
            moments[n, term] = total / np.sqrt(square)
            for other in range(term + 1 if term < terms else 0):
                weights[other] += whiten[term, other] * total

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
        for i in range(len(image)):
            background = smooth[i] * profile[i]
            image[i] = (image[i] - background) / (
                (background if background > dark else dark) if divide else np.float32(1)
            )
