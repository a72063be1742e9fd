"""The symmetry-aware von Mises-Fisher mixture, fitted by expectation-maximisation (Chen et al. 2015, equations 6 to 8).

The density has one component at ±s·μ for each symmetry operation s, all with the concentration κ.
"""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans, kernel
from indexsvc.crystal import to_fundamental_zone
from indexsvc.crystal.kernels import difference, product, row_of
from indexsvc.errors import InputError

MAX_KAPPA = 1e12
_ITERATIONS = 100


def fit_vmf(samples: Array, symmetry: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """The mean orientations μ (n, 4), in the fundamental zone, and the concentrations κ (n,) of samples (n, k, 4).

    The fit starts from each row's heaviest sample. A weight (n, k) of 0 leaves a sample out, and a row with none gives
    NaN. Samples that coincide, as a single one does, give `MAX_KAPPA`.
    """
    samples = np.ascontiguousarray(samples, dtype=np.float64)
    weights = np.ones(samples.shape[:2]) if weights is None else np.ascontiguousarray(weights, dtype=np.float64)
    if samples.ndim != 3 or samples.shape[2] != 4 or weights.shape != samples.shape[:2] or not samples.shape[1]:
        raise InputError("A VMF fit takes quaternions of shape (n, k, 4), and weights of shape (n, k).")
    operations = np.ascontiguousarray(symmetry.T, dtype=np.float64)
    means, kappas = np.empty((len(samples), 4)), np.empty(len(samples))
    for_spans(lambda s: _fit(samples[s], weights[s], operations, means[s], kappas[s]), len(samples), 2048, 256)
    return to_fundamental_zone(means, symmetry), kappas


def spread_deg(kappa: Array) -> Array:
    """The rotation angle at which the density has fallen to 1/e.

    It is twice the paper's arccos(1 − 1/κ), which is an angle between quaternions. It measures how widely the
    neighbours scatter, and not the error of their mean.
    """
    return np.degrees(2 * np.arccos(np.clip(1 - 1 / np.maximum(np.asarray(kappa, dtype=float), 1e-12), 0, 1)))


@kernel
def _concentration(length: float) -> float:
    """The κ at which the mean resultant length, I₂(κ) / I₁(κ), is `length`."""
    if length > 0.99:  # I₂/I₁ = 1 − 3/(2κ) + 3/(8κ²) + …
        return 1.5 / max(1 - length, 1.5 / MAX_KAPPA) - 0.25
    kappa = max(length * (4 - length * length) / (1 - length * length), 1e-9)
    for _ in range(3):
        ratio = 0.0
        for order in range(int(kappa) + 20, 1, -1):  # a continued fraction, which cannot overflow
            ratio = kappa / (2 * order + kappa * ratio)
        kappa -= (ratio - length) / (1 - ratio * ratio - 3 * ratio / kappa)
    return kappa


@kernel
def _fit(samples: Array, weights: Array, operations: Array, means: Array, kappas: Array) -> None:
    sw, sx, sy, sz = operations[0], operations[1], operations[2], operations[3]
    dots = np.empty(len(sw))
    for n in range(len(samples)):
        first = int(np.argmax(weights[n]))
        if not weights[n, first] > 0:
            means[n, :] = kappas[n] = np.nan
            continue
        w, x, y, z = row_of(samples[n], first)
        kappa = MAX_KAPPA  # The first step thus gives each sample to its nearest component.
        for _ in range(_ITERATIONS):
            total = tw = tx = ty = tz = 0.0
            for j in range(samples.shape[1]):
                if not weights[n, j] > 0:
                    continue
                sample = row_of(samples[n], j)
                rw, rx, ry, rz = difference((w, x, y, z), sample)
                largest = 0.0
                for m in range(len(dots)):
                    dots[m] = sw[m] * rw + sx[m] * rx + sy[m] * ry + sz[m] * rz
                    largest = max(largest, abs(dots[m]))
                # E step, relative to the largest term so that κ of any size is safe: the expected ±s.
                norm = ew = ex = ey = ez = 0.0
                for m in range(len(dots)):
                    if kappa * (largest - abs(dots[m])) < 40:
                        plus, minus = math.exp(kappa * (dots[m] - largest)), math.exp(kappa * (-dots[m] - largest))
                        norm += plus + minus
                        share = plus - minus
                        ew, ex, ey, ez = ew + share * sw[m], ex + share * sx[m], ey + share * sy[m], ez + share * sz[m]
                scale = weights[n, j] / norm
                total += weights[n, j]
                a, b, c, d = product((ew, ex, ey, ez), sample)
                tw, tx, ty, tz = tw + scale * a, tx + scale * b, ty + scale * c, tz + scale * d
            # M step
            length = math.sqrt(tw * tw + tx * tx + ty * ty + tz * tz)
            moved = abs(tw / length - w) + abs(tx / length - x) + abs(ty / length - y) + abs(tz / length - z)
            w, x, y, z = tw / length, tx / length, ty / length, tz / length
            previous, kappa = kappa, _concentration(length / total)
            if moved < 1e-9 and abs(kappa - previous) < 1e-6 * kappa:
                break
        means[n, 0], means[n, 1], means[n, 2], means[n, 3], kappas[n] = w, x, y, z, kappa
