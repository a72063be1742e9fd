"""Taking simulated bands out of measured patterns, with none of the bias that the high-pass filter would leave.

A prepared pattern has lost its broad features, and a simulated one has not. That shifts a fit by about 0.015°, and
leaves a ghost of the pattern in what is left. So the filter is applied to the difference alone.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.preprocess.highpass import STEPS_PER_DEVIATION
from indexsvc_client.preprocess.preparation import Preparer

_PASSES = 2
_LARGEST_QUERY = 32_000


class Subtraction(NamedTuple):
    """n patterns as the sum of some simulated ones and a residual.

    Attributes:
        amplitudes: (n, simulated): how much of each there is.
        parts: float32 (n, simulated, rows, columns): each, times its amplitude.
        residual: float32 (n, rows, columns): the rest, high-passed.
        plain: int16 (n, rows, columns): the patterns as they are prepared with no subtraction.
    """

    amplitudes: Array
    parts: Array
    residual: Array
    plain: Array

    def with_only(self, number: int) -> Array:
        """The queries (n, rows, columns) that hold one of the simulated patterns, and the residual."""
        return as_queries(self.parts[:, number] + self.residual)


def subtract(prepare: Preparer, contrast: Array, simulated: Sequence[Array]) -> Subtraction:
    """Fit simulated patterns to measured ones.

    Args:
        prepare: The filter.
        contrast: The measured patterns (n, rows, columns), from `Preparer.contrast`.
        simulated: One or more sets of patterns in the same shape, from `Refiner.simulate`.
    """
    models = np.stack(simulated, axis=1) if len(simulated) > 1 else simulated[0][:, None]
    flat = models.reshape(*models.shape[:2], contrast.shape[1] * contrast.shape[2])
    inverse = np.linalg.pinv(np.vecdot(flat[:, :, None], flat[:, None]).astype(float), hermitian=True)
    amplitudes = np.zeros(models.shape[:2], np.float32)
    plain, step = prepare.in_steps(contrast)
    residual = plain * step
    for _ in range(_PASSES):
        amplitudes += np.einsum("nij,nj->ni", inverse, np.vecdot(flat, residual.reshape(len(flat), 1, flat.shape[2])))
        parts = amplitudes[:, :, None, None] * models
        residual = prepare.filtered(functools.reduce(np.subtract, parts.swapaxes(0, 1), contrast))
    return Subtraction(amplitudes, parts, residual, plain)


def as_queries(images: Array) -> Array:
    """Images (n, rows, columns) with a mean of 0 as int16, on the scale of prepared patterns."""
    deviations = np.sqrt(np.einsum("nrc,nrc->n", images, images) / (images.shape[1] * images.shape[2]))
    scaled = images * (np.float32(STEPS_PER_DEVIATION) / np.maximum(deviations, 1e-20))[:, None, None]
    return np.clip(np.rint(scaled, out=scaled), -_LARGEST_QUERY, _LARGEST_QUERY, out=scaled).astype(np.int16)
