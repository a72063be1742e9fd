"""A simulated polycrystal with known truth, for the demo, the benchmarks, and trying settings."""

from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, Shape, unit
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.errors import InputError
from indexsvc.forward import Detector, MasterPattern, simulate_patterns
from indexsvc_client.classification.decision_tree import PixelClass
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans import Scan, ScanOptions

_CONTRAST = 0.1  # the standard deviation of bands and noise together, as a fraction of the background
_BRIGHTNESS = 150  # the grey level, out of 255, at the peak of the background
_MAX_MIXED_GRAINS = 3  # A pattern is a mixture of those of the nearest grains, up to this many.
_MIN_GRAIN_WEIGHT = 0.05  # A grain is left out of the mixture unless its weight, over the nearest's, is above this.
_ANOMALY_SPOTS = 3  # Each kind of anomaly lies in this many round spots.
_PORE_NOISE = (2, 3)  # the range of a pore's extra noise, in standard deviations of a normal pattern's contrast
_SLOPE_SHIFT = (0.15, 0.25)  # the range of the shift of the background on a sloping surface, in screen widths


@dataclass(frozen=True, kw_only=True)
class Microstructure:
    """What a `SimulatedScan` shows: randomly oriented grains of one phase, with some pores and sloping spots.

    Attributes:
        shape: The rows and columns of the map, which is a full square grid.
        grains: The number of grains. They are the Voronoi cells of random centres, so on a small map some may have
            no point.
        signal: The correlation, from 0 to 1, of a normal pattern's bands and noise with its bands alone. 0 is pure
            noise, and 1 has none.
        mosaic_deg: The root mean square misorientation, in degrees, of a point from its grain's orientation.
        probe_steps: The width, in steps of the map, over which the patterns of adjacent grains mix.
        anomaly_fraction: The fraction of the map, from 0 to 1, for each of the two kinds of anomaly: pores, which
            have a noisy background, and slopes, which have a shifted one. Where they overlap, the point is a slope.
        seed: The seed, 0 or more, of all the random numbers. The same seed gives the same scan.

    Raises:
        InputError: A field is outside its range.
    """

    shape: Shape = (64, 80)
    grains: int = 24
    signal: float = 0.5
    mosaic_deg: float = 0.15
    probe_steps: float = 0.3
    anomaly_fraction: float = 0.015
    seed: int = 0

    def __post_init__(self) -> None:
        self._require("shape", np.shape(self.shape) == (2,) and min(self.shape) >= 1, "two numbers of at least 1")
        self._require("grains", self.grains >= 1, "at least 1")
        self._require("signal", 0 <= self.signal <= 1, "from 0 to 1")
        self._require("mosaic_deg", 0 <= self.mosaic_deg < np.inf, "a finite angle of 0 or more")
        self._require("probe_steps", self.probe_steps > 0, "more than 0")
        self._require("anomaly_fraction", 0 <= self.anomaly_fraction <= 1, "from 0 to 1")
        self._require("seed", self.seed >= 0, "0 or more")

    def _require(self, name: str, is_valid: bool, valid_range: str) -> None:
        if not is_valid:
            raise InputError(f"`{name}` must be {valid_range}, not {getattr(self, name)}.")


class SimulatedScan(Scan):
    """A scan of a simulated polycrystal, whose true orientations and classes are known.

    It serves wherever a `Scan` does. Its patterns are uint8, with noise and a camera background, and it states that
    background as a file would. They are made when they are read, and are the same however they are read.

    Args:
        master: The master pattern of the one phase.
        detector: The geometry, and the shape of the patterns.
        structure: The map's size, its grains and its noise. By default, `Microstructure()`.

    Attributes:
        orientations: Quaternions (points, 4): the true orientation of the grain that contributes most to each point.
        grain: Integers (points,): the number of that grain, from 0.
        true_class: uint8 (points,): the true `PixelClass`. A point is on a grain boundary if one of its eight
            neighbours is in another grain.

    Example:
        >>> from indexsvc.forward import Detector, load_master
        >>> from indexsvc_client import Microstructure, SimulatedScan
        >>> detector = Detector((60, 60), (0.425, 0.213, 0.501))
        >>> scan = SimulatedScan(load_master("master.h5"), detector, Microstructure(shape=(8, 10), grains=3))
        >>> scan.read(0, 5).shape
        (5, 60, 60)
        >>> scan.orientations.shape
        (80, 4)
    """

    format = "simulation"

    def __init__(self, master: MasterPattern, detector: Detector, structure: Microstructure | None = None) -> None:
        super().__init__(None, detector.shape, np.dtype(np.uint8))
        structure = structure or Microstructure()
        self._master = master
        self._detector = detector
        self._structure = structure
        rows, cols = structure.shape
        self._lay_out(rows * cols, ScanOptions(), MapGrid.full(structure.shape))
        self.metadata.static_background = camera_background(detector.shape)

        # These arrays have a row for each point, and a column for each of its nearest grains.
        rng = np.random.default_rng(structure.seed)
        distances, nearest_grains = _nearest_centres(self.grid, structure.grains, _MAX_MIXED_GRAINS, rng)
        weights = np.exp((distances[:, :1] - distances) / structure.probe_steps)
        self._mixed_weights = np.where(weights > _MIN_GRAIN_WEIGHT, weights, 0).astype(np.float32)
        mosaic_rad_per_axis = np.radians(structure.mosaic_deg) / 3**0.5
        mosaic = quaternions_from_vectors(rng.normal(0, mosaic_rad_per_axis, (len(self), 1, 3)))
        self._mixed_orientations = multiply(random_orientations(structure.grains, rng)[nearest_grains], mosaic)

        self.orientations = self._mixed_orientations[:, 0]
        self.grain = nearest_grains[:, 0]
        self.true_class = _true_classes(self.grid, self.grain, structure.anomaly_fraction, rng)

    def _read(self, start: int, count: int) -> Array:
        span = slice(start, start + count)
        clean = self._clean_patterns(span)
        frames = np.empty(clean.shape, np.uint8)
        usual_background = camera_background(self.pattern_shape)
        for n, kind in enumerate(self.true_class[span]):
            # Each point has its own random numbers, so its pattern does not depend on which others are read with it.
            rng = np.random.default_rng([self._structure.seed, start + n])
            contrast = with_noise(clean[n : n + 1], self._structure.signal, rng)[0]
            background = usual_background
            if kind == PixelClass.NOISY_BACKGROUND:  # A pore is dark, and so mostly noise.
                contrast = contrast + rng.normal(0, rng.uniform(*_PORE_NOISE), contrast.shape)
                background = usual_background / 2
            elif kind == PixelClass.SHIFTED_BACKGROUND:  # The surface slopes.
                background = camera_background(self.pattern_shape, rng.uniform(*_SLOPE_SHIFT))
            frames[n] = expose(contrast, background)
        return frames

    def _clean_patterns(self, span: slice) -> Array:
        """The weighted sums of the nearest grains' patterns, with no noise and no background."""
        weights = self._mixed_weights[span]
        orientations = self._mixed_orientations[span]
        clean = np.zeros((len(weights), *self.pattern_shape), np.float32)
        for rank in range(weights.shape[1]):
            points = np.flatnonzero(weights[:, rank])
            weight = weights[points, rank, None, None]
            clean[points] += weight * simulate_patterns(self._master, self._detector, orientations[points, rank])
        return clean


