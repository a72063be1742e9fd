"""Fitting the camera, the pattern centre and its movement together, from a geometry that is nearly right."""

import math
from dataclasses import dataclass, replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import matrices_from_quaternions
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.forward import Detector, MasterPattern
from indexsvc_client.camera import Camera, Screen, ScreenMaps
from indexsvc_client.geometry.camera_equations import (
    BLUR,
    CENTRE,
    DISTORTION,
    EXCESS,
    TABLE_BLUR_DEG,
    TONE,
    WIDTH,
    BandTables,
    Equations,
    linearise,
)
from indexsvc_client.geometry.misfit import Misfit, measure_misfit
from indexsvc_client.geometry.parameters import TERMS, Layout, Places
from indexsvc_client.geometry.plane import grain_numbers
from indexsvc_client.geometry.pooling import Pool, Solution, Term, Variances, block_scatter, chi_squares
from indexsvc_client.geometry.screen_fit import fit_screen, noise_contrast
from indexsvc_client.orientation.refinement import PIXEL_BLUR

#: The most Gauss-Newton steps.
_ITERATIONS = 12
#: Only the crystals are rotated while the median one has farther to go than this, for this many steps at most.
_ROUGH_DEG = 0.2
_ROUGH_STEPS = 3
#: The terms are chosen anew in this many steps, and then stay.
_STEPS_TO_CHOOSE = 3
#: The limits of the factor on a step.
_STRETCHES = (0.45, 1.5)
#: The fit ends with a step that rotates the median crystal by less than this.
_SETTLED_DEG = 0.04
#: The master patterns are tabulated again for a step that changes this fraction of the bands' variance.
_RETABULATED = 0.004
#: The longest step of a rotation, in radians, and of each unknown.
_LONGEST_ROTATION = math.radians(1.5)
_LONGEST_STEPS = np.array([0.02, 0.02, 0.02, 0.03, 0.3, 1.0, 0.3, 0.12])
#: The limits of the blur's σ², the tone and the logarithm of the band width.
_LOWEST = np.array([TABLE_BLUR_DEG**2, -0.9, -0.6])
_HIGHEST = np.array([9.0, 0.3, 0.7])
#: The optics count as blurring if the whole blur is this many times a pixel's own.
_LEAST_BLUR = 1.25
#: Patterns are sharp below the first of these fractions of a pixel's own σ², and are not above the second.
_SHARP_BLUR = 0.3
_SMOOTH_BLUR = 0.5
#: A pattern is left out if it would move the centre this many times as far as most, as one of two grains does.
_OUTLIER_SHIFT = 3.0
_FEWEST_FOR_OUTLIERS = 12


@dataclass(frozen=True)
class IndexedPatterns:
    """n patterns with their rough orientations.

    Attributes:
        images: Their contrast (n, rows, columns), from `Preparer.contrast` with no camera.
        mask: bool (rows, columns), True for the pixels to use.
        phase: Their phases' numbers (n,).
        orientations: Quaternions (n, 4).
        centres: The pattern centres (n, 3) at which they have those.
        places: Where they lie on the map.
        averaged: How many points' patterns each is the mean of.
    """

    images: Array
    mask: Array
    phase: Array
    orientations: Array
    centres: Array
    places: Places
    averaged: int = 1


@dataclass(frozen=True)
class CameraFit:
    """A fitted camera and geometry.

    Attributes:
        camera: The camera.
        detector: The geometry from whose centre the `solution` is measured.
        layout: What the parameters mean.
        pool: The equations of the grains.
        solution: The parameters that were taken.
        coupling: (3, UNKNOWNS): the rotation vector in the sample frame, in radians, that an error of each causes.
        misfit: What the simulations get wrong.
        scatter: The `block_scatter`. If it is above 1, the covariances are too small by that factor.
        patterns: How many patterns count in the fit.
        band_width: The bands' width against the master patterns', and the standard deviation of its logarithm,
            whether or not the camera has taken it.
    """

    camera: Camera
    detector: Detector
    layout: Layout
    pool: Pool
    solution: Solution
    coupling: Array
    misfit: Misfit
    scatter: float
    patterns: int
    band_width: tuple[float, float]


