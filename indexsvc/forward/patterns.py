"""Patterns as a camera records them: the paper's measurement operator, applied to the projected master pattern."""

import math
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans
from indexsvc.forward.detector import Detector
from indexsvc.forward.illumination import checked_energies, energy_mixtures, relative_brightness
from indexsvc.forward.master import MasterPattern
from indexsvc.forward.model import ForwardModel
from indexsvc.forward.projection import MixingProjector, Projector

_BLOCK_VALUES = 1 << 19  # A thread blurs and bins about this many oversampled pixels at a time.
_BLUR_REACH = 5  # The Gaussian blur is cut off at this many σ.
_NO_BLUR_PX = 1e-3  # A σ so small that it blurs nothing. It stands in for 0, which cannot be a divisor.


class PatternSimulator:
    """Simulates the patterns of one master pattern on one detector. Several threads may call it at once.

    Args:
        master: The master pattern, with its energies if the model needs them.
        detector: The detector's geometry.
        model: The effects to include.
        mask: bool (rows, columns), True for the pixels to simulate.

    Attributes:
        master: The master pattern, with the model's polarity.
    """

    def __init__(self, master: MasterPattern, detector: Detector, model: ForwardModel, mask: Array) -> None:
        master = master.with_polarity(model.polarity)
        self.master = master
        self._mask = mask

        rows, cols = detector.shape
        oversampled = replace(detector, shape=(rows * model.oversample, cols * model.oversample))
        self._oversampled_shape = oversampled.shape
        self._optics: tuple[Array, Array] | None = None
        projected = mask
        if model.oversample > 1 or model.point_spread_px:
            vertical = _blur_and_bin_matrix(rows, model)
            horizontal = np.ascontiguousarray(_blur_and_bin_matrix(cols, model).T)
            self._optics = vertical, horizontal
            projected = np.ones(oversampled.shape, bool)  # The optics work on whole images.

        self._black_level = np.float32(model.black_level * master.hemispheres.mean(dtype=float))
        self._brightness: Array | None = None
        if model.background:
            energies = checked_energies(master, oversampled)
            self._brightness = relative_brightness(energies, oversampled)[projected]

        directions = oversampled.directions()[projected]
        self._project: Projector | MixingProjector
        if model.energy_weighting:
            energies = checked_energies(master, oversampled)
            mixtures, gains = energy_mixtures(energies, oversampled)
            self._project = MixingProjector(mixtures, directions, gains[projected])
        else:
            self._project = Projector(master, directions)

    def __call__(self, orientations: Array) -> Array:
        """Simulate float32 patterns (n, pixels of the mask) for quaternions (n, 4)."""
        if self._optics is None:
            return self._on_screen(orientations)
        vertical, horizontal = self._optics
        patterns = np.empty((len(orientations), self._mask.sum()), np.float32)

        def record(span: slice) -> None:
            images = self._on_screen(orientations[span]).reshape(-1, *self._oversampled_shape)
            patterns[span] = (vertical @ images @ horizontal)[:, self._mask]

        patterns_per_block = max(1, _BLOCK_VALUES // math.prod(self._oversampled_shape))
        for_spans(record, len(patterns), patterns_per_block, 1)
        return patterns

    def _on_screen(self, orientations: Array) -> Array:
        """The intensities before the optics blur and bin them."""
        intensities = self._project(orientations)
        if self._brightness is not None:
            intensities *= self._brightness
            intensities += self._black_level
        return intensities


def simulate_patterns(
    master: MasterPattern, detector: Detector, orientations: Array, model: ForwardModel | None = None
) -> Array:
    """Simulate the patterns that a detector records from crystals in the given orientations.

    Args:
        master: The phase's master pattern. Load it with `by_energy=True` if `model.needs_energies`.
        detector: The detector's geometry.
        orientations: Quaternions (n, 4), scalar part first, that take sample directions to crystal directions.
        model: The effects to include. The default is a plain projection, with the physical polarity.

    Returns:
        float32 (n, rows, columns), in the master pattern's unit of intensity.

    Raises:
        InputError: The orientations are not finite quaternions (n, 4). The model needs Monte Carlo arrays that the
            master pattern lacks, or has for a sample tilt more than 2° away. The model has a background, and no
            electron reaches the detector.

    Example:
        >>> import numpy as np
        >>> from indexsvc.forward import Detector, load_master, simulate_patterns
        >>> detector = Detector((60, 80), pc=(0.5, 0.3, 0.6))
        >>> identity = np.array([[1.0, 0, 0, 0]])
        >>> simulate_patterns(load_master("master.h5"), detector, identity).shape
        (1, 60, 80)
    """
    every_pixel = np.ones(detector.shape, bool)
    simulate = PatternSimulator(master, detector, model or ForwardModel(), every_pixel)
    return simulate(np.asarray(orientations)).reshape(-1, *detector.shape)


def _blur_and_bin_matrix(pixels: int, model: ForwardModel) -> Array:
    """The matrix (pixels, oversampled pixels) that blurs and then bins along one side.

    One product with it does both steps, where scipy.ndimage would blur every oversampled pixel first.
    """
    positions = np.arange(pixels * model.oversample)
    sigma = max(model.point_spread_px * model.oversample, _NO_BLUR_PX)
    distances = np.subtract.outer(positions, positions) / sigma
    blur = np.where(np.abs(distances) < _BLUR_REACH, np.exp(-(distances**2) / 2), 0)
    blur /= blur.sum(axis=1, keepdims=True)
    return blur.reshape(pixels, model.oversample, -1).mean(axis=1).astype(np.float32)
