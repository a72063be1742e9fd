"""Patterns as a camera records them: the paper's measurement operator, applied to the projected master pattern."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans
from indexsvc.errors import InputError
from indexsvc.forward.detector import Detector
from indexsvc.forward.master import Energies, MasterPattern
from indexsvc.forward.model import MAX_BLACK_LEVEL, ForwardModel
from indexsvc.forward.projection import MixingProjector, Projector, sample_hemispheres

_TILT_TOLERANCE_DEG = 2.0
_SMOOTHED_COUNT = 10_000  # A histogram is blurred until this many electrons lie behind each value: 1% noise.
_DIMMEST = 1e-3  # Pixels that the sample's horizon hides keep this share of the brightest.
_BLOCK_VALUES = 1 << 19


class PatternSimulator:
    """Simulates one master pattern on one detector. Several threads may call it at once.

    Attributes:
        master: The master pattern as the model has it.
    """

    def __init__(self, master: MasterPattern, detector: Detector, model: ForwardModel, mask: Array) -> None:
        """`mask` is bool (rows, columns), True for the pixels that are wanted."""
        self.master = master = master.inverted() if model.invert else master
        (rows, cols), factor = detector.shape, model.oversample
        fine = replace(detector, shape=(rows * factor, cols * factor))
        self._optics = None
        if factor > 1 or model.point_spread_px:
            self._optics = _optics(rows, model), np.ascontiguousarray(_optics(cols, model).T)
        self._mask, self._fine_shape = mask, fine.shape
        used = np.ones(fine.shape, bool) if self._optics else mask
        energies = _checked_energies(master, fine) if model.needs_energies else None
        directions = fine.directions()[used]
        self._project: Projector | MixingProjector = Projector(master, directions)
        self._brightness = _brightness(energies, fine)[used] if energies and model.background else None
        self._black = np.float32(model.black_level * master.hemispheres.mean(dtype=float))
        if energies and model.energy_weighting:
            patterns, gains = _mixtures(energies, fine)
            self._project = MixingProjector(patterns, directions, gains[used])

    def __call__(self, orientations: Array) -> Array:
        """float32 (n, pixels of the mask) for quaternions (n, 4)."""
        if self._optics is None:
            return self._on_screen(orientations)
        out, (down, across) = np.empty((len(orientations), self._mask.sum()), np.float32), self._optics

        def record(span: slice) -> None:
            images = self._on_screen(orientations[span]).reshape(-1, *self._fine_shape)
            out[span] = (down @ images @ across)[:, self._mask]

        for_spans(record, len(out), max(1, _BLOCK_VALUES // int(np.prod(self._fine_shape))), 1)
        return out

    def _on_screen(self, orientations: Array) -> Array:
        values = self._project(orientations)
        if self._brightness is not None:
            values *= self._brightness
            values += self._black
        return values


def simulate_patterns(
    master: MasterPattern, detector: Detector, orientations: Array, model: ForwardModel | None = None
) -> Array:
    """float32 patterns (n, rows, columns) for quaternions (n, 4)."""
    simulate = PatternSimulator(master, detector, model or ForwardModel(), np.ones(detector.shape, bool))
    return simulate(np.asarray(orientations)).reshape(-1, *detector.shape)


def fit_black_level(master: MasterPattern, detector: Detector, measured: Array, mask: Array) -> tuple[float, float]:
    """The `black_level` that best explains a mean uncorrected pattern, and the share that it leaves unexplained."""
    from scipy.optimize import nnls  # slow to import

    simulated, values = _brightness(_checked_energies(master, detector), detector)[mask], measured[mask].astype(float)
    (gain, level), residual = nnls(np.column_stack([simulated, np.ones(len(simulated))]), values)
    if not level < MAX_BLACK_LEVEL * gain:
        raise InputError("The patterns do not have the simulated background. Are they already corrected?")
    return round(float(level / gain), 3), float(residual / np.linalg.norm(values))


def _optics(pixels: int, model: ForwardModel) -> Array:
    """The matrix (pixels, oversampled pixels) that blurs and then bins along one side."""
    factor = model.oversample
    steps = np.subtract.outer(*[np.arange(pixels * factor)] * 2) / max(model.point_spread_px * factor, 1e-3)
    blur = np.where(np.abs(steps) < 5, np.exp(-(steps**2) / 2), 0)
    return (blur / blur.sum(axis=1, keepdims=True)).reshape(pixels, factor, -1).mean(axis=1).astype(np.float32)


def _brightness(energies: Energies, detector: Detector) -> Array:
    """The electrons that reach each pixel, relative to the brightest."""
    points = detector.screen_points()
    solid_angle = (points[..., 2] / np.linalg.norm(points, axis=-1)) ** 3
    brightness = solid_angle * _arrivals(energies.counts.sum(axis=0, keepdims=True), detector, 1)[..., 0]
    if not brightness.max() > 0:
        raise InputError("No backscattered electron reaches this detector. Check its tilts and pattern centre.")
    return np.maximum(brightness / brightness.max(), _DIMMEST).astype(np.float32)


def _mixtures(energies: Energies, detector: Detector) -> tuple[Array, Array]:
    """Four mixtures of the energies' patterns, and how much (rows, columns, 4) each pixel takes of each.

    The spectrum changes smoothly over the screen, so its mean and three principal components give it within its noise.
    """
    # A pixel that no electron reached takes the spectrum of the whole hemisphere.
    spectra = _arrivals(energies.counts, detector, 2) + 1e-9 * energies.counts.mean(axis=(1, 2))
    spectra /= spectra.sum(axis=-1, keepdims=True)
    mean = spectra.mean(axis=(0, 1))
    found = np.linalg.svd((spectra - mean).reshape(-1, len(mean)), full_matrices=False)[2][:3]
    components = np.pad(found, ((0, 3 - len(found)), (0, 0)))
    gains = np.concatenate([np.ones((*detector.shape, 1)), (spectra - mean) @ components.T], axis=-1)
    return np.tensordot(np.vstack([mean, components]).astype(np.float32), energies.hemispheres, 1), gains


def _checked_energies(master: MasterPattern, detector: Detector) -> Energies:
    name, energies = master.phase.name, master.energies
    if energies is None:
        raise InputError(
            f"Energy weighting and the background need the Monte Carlo arrays of {name}, which only a master pattern "
            f"in EMsoft's layout has. indexsvc master makes one. In Python, load it with by_energy=True."
        )
    if abs(energies.sample_tilt_deg - detector.sample_tilt_deg) > _TILT_TOLERANCE_DEG:
        raise InputError(
            f"The electrons of {name} were simulated for a sample tilt of {energies.sample_tilt_deg:g}°, and the "
            f"detector has {detector.sample_tilt_deg:g}°. Make a master pattern for that: indexsvc master --sample-tilt"
        )
    return energies


def _arrivals(counts: Array, detector: Detector, widening: float) -> Array:
    """The electrons per solid angle (rows, columns, energies) toward each pixel, smoothed."""
    shares = np.ones(counts.shape[-1])
    shares[[0, -1]] = 0.5  # Half of each bin on the horizon lies below it.
    area = np.outer(shares, shares)
    sigma = widening * np.sqrt(_SMOOTHED_COUNT * area.sum() / (4 * np.pi * counts.sum(dtype=float)))

    def blurred(values: Array) -> Array:
        return gaussian_filter(values.astype(float), min(sigma, len(area) / 8), mode="constant")

    coverage = blurred(area)
    densities = (blurred(plane) / coverage for plane in counts)
    directions = detector.directions()
    return np.stack([sample_hemispheres(np.stack([d, 0 * d]), directions) for d in densities], axis=-1).astype(float)
