"""A simulated polycrystal with known truth, for the demo, the benchmarks, and trying settings."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from indexsvc.arrays import Array, Shape, unit
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.forward import Detector, MasterPattern, simulate_patterns
from indexsvc_client.analysis.classifier import PixelClass
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.scans import Scan, ScanOptions

_CONTRAST = 0.1  # the deviation of bands and noise together, over the background
_BRIGHTNESS = 150


def random_orientations(count: int, rng: np.random.Generator) -> Array:
    """Quaternions (count, 4), uniform over orientation space."""
    return unit(rng.normal(size=(count, 4)))


def with_noise(patterns: Array, signal: float, rng: np.random.Generator) -> Array:
    """Patterns of zero mean and unit variance, with white noise, that correlate `signal` with the given ones."""
    flat = patterns.reshape(len(patterns), -1)
    bands = unit(flat - flat.mean(axis=1, keepdims=True)) * np.float32(signal * flat.shape[1] ** 0.5)
    return (bands + np.float32((1 - signal**2) ** 0.5) * rng.standard_normal(flat.shape, np.float32)).reshape(
        patterns.shape
    )


def camera_background(shape: Shape, shift: float = 0) -> Array:
    """A bright patch that fades toward the edges, with a peak of 1. `shift` moves it, in screen sizes."""
    y, x = np.ogrid[0 : 1 : shape[0] * 1j, 0 : 1 : shape[1] * 1j]
    return (0.15 + 0.85 * np.exp(-((x - 0.48 - shift) ** 2 + (y - 0.45 - shift / 2) ** 2) / 0.25)).astype(np.float32)


def expose(contrast: Array, background: Array) -> Array:
    """uint8 camera frames from the output of `with_noise`."""
    return np.clip(np.rint(_BRIGHTNESS * background * (1 + _CONTRAST * contrast)), 0, 255).astype(np.uint8)


@dataclass(frozen=True, kw_only=True)
class Microstructure:
    """What to simulate.

    Attributes:
        grains: How many Voronoi grains.
        signal: The correlation of a normal pattern's bands and noise with its bands alone.
        mosaic_deg: The typical departure of a point from its grain's orientation.
        probe: The width, in steps, over which the patterns of adjacent grains mix.
        anomaly_share: The share of the map for each of the two kinds of anomaly.
    """

    shape: Shape = (64, 80)
    grains: int = 24
    signal: float = 0.5
    mosaic_deg: float = 0.15
    probe: float = 0.3
    anomaly_share: float = 0.015
    seed: int = 0


class SimulatedScan(Scan):
    """Patterns are made when they are read, and are the same however they are read.

    Attributes:
        orientations: (n, 4), of the grain that contributes most to each point.
        true_class: `PixelClass` (n,). A point is on a boundary if one of its eight neighbours is in another grain.
    """

    format = "simulation"

    def __init__(self, master: MasterPattern, detector: Detector, structure: Microstructure | None = None) -> None:
        super().__init__(None, detector.shape, np.dtype(np.uint8))
        self._master, self._detector = master, detector
        self._structure = structure = structure or Microstructure()
        rng, (rows, cols) = np.random.default_rng(structure.seed), structure.shape
        self._lay_out(rows * cols, ScanOptions(), MapGrid.full(structure.shape))
        places = np.column_stack([self.grid.row, self.grid.col])
        seeds = KDTree(rng.random((structure.grains, 2)) * structure.shape)
        distance, nearest = seeds.query(places, k=list(range(1, min(3, structure.grains) + 1)))
        shares = np.exp((distance[:, :1] - distance) / structure.probe)
        self._shares = np.where(shares > 0.05, shares, 0).astype(np.float32)
        self.grain = nearest[:, 0]
        mosaic = quaternions_from_vectors(rng.normal(0, np.radians(structure.mosaic_deg) / 3**0.5, (len(self), 1, 3)))
        self._contributors = multiply(random_orientations(structure.grains, rng)[nearest], mosaic)
        self.orientations = self._contributors[:, 0]

        neighbours = self.grid.neighbours()
        boundary = ((neighbours >= 0) & (self.grain[neighbours] != self.grain[:, None])).any(axis=1)
        self.true_class = np.where(boundary, PixelClass.GRAIN_BOUNDARY, PixelClass.GRAIN_INTERIOR).astype(np.uint8)
        for kind in (PixelClass.NOISY_BACKGROUND, PixelClass.SHIFTED_BACKGROUND):
            to_spot = KDTree(rng.random((3, 2)) * structure.shape).query(places)[0]
            self.true_class[np.argsort(to_spot)[: round(structure.anomaly_share * len(self))]] = kind
        self.metadata.static_background = camera_background(detector.shape)

    def _read(self, start: int, count: int) -> Array:
        span = slice(start, start + count)
        clean = np.zeros((count, *self.pattern_shape), np.float32)
        for shares, orientations in zip(self._shares[span].T, self._contributors[span].swapaxes(0, 1), strict=True):
            some = np.flatnonzero(shares)
            clean[some] += shares[some, None, None] * simulate_patterns(
                self._master, self._detector, orientations[some]
            )
        frames, usual = np.empty(clean.shape, np.uint8), camera_background(self.pattern_shape)
        for n, kind in enumerate(self.true_class[span]):
            rng, background = np.random.default_rng([self._structure.seed, start + n]), usual
            contrast = with_noise(clean[n : n + 1], self._structure.signal, rng)[0]
            if kind == PixelClass.NOISY_BACKGROUND:  # a pore: dark, and so mostly noise
                contrast, background = contrast + rng.normal(0, rng.uniform(2, 3), contrast.shape), usual / 2
            elif kind == PixelClass.SHIFTED_BACKGROUND:  # a slope of the surface
                background = camera_background(self.pattern_shape, rng.uniform(0.15, 0.25))
            frames[n] = expose(contrast, background)
        return frames


def precision_and_recall(found: Array, true: Array) -> tuple[float, float]:
    """Of two boolean arrays. Each is 1 if there was nothing to get wrong."""
    right = np.count_nonzero(found & true)
    return right / found.sum() if found.any() else 1.0, right / true.sum() if true.any() else 1.0
