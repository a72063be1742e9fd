"""The model of a camera: how the patterns that it records differ from a master pattern projected onto a flat screen.

`geometry.camera_fit` fits it to a scan. docs/camera.md describes each term.
"""

import base64
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import zoom

from indexsvc.arrays import Array, Shape, unit
from indexsvc.forward import Detector, MasterPattern
from indexsvc.forward.bands import Bands
from indexsvc.forward.gradients import blurred, widely_blurred
from indexsvc.forward.lambert import sphere_directions
from indexsvc.forward.projection import sample_hemispheres

#: A master pattern is adapted on a grid with at most this side.
_LARGEST_SIDE = 601
#: A wider blur than this is made on a small grid, whose cells add the second σ to it.
_WIDE_BLUR_DEG = 0.8
_SMALL_GRID_BLUR_DEG = 0.35
#: Cameras whose terms differ by less than this give the same orientations, to within about 0.03°.
_CLOSE_TERMS = {"distortion": 0.003, "excess_deg": 0.03, "blur_deg": 0.35, "tone": 0.1, "band_width": 0.03}
#: Screens are close if their gains, and their fixed patterns in units of the noise, differ by less than this, as RMS.
_CLOSE_GAINS = 0.1
_CLOSE_FIXED = 0.35


class ScreenMaps(NamedTuple):
    """What a screen does at each pixel. Each is float32 (rows, columns).

    Attributes:
        fixed: The contrast that every pattern has there, whatever its crystal.
        weights: The inverse of the noise, about 1 on average. It is 0 for a dead pixel, and off the screen.
        gains: The contrast of the bands times the weight, about 1 on average.
    """

    fixed: Array
    weights: Array
    gains: Array

    @classmethod
    def flat(cls, shape: Shape) -> "ScreenMaps":
        """The maps of a screen with no flaw."""
        return cls(np.zeros(shape, np.float32), np.ones(shape, np.float32), np.ones(shape, np.float32))

    def resized(self, shape: Shape) -> "ScreenMaps":
        """The maps interpolated onto another number of pixels."""
        if shape == self.fixed.shape:
            return self
        factors = np.divide(shape, self.fixed.shape)
        return ScreenMaps(*(zoom(image, factors, order=1, mode="nearest", grid_mode=True) for image in self))


@dataclass(frozen=True, kw_only=True)
class Screen:
    """A screen's maps in the form in which a result stores them.

    Attributes:
        shape: The rows and columns of the maps.
        noise: The usual contrast of the noise in one pattern, which is the scale of the fixed pattern.
        encoded: The three `ScreenMaps` as little-endian float16, in base64.
    """

    shape: Shape
    noise: float
    encoded: str = field(repr=False)

    @classmethod
    def of(cls, maps: ScreenMaps, noise: float) -> Self:
        """Encode a screen's maps."""
        rows, cols = maps.fixed.shape
        return cls(
            shape=(rows, cols),
            noise=float(f"{noise:.3g}"),
            encoded=base64.b64encode(np.array(maps, "<f2").tobytes()).decode(),
        )

    def maps(self, shape: Shape) -> ScreenMaps:
        """The maps for patterns of this shape."""
        images = np.frombuffer(base64.b64decode(self.encoded), "<f2").reshape(3, *self.shape)
        return ScreenMaps(*images.astype(np.float32)).resized(shape)


@dataclass(frozen=True, kw_only=True)
class Camera:
    """How a scan's patterns differ from simulated ones. The defaults are an ideal camera.

    A run fits its camera, and `result.run_record.geometry.camera` gives it.

    Attributes:
        distortion: Radial distortion. A pixel at the screen's rim sees a point that lies this fraction farther from
            the screen's middle. The fraction goes with the square of the distance.
        excess_deg: Excess and deficiency, as the angle in degrees by which they seem to shift a band along the beam.
        blur_deg: The σ of the optics' blur, in degrees, without that of a pixel's own area.
        tone: The curve (exp(tone · v) − 1) / tone that is applied to a master pattern's values v, in standard
            deviations. It is negative if zone axes are less bright than simulated ones.
        band_width: The bands' widths over those of the master patterns.
        kv: The voltage of those master patterns, in kV; None if they have none.
        screen: The fixed pattern, the noise and the contrast across the screen; None if they are even.
        sharp: Whether the patterns lack even the blur of a pixel's own area, as simulated ones may. With None,
            refinement finds that out for each pattern, which takes longer.

    Example:
        >>> from indexsvc_client import Camera
        >>> Camera().is_ideal, Camera(distortion=0.02).is_ideal
        (True, False)
    """

    distortion: float = 0.0
    excess_deg: float = 0.0
    blur_deg: float = 0.0
    tone: float = 0.0
    band_width: float = 1.0
    kv: float | None = field(default=None, compare=False)
    screen: Screen | None = None
    sharp: bool | None = field(default=None, compare=False)

    @property
    def is_ideal(self) -> bool:
        """Whether the camera has no term at all."""
        return self == Camera()