class CameraFitter:
    """Fits samples of one scan. Each fit starts from the camera of the last.

    Args:
        masters: The master pattern of each phase.
        known: The camera of a calibration, or one that has only the screen's flaws. The fit leaves it where the
            patterns show no reason to change it.
        start: The camera to start from.
        stated_pc: The centre that was stated, if one was.
    """

    def __init__(
        self, masters: list[MasterPattern], known: Camera, start: Camera, stated_pc: list[float] | None
    ) -> None:
        self._masters = masters
        self._known = known
        self._camera = start
        self._stated_pc = stated_pc
        self._unknowns: Array | None = None
        self._tabulated = np.zeros(0)
        self._tables: dict[int, BandTables] = {}

    def __call__(self, sample: IndexedPatterns, detector: Detector) -> CameraFit:
        """Fit a sample. The `detector` has its shape, and a centre near its patterns'."""
        shape = detector.shape
        pixel_blur_deg = PIXEL_BLUR * detector.pixel_deg()
        usual = _unknowns_of(self._known, pixel_blur_deg)
        values = np.tile(
            _unknowns_of(self._camera, pixel_blur_deg) if self._unknowns is None else self._unknowns,
            (len(sample.images), 1),
        )
        values[:, CENTRE] = sample.centres - detector.pc
        known = self._known.screen.maps(shape) if self._known.screen else None
        screen = self._camera.screen.maps(shape) if self._camera.screen else None
        fixed = screen.fixed if screen else np.float32(0)
        phases = [master.phase for master in self._masters]
        orientations = sample.orientations
        grains = grain_numbers(orientations, sample.phase, phases)
        stated = None if self._stated_pc is None else np.subtract(self._stated_pc, detector.pc)
        has_lattices = all(phase.lattice for phase in phases)
        of_geometry, of_bands = _Stretch(), _Stretch()
        layout = None
        steps_taken = 0

        for iteration in range(_ITERATIONS):
            maps = screen or ScreenMaps.flat(shape)
            mask = sample.mask & (maps.weights > 0)
            values[:, BLUR:] = self._tabulate(values[0], sample.phase)
            tables = [self._tables[number] for number in sample.phase.tolist()]
            equations = linearise(sample.images - fixed, mask, maps, tables, detector, orientations, values)
            if iteration < _ROUGH_STEPS and _median_deg(equations.rotations) > _ROUGH_DEG:
                orientations = _rotated(orientations, equations.rotations)
                continue

            misfit = measure_misfit(equations, orientations, sample.phase, phases, sample.places, sample.averaged)
            misfit = misfit.or_usual(is_real=bool(values[0, TONE]))
            sides = equations.gradients + np.einsum("nij,nj->ni", equations.curvatures, values - usual)
            kept = _agreeing(equations)
            if layout is None or steps_taken < _STEPS_TO_CHOOSE:
                layout = Layout.likeliest(sample.places, kept, equations.curvatures, sides)
                terms = layout.terms(len(set(grains[kept])), has_lattices, misfit.is_real)
            pool, solution, scatter = _pooled(equations, sides, layout, terms, grains, kept, misfit, stated)
            steps_taken += 1
            if steps_taken == _STEPS_TO_CHOOSE:
                terms = solution.free, []
            wanted = usual + layout.design() @ solution.values
            wanted[:, BLUR:] = np.clip(wanted[:, BLUR:], _LOWEST, _HIGHEST)
            steps = np.clip(wanted - values, -_LONGEST_STEPS, _LONGEST_STEPS)
            rotations = equations.rotations - np.einsum("nij,nj->ni", equations.coupling, steps)
            change = _change_of_bands(equations, steps[0])
            is_retabulated = bool(change @ change > _RETABULATED)
            stretch = of_geometry(rotations[kept].mean(axis=0))
            steps[:, :BLUR] *= stretch
            steps[:, BLUR:] *= of_bands(change) if is_retabulated else 0
            orientations = _rotated(orientations, stretch * rotations)
            values += steps

            is_settled = not is_retabulated and _median_deg(rotations) < _SETTLED_DEG
            if is_settled and steps_taken > 1:
                break
            screen, fixed = fit_screen(sample.images, equations.bands, sample.mask, grains, known, maps)
            if is_settled and not screen:
                break

        assert layout is not None
        self._unknowns = values[0].copy()
        noise = noise_contrast(sample.images, screen, sample.mask) if screen else 0.0
        self._camera = replace(
            _camera_of(wanted[0], pixel_blur_deg),
            kv=self._masters[0].voltage_kv,
            screen=screen and Screen.of(screen, noise),
            sharp=_is_sharp(pool, solution, usual[BLUR], pixel_blur_deg),
        )
        to_sample = matrices_from_quaternions(orientations[kept]).swapaxes(1, 2)
        coupling = (to_sample @ equations.coupling[kept]).mean(axis=0)
        with_width = pool.solve(solution.free | (np.arange(len(solution.free)) == TERMS + WIDTH))
        place = TERMS + WIDTH
        width = math.exp(usual[WIDTH] + with_width.values[place]), math.sqrt(with_width.covariance[place, place])
        count = int(kept.sum())
        return CameraFit(self._camera, detector, layout, pool, solution, coupling, misfit, scatter, count, width)

    def _tabulate(self, values: Array, phase: Array) -> Array:
        """Have the tables of these phases ready, and return the blur, the tone and the band width that they have."""
        wanted = np.clip(values[BLUR:], _LOWEST, _HIGHEST)
        if not np.array_equal(wanted, self._tabulated):
            self._tabulated = wanted
            self._tables = {}
        for number in set(phase.tolist()) - set(self._tables):
            self._tables[number] = BandTables.of(self._masters[number], *wanted)
        return wanted


