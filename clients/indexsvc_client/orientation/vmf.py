"""The symmetry-aware von Mises-Fisher mixture, fitted by expectation-maximisation (Chen et al. 2015, equations 6 to 8).

The density has one component at ±s·μ for each symmetry operation s, all with the concentration κ. SciPy's
`vonmises_fisher.fit` has one component, no weights, and takes one sample set at a time, so it cannot serve here.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, shape_text
from indexsvc.compiled import for_spans, kernel
from indexsvc.crystal import to_fundamental_zone
from indexsvc.crystal.kernels import difference, product, row_of
from indexsvc.errors import InputError

#: The concentration of samples that coincide, for which the true estimate is infinite.
MAX_KAPPA = 1e12
#: The most steps of expectation-maximisation.
_ITERATIONS = 100
#: The fit has converged when a step moves the mean's components by less than this in all, and κ by this fraction.
_MEAN_TOLERANCE = 1e-9
_KAPPA_TOLERANCE = 1e-6
#: A component is skipped if its density is this far below the nearest one's, in natural logarithms.
_NEGLIGIBLE_LOG = 40
#: Above this mean resultant length, κ comes from the asymptotic series.
_SERIES_LENGTH = 0.99
#: How far the length of a caller's quaternion may be from 1.
_UNIT_TOLERANCE = 1e-3


def fit_vmf(samples: ArrayLike, symmetry: ArrayLike, weights: ArrayLike | None = None) -> tuple[Array, Array]:
    """The mean orientation and the concentration of each of n sets of orientations, allowing for crystal symmetry.

    This is the estimator of Chen et al. (2015), "A Dictionary Approach to EBSD Indexing", equations 6 to 8. The unit
    quaternions x of a set are taken to come from a von Mises-Fisher (VMF) mixture, which has a component at both signs
    of each of the m symmetric equivalents sμ of the mean μ:

        f(x) = 1/(2m) · Σ c(κ) · exp(±κ (sμ)ᵀx),    where c(κ) = κ / (4π² I₁(κ))

    I₁ is a modified Bessel function. μ and κ are fitted by expectation-maximisation, starting from the sample with the
    largest weight. Any symmetric equivalent of a sample, of either sign, therefore gives the same fit.

    Args:
        samples: Unit quaternions (w, x, y, z) of shape (n, k, 4): k orientations of one phase in each set. For a
            single set (k, 4), give `samples[None]`.
        symmetry: The rotations of the crystal's point group, as unit quaternions (m, 4), such as `Phase.symmetry`.
        weights: The samples' weights (n, k), finite and not negative. The default weights them equally. A weight of 0
            leaves a sample out, so use it where a search gave an ID of −1 or an entry of another phase. Use it too for
            a match that is far from the best one: every sample pulls the mean, even one of another grain.

    Returns:
        The means μ, as float64 quaternions (n, 4) in the fundamental zone, and the concentrations κ, as float64 (n,).
        The density falls to 1/e at a rotation of about √(8/κ) radians from the mean. κ thus tells how widely the
        samples scatter, and not the error of their mean. It is at most 10¹², which samples that coincide give, as a
        single one does. Both are NaN for a set whose weights are all 0.

    Raises:
        InputError: An argument is not an array of numbers of its shape, a weight is negative or not finite, or a
            symmetry operation or a sample that has weight is not a unit quaternion.

    Example:
        >>> from indexsvc.crystal import misorientation_deg
        >>> from indexsvc_client import embed, fit_vmf, open_scan, prepare_patterns
        >>> with open_scan("scan.h5") as scan, embed("nickel") as searcher:
        ...     queries = prepare_patterns(scan.read(0, 9), searcher.description, scan.metadata.static_background)
        ...     hits = searcher.search(queries, k=10)
        ...     neighbours = searcher.orientations[hits.ids]
        ...     nickel = searcher.description.phases[0]
        >>> near = misorientation_deg(neighbours, neighbours[:, :1], nickel.symmetry) < 5
        >>> means, kappa = fit_vmf(neighbours, nickel.symmetry, weights=near & (hits.ids >= 0))
        >>> means.shape, kappa.shape
        ((9, 4), (9,))
    """
    samples = _real_array(samples, "`samples` must be an array of quaternions, of shape n×k×4")
    if samples.ndim != 3 or samples.shape[2] != 4 or samples.shape[1] == 0:
        raise InputError(f"`samples` must have the shape n×k×4, with k at least 1, not {_shape_of(samples)}.")

    symmetry = _real_array(symmetry, "`symmetry` must be an array of quaternions, such as `Phase.symmetry`")
    if symmetry.ndim != 2 or symmetry.shape[1] != 4 or len(symmetry) == 0:
        raise InputError(f"`symmetry` must have the shape m×4, as `Phase.symmetry` does, not {_shape_of(symmetry)}.")
    if not _is_unit(symmetry).all():
        raise InputError("`symmetry` must hold unit quaternions, as `Phase.symmetry` does.")

    if weights is None:
        weights = np.ones(samples.shape[:2])
    weights = _real_array(weights, "`weights` must be an array of numbers, of shape n×k")
    if weights.shape != samples.shape[:2]:
        raise InputError(
            f"`weights` must have the shape {shape_text(samples.shape[:2])}, one for each sample, "
            f"not {_shape_of(weights)}."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("`weights` must be finite and not negative.")
    if not _is_unit(samples)[weights > 0].all():
        raise InputError("`samples` must hold unit quaternions. To leave one out, give it a weight of 0.")
    return fit_mixture(samples, symmetry, weights)


def fit_mixture(samples: Array, symmetry: Array, weights: Array) -> tuple[Array, Array]:
    """`fit_vmf` for arrays that are known to be valid, without the cost of checking them."""
    samples = np.ascontiguousarray(samples, dtype=np.float64)
    weights = np.ascontiguousarray(weights, dtype=np.float64)
    operations = np.ascontiguousarray(symmetry.T, dtype=np.float64)
    means = np.empty((len(samples), 4))
    kappas = np.empty(len(samples))

    def fit(span: slice) -> None:
        _fit(samples[span], weights[span], operations, means[span], kappas[span])

    for_spans(fit, len(samples), 2048, 256)
    return to_fundamental_zone(means, symmetry), kappas


def spread_deg(kappa: Array) -> Array:
    """The rotation angle, in degrees, at which a density of concentration κ has fallen to 1/e.

    It is twice the paper's arccos(1 − 1/κ), which is an angle between quaternions. It measures how widely the
    neighbours scatter, and not the error of their mean.
    """
    positive_kappa = np.maximum(np.asarray(kappa, dtype=float), 1e-12)
    cosine = np.clip(1 - 1 / positive_kappa, 0, 1)
    return np.degrees(2 * np.arccos(cosine))


def _real_array(values: ArrayLike, requirement: str) -> Array:
    """A caller's values as float64. If they are not real numbers, the `InputError` states `requirement`."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{requirement}. Its rows must be numbers, and all of one length.") from None
    if array.dtype.kind not in "buif":
        raise InputError(f"{requirement}. This {type(values).__name__} does not hold real numbers.")
    return array.astype(np.float64, copy=False)