IDEAL = Camera()


def screen_maps(camera: Camera, shape: Shape) -> ScreenMaps:
    """The maps of a camera's screen for patterns of this shape."""
    return camera.screen.maps(shape) if camera.screen else ScreenMaps.flat(shape)


def displacements(detector: Detector) -> Array:
    """How a distortion of 1, and an excess of 1°, move each pixel's point in the screen's frame (2, rows, cols, 3)."""
    points = detector.screen_points()
    rows, cols = detector.shape
    from_middle = points - points.mean(axis=(0, 1))
    radial = from_middle * np.square(from_middle).sum(axis=-1, keepdims=True) * (2 * rows / min(rows, cols)) ** 2
    tilt = math.radians(detector.sample_tilt_deg)
    beam = np.array([math.sin(tilt), 0, -math.cos(tilt)]) @ detector.to_sample()
    directions = unit(points)
    along_beam = beam - directions * (directions @ beam)[..., None]
    along_beam /= np.maximum(np.linalg.norm(along_beam, axis=-1, keepdims=True), 0.3)
    return np.stack([radial, along_beam * np.linalg.norm(points, axis=-1, keepdims=True) * math.radians(1)])


def seen_points(camera: Camera, detector: Detector) -> Array:
    """The point (rows, columns, 3) that each pixel sees, in the frame and the unit of `Detector.screen_points`."""
    points = detector.screen_points()
    if not (camera.distortion or camera.excess_deg):
        return points
    radial, along_beam = displacements(detector)
    return points + camera.distortion * radial + camera.excess_deg * along_beam


def seen_master(camera: Camera, master: MasterPattern) -> MasterPattern:
    """A master pattern with a camera's band widths, tone and blur."""
    if camera.band_width != 1 or camera.tone:
        values = sample_hemispheres(
            master.hemispheres, sphere_directions(min(master.hemispheres.shape[1], _LARGEST_SIDE))
        )
        mean, deviation = values.mean(), values.std()
        if camera.band_width != 1 and master.phase.lattice:
            values += Bands.of(master).change(camera.band_width, values.shape[1])
        master = replace(master, hemispheres=toned((values - mean) / deviation, camera.tone), energies=None)
    return with_blur(master, camera.blur_deg)


def with_blur(master: MasterPattern, sigma_deg: float) -> MasterPattern:
    """A master pattern after a Gaussian blur of any σ, in degrees."""
    if sigma_deg > _WIDE_BLUR_DEG:
        return widely_blurred(master, math.sqrt(sigma_deg**2 - _SMALL_GRID_BLUR_DEG**2))
    return blurred(master, sigma_deg) if sigma_deg else master


def toned(values: Array, tone: float) -> Array:
    """Values in standard deviations, after the curve of `Camera.tone`."""
    return np.expm1(np.float32(tone) * values) / np.float32(tone) if tone else values


def are_close(first: Camera, second: Camera) -> bool:
    """Whether two cameras are so alike that a point that was indexed with one need not be indexed with the other."""
    if any(abs(getattr(first, name) - getattr(second, name)) > limit for name, limit in _CLOSE_TERMS.items()):
        return False
    screen = first.screen or second.screen
    if screen is None or first.screen == second.screen:
        return True
    ours, theirs = screen_maps(first, screen.shape), screen_maps(second, screen.shape)
    fixed = (ours.fixed - theirs.fixed) * np.maximum(ours.weights, theirs.weights) / screen.noise
    return bool(np.mean(fixed**2) < _CLOSE_FIXED**2 and np.mean((ours.gains - theirs.gains) ** 2) < _CLOSE_GAINS**2)
