"""What each pattern says of its centre and of the camera's terms, once its own rotation and contrast are eliminated."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans
from indexsvc.crystal.rotations import quaternions_from_vectors
from indexsvc.forward import Detector, MasterPattern
from indexsvc.forward.bands import Bands
from indexsvc.forward.gradients import on_sphere, tabulate
from indexsvc.forward.projection import sample_hemispheres, weighted_projection
from indexsvc_client.camera import Camera, ScreenMaps, displacements, toned, with_blur
from indexsvc_client.geometry.joint_fit import Level
from indexsvc_client.preprocess.highpass import highpassed

#: The places of a pattern's unknowns. The blur is its whole σ², in degrees², and the band width is a logarithm.
CENTRE = slice(0, 3)
DISTORTION, EXCESS, BLUR, TONE, WIDTH = range(3, 8)
UNKNOWNS = 8

#: The σ of the fit's high-pass filter, as a fraction of the shorter side. What simulations get wrong is mostly broad.
_HIGHPASS_FRACTION = 1 / 60
#: That σ is at least this many pixels, and this many times the σ of the patterns' own blur.
_NARROWEST_HIGHPASS_PX = 0.8
_HIGHPASS_PER_BLUR = 2.0
#: Errors that all grains share show between this many blocks of the screen along each side.
_BLOCKS_PER_SIDE = 3
#: The side of the tables. Reading between their cells blurs by this σ, in degrees.
_TABLE_SIDE = 361
TABLE_BLUR_DEG = 0.27
#: The steps of the differences by the band width, the tone and the blur's σ in degrees.
_WIDTH_STEP = 0.01
_TONE_STEP = 0.02
_BLUR_STEP_DEG = 0.35
#: Up to this σ, in degrees, six rotations blur a slope well enough.
_ROUGH_BLUR_DEG = 0.8
#: Filtered patterns are clipped at this many standard deviations, against stray counts.
_CLIP_DEVIATIONS = 6
#: The least fraction of a pattern's variance that counts as noise. It limits the weight of a nearly perfect match.
_MIN_NOISE_VARIANCE = 0.05
_PATTERNS_AT_ONCE = 16


def filtered(images: Array, mask: Array, blur_px: float = 0) -> Array:
    """The pixels (..., pixels) inside a mask of images (..., rows, columns) with this blur, after the fit's filter."""
    sigma = max(min(mask.shape) * _HIGHPASS_FRACTION, _NARROWEST_HIGHPASS_PX, round(_HIGHPASS_PER_BLUR * blur_px, 1))
    return highpassed(images, mask, sigma)


class BandTables(NamedTuple):
    """A master pattern as a camera shows it: its `gradient_table`, and a table of slopes by blur, tone and width."""

    pattern: Array
    slopes: Array

    @classmethod
    def of(cls, master: MasterPattern, blur: float, tone: float, width: float) -> "BandTables":
        """Tabulate a master pattern for these values of `BLUR`, `TONE` and `WIDTH`."""

        def on_table(pattern: MasterPattern) -> Array:
            if pattern.hemispheres.shape[1] == _TABLE_SIDE:
                return pattern.hemispheres
            return on_sphere(master, _TABLE_SIDE, partial(sample_hemispheres, pattern.hemispheres))

        plain = on_table(master)
        mean, deviation = plain.mean(), plain.std()

        def widened(width: float) -> Array:
            change = Bands.of(master).change(math.exp(width), _TABLE_SIDE) if width and master.phase.lattice else 0
            return (plain + change - mean) / deviation

        def smoothed(image: Array, sigma_deg: float) -> Array:
            if sigma_deg > _ROUGH_BLUR_DEG and image.any():
                return on_table(with_blur(replace(master, hemispheres=image), sigma_deg))
            if not image.any():
                return image
            rotations = quaternions_from_vectors(np.radians(sigma_deg) * 3**0.5 * np.vstack([np.eye(3), -np.eye(3)]))
            project = partial(weighted_projection, image, orientations=rotations, weights=np.full(6, 1 / 6))
            return on_sphere(master, _TABLE_SIDE, project)

        sigma_deg = math.sqrt(max(blur - TABLE_BLUR_DEG**2, 0))
        bands = widened(width)
        sharp = replace(master, hemispheres=toned(bands, tone), energies=None)
        smooth = on_table(with_blur(sharp, sigma_deg))
        by_blur = (smoothed(smooth, _BLUR_STEP_DEG) - smooth) / (_BLUR_STEP_DEG**2 + TABLE_BLUR_DEG**2 / 2)
        by_tone = (toned(bands, tone + _TONE_STEP) - sharp.hemispheres) / _TONE_STEP
        by_width = (widened(width + _WIDTH_STEP) - bands) / _WIDTH_STEP
        by_width *= np.exp(np.float32(tone) * bands)
        slopes = [smooth, by_blur, smoothed(by_tone, sigma_deg), smoothed(by_width, sigma_deg)]
        table = np.ascontiguousarray(np.stack(slopes, axis=-1) / smooth.std(), np.float32)
        return cls(tabulate(replace(sharp, hemispheres=smooth)), table)