def _shape_of(array: Array) -> str:
    return shape_text(array.shape) if array.ndim else "a single number"


def _is_unit(quaternions: Array) -> Array:
    lengths = np.sqrt(np.einsum("...i,...i->...", quaternions, quaternions))
    return np.abs(lengths - 1) <= _UNIT_TOLERANCE


@kernel
def _concentration(length: float) -> float:
    """The κ at which the mean resultant length, I₂(κ) / I₁(κ), is `length`.

    SciPy's Bessel functions cannot be called from a cached kernel, so the ratio is a continued fraction.
    """
    if length > _SERIES_LENGTH:  # I₂/I₁ = 1 − 3/(2κ) + 3/(8κ²) + …
        return 1.5 / max(1 - length, 1.5 / MAX_KAPPA) - 0.25
    # Start from a closed-form approximation, and take three steps of Newton's method.
    kappa = max(length * (4 - length * length) / (1 - length * length), 1e-9)
    for _ in range(3):
        ratio = 0.0
        for order in range(int(kappa) + 20, 1, -1):  # Unlike the functions themselves, this cannot overflow.
            ratio = kappa / (2 * order + kappa * ratio)
        kappa -= (ratio - length) / (1 - ratio * ratio - 3 * ratio / kappa)
    return kappa


@kernel
def _fit(samples: Array, weights: Array, operations: Array, means: Array, kappas: Array) -> None:
    """Fill `means` (n, 4) and `kappas` (n,) by expectation-maximisation. `operations` is the symmetry as (4, m).

    Quaternions are spelt out by component: (w, x, y, z) is the mean, s the symmetry operations, r the rotation from a
    sample to the mean, e the expected operation, and t the weighted total of the samples.
    """
    sw, sx, sy, sz = operations[0], operations[1], operations[2], operations[3]
    dots = np.empty(len(sw))
    # No operation but the identity has a larger scalar part than this.
    scalars = np.sort(np.abs(sw))
    next_scalar = (scalars[-2] if len(sw) > 1 else 0.0) if scalars[-1] > 1 - 1e-12 else 1.0
    for n in range(len(samples)):
        heaviest = int(np.argmax(weights[n]))
        if not weights[n, heaviest] > 0:
            means[n, :] = np.nan
            kappas[n] = np.nan
            continue
        w, x, y, z = row_of(samples[n], heaviest)
        kappa = MAX_KAPPA  # The first step thus gives each sample to its nearest component.
        for _ in range(_ITERATIONS):
            total_weight = 0.0
            tw, tx, ty, tz = 0.0, 0.0, 0.0, 0.0
            for j in range(samples.shape[1]):
                if not weights[n, j] > 0:
                    continue
                sample = row_of(samples[n], j)
                rw, rx, ry, rz = difference((w, x, y, z), sample)
                total_weight += weights[n, j]
                if kappa * (abs(rw) - next_scalar - math.sqrt(rx * rx + ry * ry + rz * rz)) > _NEGLIGIBLE_LOG:
                    scale = math.copysign(weights[n, j], rw)  # The sample belongs to the mean's own component.
                    tw, tx, ty, tz = (
                        tw + scale * sample[0],
                        tx + scale * sample[1],
                        ty + scale * sample[2],
                        tz + scale * sample[3],
                    )
                    continue
                largest = 0.0
                for m in range(len(dots)):
                    dots[m] = sw[m] * rw + sx[m] * rx + sy[m] * ry + sz[m] * rz
                    largest = max(largest, abs(dots[m]))

                # The E step finds the expected ±s. Densities are relative to the largest, so that no κ overflows.
                density = 0.0
                ew, ex, ey, ez = 0.0, 0.0, 0.0, 0.0
                for m in range(len(dots)):
                    if kappa * (largest - abs(dots[m])) < _NEGLIGIBLE_LOG:
                        plus = math.exp(kappa * (dots[m] - largest))
                        minus = math.exp(kappa * (-dots[m] - largest))
                        density += plus + minus
                        net = plus - minus
                        ew, ex, ey, ez = ew + net * sw[m], ex + net * sx[m], ey + net * sy[m], ez + net * sz[m]
                scale = weights[n, j] / density
                a, b, c, d = product((ew, ex, ey, ez), sample)
                tw, tx, ty, tz = tw + scale * a, tx + scale * b, ty + scale * c, tz + scale * d

            # The M step takes the mean from the total's direction, and κ from its length.
            length = math.sqrt(tw * tw + tx * tx + ty * ty + tz * tz)
            moved = abs(tw / length - w) + abs(tx / length - x) + abs(ty / length - y) + abs(tz / length - z)
            w, x, y, z = tw / length, tx / length, ty / length, tz / length
            previous_kappa = kappa
            kappa = _concentration(length / total_weight)
            if moved < _MEAN_TOLERANCE and abs(kappa - previous_kappa) < _KAPPA_TOLERANCE * kappa:
                break
        means[n, 0], means[n, 1], means[n, 2], means[n, 3] = w, x, y, z
        kappas[n] = kappa