def _nearest_centres(grid: MapGrid, count: int, keep: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Scatter `count` centres over the map. Give the distances and numbers of the `keep` nearest to each point."""
    from scipy.spatial import KDTree  # slow to import

    centres = rng.random((count, 2)) * grid.shape
    ranks = list(range(1, min(keep, count) + 1))  # With a list the answer is two-dimensional even for one rank.
    distances, numbers = KDTree(centres).query(np.column_stack([grid.row, grid.col]), k=ranks)
    return distances, numbers


def _true_classes(grid: MapGrid, grain: Array, anomaly_fraction: float, rng: np.random.Generator) -> Array:
    neighbours = grid.neighbours()
    on_boundary = ((neighbours >= 0) & (grain[neighbours] != grain[:, None])).any(axis=1)
    classes = np.where(on_boundary, PixelClass.GRAIN_BOUNDARY, PixelClass.GRAIN_INTERIOR).astype(np.uint8)
    points_of_each_kind = round(anomaly_fraction * len(grid))
    for kind in (PixelClass.NOISY_BACKGROUND, PixelClass.SHIFTED_BACKGROUND):
        distances, _ = _nearest_centres(grid, _ANOMALY_SPOTS, 1, rng)
        classes[np.argsort(distances[:, 0])[:points_of_each_kind]] = kind
    return classes


def random_orientations(count: int, rng: np.random.Generator) -> Array:
    """Quaternions (count, 4), uniform over orientation space.

    SciPy's `Rotation.random` is slow to import, and orders the components differently, so seeded scans would change.
    """
    return unit(rng.normal(size=(count, 4)))


def with_noise(patterns: Array, signal: float, rng: np.random.Generator) -> Array:
    """Add white noise to patterns.

    Args:
        patterns: Clean patterns (n, rows, columns).
        signal: The correlation, from 0 to 1, that each noisy pattern is to have with its clean one.
        rng: The source of the noise.

    Returns:
        Patterns of the same shape, each with a mean of about 0 and a variance of about 1.
    """
    flat = patterns.reshape(len(patterns), -1)
    bands = unit(flat - flat.mean(axis=1, keepdims=True)) * np.float32(signal * flat.shape[1] ** 0.5)
    noise_deviation = np.float32((1 - signal**2) ** 0.5)
    noisy = bands + noise_deviation * rng.standard_normal(flat.shape, np.float32)
    return noisy.reshape(patterns.shape)


def camera_background(shape: Shape, shift: float = 0) -> Array:
    """A float32 image of a bright patch that fades toward the edges, with a peak of 1.

    `shift` moves the patch to the right by that fraction of the width, and down by half that fraction of the height.
    """
    y, x = np.ogrid[0 : 1 : shape[0] * 1j, 0 : 1 : shape[1] * 1j]
    squared_distance = (x - 0.48 - shift) ** 2 + (y - 0.45 - shift / 2) ** 2
    return (0.15 + 0.85 * np.exp(-squared_distance / 0.25)).astype(np.float32)


def expose(contrast: Array, background: Array) -> Array:
    """uint8 camera frames, from the patterns of `with_noise` and a background (rows, columns) with a peak of 1."""
    return np.clip(np.rint(_BRIGHTNESS * background * (1 + _CONTRAST * contrast)), 0, 255).astype(np.uint8)


def precision_and_recall(found: Array, true: Array) -> tuple[float, float]:
    """The fraction of the points found that are true, and the fraction of the true points that were found.

    `found` and `true` are bool (points,). A fraction is 1 if there was nothing to get wrong.
    """
    right = np.count_nonzero(found & true)
    precision = right / found.sum() if found.any() else 1.0
    recall = right / true.sum() if true.any() else 1.0
    return precision, recall