@dataclass(frozen=True)
class Equations:
    """The normal equations of n patterns for a step of their `UNKNOWNS`, in units of each one's residual variance.

    Attributes:
        curvatures: The matrices (n, UNKNOWNS, UNKNOWNS).
        gradients: The right sides (n, UNKNOWNS).
        block_gradients: The parts (n, 3, blocks) of the centre's gradients that come from each block of the screen.
        rotations: The rotation vector (n, 3) that each crystal needs if the unknowns stay, in radians.
        coupling: (n, 3, UNKNOWNS): by how much less it needs to rotate for a step of the unknowns.
        scores: The correlations (n,) of the filtered patterns with their simulations.
        strengths: The χ² (n,) that the simulations gain.
        bands: float32 (n, rows, columns): the simulations at each pattern's contrast, without the screen's gains.
        residuals: float32 (n, pixels): what the simulations leave of the filtered patterns.
    """

    curvatures: Array
    gradients: Array
    block_gradients: Array
    rotations: Array
    coupling: Array
    scores: Array
    strengths: Array
    bands: Array
    residuals: Array


def linearise(
    images: Array,
    mask: Array,
    screen: ScreenMaps,
    tables: list[BandTables],
    detector: Detector,
    orientations: Array,
    values: Array,
) -> Equations:
    """Compare patterns with their simulations.

    Args:
        images: The patterns' contrast (n, rows, columns), less the fixed pattern.
        mask: bool (rows, columns), True for the pixels to use.
        screen: The weights and the gains.
        tables: The tables of each pattern's phase.
        detector: The geometry, in that shape.
        orientations: Quaternions (n, 4).
        values: Each pattern's unknowns (n, UNKNOWNS). Its centre is measured from the detector's.
    """
    camera = Camera(distortion=values[0, DISTORTION], excess_deg=values[0, EXCESS])
    of_patterns = Level([table.pattern for table in tables], mask, images, values[:, CENTRE], camera=camera)
    of_slopes = replace(of_patterns, table=[table.slopes for table in tables])
    # Moving one pixel's point is what moving the centre does to that pixel.
    as_centres = (displacements(detector) @ np.linalg.inv(detector.point_shifts(np.eye(3)))).astype(np.float32)
    as_centres = np.ascontiguousarray(np.moveaxis(as_centres, -1, 1))
    count = len(images)
    blur_px = math.sqrt(values[0, BLUR]) / detector.pixel_deg()
    in_block = _blocks(mask)
    by_block = np.empty((count, 7, in_block.shape[1]))
    products = np.empty((count, 5 + UNKNOWNS, 5 + UNKNOWNS))
    bands = np.empty(images.shape, np.float32)
    residuals = np.empty((count, int(mask.sum())), np.float32)

    def compare(span: slice) -> None:
        """The rows are the simulation, its slopes by rotations and by the unknowns, and the pattern."""
        rows = np.empty((span.stop - span.start, 5 + UNKNOWNS, *mask.shape), np.float32)
        rows[:, :7] = of_patterns.only(span).simulate(detector, orientations[span])
        rows[:, 7:9] = np.einsum("tirc,nirc->ntrc", as_centres, rows[:, 4:7])
        rows[:, 9:12] = of_slopes.only(span).simulate(detector, orientations[span], by_centre=False)[:, 1:]
        bands[span] = rows[:, 0]
        rows[:, :12] *= screen.gains
        rows[:, 12] = images[span] * screen.weights
        pixels = filtered(rows, mask, blur_px)
        limit = _CLIP_DEVIATIONS * pixels[:, 12].std(axis=1, keepdims=True)
        pixels[:, 12] = np.clip(pixels[:, 12], -limit, limit)
        products[span] = pixels @ pixels.swapaxes(1, 2)
        amplitudes = (products[span, 0, 12] / products[span, 0, 0]).astype(np.float32)
        bands[span] *= amplitudes[:, None, None]
        residuals[span] = pixels[:, 12] - amplitudes[:, None] * pixels[:, 0]
        by_block[span] = (pixels[:, :7] * residuals[span, None]) @ in_block

    for_spans(compare, count, _PATTERNS_AT_ONCE, _PATTERNS_AT_ONCE)
    squares = np.maximum(products[:, 12, 12], 1e-30)
    scores = products[:, 0, 12] / np.sqrt(products[:, 0, 0] * squares)
    amplitudes = np.maximum(scores, 0.01) * np.sqrt(squares / products[:, 0, 0])
    variances = squares * np.maximum(1 - scores**2, _MIN_NOISE_VARIANCE) / residuals.shape[1]
    eliminated = np.linalg.solve(products[:, :4, :4], products[:, :4, 4:])
    left = products[:, 4:-1, 4:] - products[:, 4:-1, :4] @ eliminated
    return Equations(
        curvatures=left[..., :-1] * (amplitudes**2 / variances)[:, None, None],
        gradients=left[..., -1] * (amplitudes / variances)[:, None],
        block_gradients=(by_block[:, 4:] - eliminated[..., CENTRE].swapaxes(1, 2) @ by_block[:, :4])
        * (amplitudes / variances)[:, None, None],
        rotations=eliminated[:, 1:, -1] / amplitudes[:, None],
        coupling=eliminated[:, 1:, :-1],
        scores=scores,
        strengths=amplitudes**2 * products[:, 0, 0] / variances,
        bands=bands,
        residuals=residuals,
    )


def _blocks(mask: Array) -> Array:
    """float32 (pixels, blocks): 1 where a pixel inside a mask lies in a block. The blocks have as many pixels each."""
    rows, cols = np.nonzero(mask)
    strips = np.arange(len(rows)) * _BLOCKS_PER_SIDE // len(rows)
    blocks = np.empty(len(rows), int)
    blocks[np.lexsort((rows, cols, strips))] = np.arange(len(rows)) * _BLOCKS_PER_SIDE**2 // len(rows)
    return (blocks[:, None] == np.arange(_BLOCKS_PER_SIDE**2)).astype(np.float32)