def _unknowns_of(camera: Camera, pixel_blur_deg: float) -> Array:
    blur = pixel_blur_deg**2 + camera.blur_deg**2
    return np.array([0, 0, 0, camera.distortion, camera.excess_deg, blur, camera.tone, math.log(camera.band_width)])


def _camera_of(unknowns: Array, pixel_blur_deg: float) -> Camera:
    is_blurred = unknowns[BLUR] > (_LEAST_BLUR * pixel_blur_deg) ** 2 and unknowns[BLUR] > _LOWEST[0]
    return Camera(
        distortion=round(float(unknowns[DISTORTION]), 5),
        excess_deg=round(float(unknowns[EXCESS]), 3),
        blur_deg=round(math.sqrt(unknowns[BLUR] - pixel_blur_deg**2), 2) if is_blurred else 0.0,
        tone=round(float(unknowns[TONE]), 3),
        band_width=round(math.exp(unknowns[WIDTH]), 3),
    )


def _is_sharp(pool: Pool, solution: Solution, usual_blur: float, pixel_blur_deg: float) -> bool | None:
    """`Camera.sharp`, from the blur that fits best, whether or not the camera has taken it."""
    place = TERMS + BLUR
    with_blur = pool.solve(solution.free | (np.arange(len(solution.free)) == place))
    fraction = (usual_blur + with_blur.values[place]) / pixel_blur_deg**2
    error = 2 * math.sqrt(with_blur.covariance[place, place]) / pixel_blur_deg**2
    return True if fraction + error < _SHARP_BLUR else False if fraction - error > _SMOOTH_BLUR else None


class _Stretch:
    """Gives the factor for each step. Steps overshoot if the patterns are sharper than their simulations."""

    def __init__(self) -> None:
        self._factor = 0.8
        self._last: Array | None = None

    def __call__(self, step: Array) -> float:
        if self._last is not None:
            left = min(float(step @ self._last / max(self._last @ self._last, 1e-30)), 0.5)
            self._factor = float(np.clip(self._factor / (1 - left), *_STRETCHES))
        self._last = step
        return self._factor


def _pooled(
    equations: Equations,
    sides: Array,
    layout: Layout,
    terms: tuple[Array, list[Term]],
    grains: Array,
    kept: Array,
    misfit: Misfit,
    stated: Array | None,
) -> tuple[Pool, Solution, float]:
    """Pool and solve the equations of the `kept` patterns, with the variances that they show. Add `block_scatter`."""
    curvatures, sides, design = equations.curvatures[kept], sides[kept], layout.design()[kept]
    members = (grains[kept] == np.unique(grains[kept])[:, None]).astype(float)
    expected = Variances.expected(misfit.shared)
    values = (
        design @ Pool.of(curvatures, sides, design, members, expected, layout.spreads(), stated).choose(*terms).values
    )
    variances = expected.measured(curvatures, sides - np.einsum("nij,nj->ni", curvatures, values), members)
    pool = Pool.of(curvatures, sides, design, members, variances, layout.spreads(), stated)
    return pool, pool.choose(*terms), block_scatter(curvatures, equations.block_gradients[kept], members, variances)


def _agreeing(equations: Equations) -> Array:
    """Which patterns (n,) agree with their centres about as well as most do."""
    chi_square = chi_squares(equations.curvatures[:, CENTRE, CENTRE], equations.gradients[:, CENTRE])
    return (chi_square <= _OUTLIER_SHIFT**2 * np.median(chi_square)) | (len(chi_square) < _FEWEST_FOR_OUTLIERS)


def _change_of_bands(equations: Equations, step: Array) -> Array:
    """A step of the blur, tone and band width, scaled so that its square is a fraction of the bands' variance."""
    powers, axes = np.linalg.eigh(equations.curvatures[:, BLUR:, BLUR:].mean(axis=0) / equations.strengths.mean())
    return axes @ (np.sqrt(np.maximum(powers, 0)) * (step[BLUR:] @ axes))


def _median_deg(rotations: Array) -> float:
    return math.degrees(np.median(np.linalg.norm(rotations, axis=1)))


def _rotated(orientations: Array, rotations: Array) -> Array:
    excess = np.maximum(1, np.linalg.norm(rotations, axis=1, keepdims=True) / _LONGEST_ROTATION)
    return multiply(quaternions_from_vectors(rotations / excess), orientations)
