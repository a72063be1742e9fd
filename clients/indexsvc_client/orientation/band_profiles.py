"""How much of each pattern's band profiles its phase explains.

A related lattice has bands in the same places, so it matches well. But some of its bands have another width or
strength. So each pattern is projected on a few dozen functions of the crystal direction. The first are the master
pattern, and all that a camera or another voltage can make of it. The rest are any other profile across its main bands.

Only products between different blocks of the screen are counted. Noise, flaws of the screen and a second grain differ
from block to block, and so they drop out, however smooth they are.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array, ceil_div, unit
from indexsvc.compiled import as_int64, for_spans, inner_kernel
from indexsvc.compiled.pairs import add_pair_products, as_words, paired_bytes
from indexsvc.compiled.vectors import (
    LANES,
    aligned_zeros,
    floor,
    larger,
    load,
    load_as_floats,
    repeat,
    smaller,
    store,
    total,
    zeros,
    zeros_like,
)
from indexsvc.crystal import Phase, matrices_from_quaternions
from indexsvc.crystal.kernels import fill_matrix, row_of
from indexsvc.forward import Detector, MasterPattern
from indexsvc.forward.cube import TILE, Cube, Tile, aim, locate
from indexsvc.forward.gradients import blurred_along
from indexsvc_client.camera import Camera, seen_points

#: The number of functions. The first `_OWN` of them span what the phase itself can look like.
_FUNCTIONS = 3 * LANES
_OWN = 7
#: The σ of the master pattern's blurs, in pixels. Together they stand for any blur and any high-pass filter.
_BLURS_PX = (0.4, 0.9, 1.7, 3.2)
#: A profile is a sum of this many bumps, which are this far apart at 20 kV.
_BUMPS = 6
_BUMP_DEG = 0.75
#: The families of planes with a profile are those of the widest spacings, and then those with the strongest bands.
_WIDEST_FAMILIES = 3
_TRIED_PLANES = 80
_LARGEST_INDEX = 5
#: The width of the tables' cells, in pixels, and its limits in degrees.
_CELL_PX = 0.8
_CELL_LIMITS_DEG = (0.6, 1.2)
#: The tables hold bytes, which keeps them in the processor's cache. So many steps make a standard deviation.
_STEPS_PER_DEVIATION = 10
#: A direction's bytes, and what is added to each. The first 32 functions have the even places, and the rest the odd.
_ROW_BYTES = 4 * LANES
_OFFSET = 128
#: Pixels are rounded to this many steps for a standard deviation, and summed this many at a time. That fits 16 bits.
_PIXEL_STEPS = 6
_RUN_PIXELS = 144
#: The screen is divided into this many blocks.
_BLOCKS = 25
#: From this significance on, every second pixel is enough.
_CLEAR_SIGNIFICANCE = 15.5
#: A view that is not wide holds few bands, so a simulation's errors average less. They add this much to the error for
#: each time that its solid angle is smaller. The narrowest, such as a channelling pattern's, cannot be judged at all.
_WIDE_VIEW_DEG = 55.0
_NARROW_ERROR = 0.04
_NARROWEST_VIEW_DEG = 30.0
#: Any direction that lies on no element of symmetry. The sector is the part of the sphere that is nearest to it.
_INSIDE = np.array([0.21, 0.37, 0.9])


class Explained(NamedTuple):
    """How well their phases explain n patterns.

    Attributes:
        fraction: float32 (n,): the part of the power in the band profiles that is the phase's own. Noise can raise it
            above 1.
        error: float32 (n,): the standard deviation that noise and a narrow view give it, if the phase is right.
    """

    fraction: Array
    error: Array


class _Table(NamedTuple):
    """A phase's functions, which are orthonormal on the sphere.

    Attributes:
        cube: Its cells hold the place in `values` of their direction's functions.
        values: uint8, flat: the `_ROW_BYTES` of each direction of one sector.
    """

    cube: Cube
    values: Array


class BandProfiles:
    """Measures one detector's patterns. Several threads may call it at once.

    Args:
        master_of: Gives a phase's master pattern, as the camera sees it.
        detector: The geometry, in the shape of the patterns.
        mask: bool (rows, columns), True for the pixels to use.
        camera: The camera, for its distortion.
    """

    def __init__(
        self, master_of: Callable[[int], MasterPattern], detector: Detector, mask: Array, camera: Camera
    ) -> None:
        self._master_of = master_of
        self._detector = detector
        self._tables: dict[int, _Table] = {}
        self._tabulating = threading.Lock()
        self._view_deg = detector.pixel_deg() * math.sqrt(mask.sum())
        points = seen_points(camera, detector) @ detector.to_sample().T
        chequered = mask & (np.indices(mask.shape).sum(axis=0) % 2 == 0)
        self._all, self._half = (_in_blocks(used, points) for used in (mask, chequered))

    def __call__(
        self, queries: Array, phases: Array, orientations: Array, pc_shifts: Array | None, significance: Array
    ) -> Explained:
        """Measure some patterns. One with no phase gets NaN, and so do all in a very narrow view.

        Args:
            queries: Prepared patterns (n, rows, columns).
            phases: Their phase numbers (n,). −1 is none.
            orientations: Their quaternions (n, 4).
            pc_shifts: As for `Refiner`.
            significance: The significance (n,) of their matches.
        """
        count = len(queries)
        vectors = np.ascontiguousarray(queries).reshape(count, math.prod(queries.shape[1:]))
        orientations = np.ascontiguousarray(orientations, float)
        shifts = np.zeros((count, 3), np.float32)
        if pc_shifts is not None:
            shifts[:] = np.einsum("ij,nj->ni", self._detector.to_sample(), self._detector.point_shifts(pc_shifts))
        powers = np.full((count, 3), np.nan)

        def measure(table: _Table, pixels: Array, points: Array, rows: Array, span: slice) -> None:
            work = _Work.of(points.shape[1])
            _measure(table, pixels, points, vectors, rows[span], shifts, orientations, work, powers)

        is_clear = significance >= _CLEAR_SIGNIFICANCE
        is_judged = (phases >= 0) & (self._view_deg >= _NARROWEST_VIEW_DEG)
        for number in np.unique(phases[is_judged]).tolist():
            for used, chosen in ((self._half, is_clear), (self._all, ~is_clear)):
                rows = np.flatnonzero((phases == number) & chosen)
                if len(rows):
                    for_spans(functools.partial(measure, self._table(number), *used, rows), len(rows), 256)
        fraction, error = _explained(*powers.T)
        of_view = _NARROW_ERROR * max((_WIDE_VIEW_DEG / self._view_deg) ** 2 - 1, 0)
        return Explained(fraction, np.hypot(error, np.float32(of_view)))

    def _table(self, phase: int) -> _Table:
        with self._tabulating:
            if phase not in self._tables:
                self._tables[phase] = _tabulate(self._master_of(phase), self._detector.pixel_deg())
            return self._tables[phase]


def _in_blocks(mask: Array, points: Array) -> tuple[Array, Array]:
    """The numbers (pixels,) of a mask's pixels, block by block, and their `points` as float32 (3, slots)."""
    rows, cols = np.nonzero(mask)
    # Going along strips, down each short column in turn, makes the blocks about square.
    in_strips = np.lexsort((rows, cols, rows * math.isqrt(_BLOCKS) // len(mask)))
    arranged = aligned_zeros(3, LANES * ceil_div(len(rows), LANES))
    arranged[:, : len(rows)] = points[mask][in_strips].T
    return np.flatnonzero(mask)[in_strips].astype(np.int32), arranged


def _explained(own: Array, other: Array, noise: Array) -> Explained:
    """From the powers (n,) in the phase's own functions and in the others, and the noise's power in one function."""
    with np.errstate(invalid="ignore", divide="ignore"):
        own = np.maximum(own, noise)
        whole = own + np.maximum(other, 0)
        error = math.sqrt(2 * (_FUNCTIONS - _OWN)) * noise / whole
        return Explained((1 - other / whole).astype(np.float32), error.astype(np.float32))


def _tabulate(master: MasterPattern, pixel_deg: float) -> _Table:
    cube, directions, areas = _sector(master.phase, float(np.clip(_CELL_PX * pixel_deg, *_CELL_LIMITS_DEG)))
    weights = np.sqrt(areas / areas.sum())[:, None]

    def centred(values: Array) -> Array:
        return values - np.average(values, axis=0, weights=areas)

    sides = [directions] if master.phase.is_centrosymmetric else [directions, -directions]
    blurs = centred(
        np.column_stack([blurred_along(master, px * pixel_deg, np.array(sides)).mean(axis=0) for px in _BLURS_PX])
    )
    bands = blurs[:, 0] - blurs[:, -1]
    step = math.radians(max(_BUMP_DEG * math.sqrt(20 / (master.voltage_kv or 20)), pixel_deg / 2))
    families = _main_families(master.phase, directions, bands * areas, step)
    parts = [_bumps(directions, normals, step) for normals in families]
    bumps, widenings = (centred(np.hstack(kind)) for kind in zip(*parts, strict=True))
    profiles = np.linalg.lstsq(weights * bumps, weights[:, 0] * bands, rcond=1e-3)[0]
    powers = np.square(profiles).reshape(-1, _BUMPS)
    widths = np.repeat(powers @ np.arange(_BUMPS) / np.maximum(powers.sum(axis=1), 1e-30), _BUMPS)
    # A tone curve adds the square. A voltage widens every band, and with heat it weakens wide ones against narrow ones.
    own = [bands, blurs[:, 1:], centred(bands**2), widenings @ profiles, bumps @ (widths * profiles)]
    functions = np.column_stack([*own, bumps[:, :-1]])  # The last of those functions has one bump's place.
    orthonormal = np.linalg.qr(weights * functions)[0] / weights
    steps = np.zeros((len(directions), _ROW_BYTES))
    steps[:, : orthonormal.shape[1]] = np.clip(np.rint(_STEPS_PER_DEVIATION * orthonormal), -127, 127)
    values = aligned_zeros(len(directions), _ROW_BYTES // 2, 2, dtype=np.uint8)
    values[:] = steps.reshape(len(steps), 2, -1).swapaxes(1, 2) + _OFFSET
    return _Table(cube, values.reshape(-1))


def _sector(phase: Phase, cell_deg: float) -> tuple[Cube, Array, Array]:
    """A cube whose cells point to those of one sector; and the directions (cells, 3) and areas (cells,) of those."""
    side = math.ceil(2 / math.radians(cell_deg))
    nodes = (np.arange(side) + 0.5) * 2 / side - 1
    face = np.stack(np.broadcast_arrays(nodes, nodes[:, None], 1.0), axis=-1).reshape(-1, 3)
    is_cubic = phase.laue_class in ("m-3", "m-3m")
    points = np.concatenate([np.roll(face, axis, axis=-1) for axis in range(1 if is_cubic else 3)])
    operations = matrices_from_quaternions(phase.laue_symmetry)
    operations = np.concatenate([operations, -operations])
    folded = np.einsum("nij,nj->ni", operations[(points @ (_INSIDE @ operations).T).argmax(axis=1)], points)

    axis = (np.abs(folded).argmax(axis=1) + 1) % 3
    on_face = np.take_along_axis(folded, (np.arange(3) + axis[:, None]) % 3, axis=1)
    col, row = np.clip(((on_face[:, :2] / on_face[:, 2:] + 1) * side / 2).astype(int), 0, side - 1).T
    cells, places = np.unique((axis * (not is_cubic) * side + row) * side + col, return_inverse=True)
    areas = np.bincount(places, np.linalg.norm(points, axis=1) ** -3)
    return Cube(places.astype(np.int64) * _ROW_BYTES, side, side**2 * (not is_cubic), 0), unit(points[cells]), areas


def _main_families(phase: Phase, directions: Array, bands: Array, step: float) -> list[Array]:
    """The unit normals (planes, 3) of the families that get a profile. `bands` is weighted by the directions' areas."""
    reach = range(-_LARGEST_INDEX, _LARGEST_INDEX + 1)
    indices = np.array([hkl for hkl in itertools.product(reach, repeat=3) if hkl > (0, 0, 0) and math.gcd(*hkl) == 1])
    vectors = indices @ np.linalg.inv(phase.basis)
    left = unit(vectors[np.argsort(np.linalg.norm(vectors, axis=1).round(9), kind="stable")])
    operations = phase.point_operations
    families: list[Array] = []
    while len(left) and sum(map(len, families)) < _TRIED_PLANES * max(len(operations) / 16, 1):
        normals = operations @ left[0]
        families.append(normals[~np.tril(np.abs(normals @ normals.T) > 1 - 1e-8, -1).any(axis=1)])
        left = left[np.abs(left @ normals.T).max(axis=1) < 1 - 1e-6]

    def strength(normals: Array) -> float:
        places = np.abs(directions @ normals.T) / step
        cell, _ = np.nonzero(places < _BUMPS)
        return float(np.square(np.bincount(places[places < _BUMPS].astype(int), bands[cell])).sum() / len(normals))

    rest = sorted(families[_WIDEST_FAMILIES:], key=strength, reverse=True)
    return [*families[:_WIDEST_FAMILIES], *rest][: ceil_div(_FUNCTIONS - _OWN, _BUMPS)]


def _bumps(directions: Array, normals: Array, step: float) -> tuple[Array, Array]:
    """The bumps (cells, `_BUMPS`) across a family's bands, and what stretching each from its plane adds to it."""
    places = np.abs(directions @ normals.T)[:, :, None].astype(np.float32) / np.float32(step)
    offsets = places - np.arange(_BUMPS, dtype=np.float32)
    bumps = np.exp(-np.minimum(offsets**2, 30))
    return bumps.sum(axis=1), (places * offsets * bumps).sum(axis=1)


class _Work(NamedTuple):
    """Room for one pattern.

    Attributes:
        matrix: float32 (3, 3): its orientation.
        tile: For `locate`.
        starts: int32 (slots,): where each pixel's functions start in the table.
        looked_up: int16 (2 × slots,): `simulated` and then `measured`, as they are gathered.
        measured: float32 (slots,): its pixels.
        simulated: float32 (slots,): the first function at those.
        factors: uint32 (2 × slots,): the rounded pixels, as pairs of bytes for the even places and then for the odd.
        run: uint32 (32,): the words that are summed over a run of pixels.
        sums: float32 (2 × `_FUNCTIONS`,): each function's sum over the blocks, and then its sum of squares.
    """

    matrix: Array
    tile: Tile
    starts: Array
    looked_up: Array
    measured: Array
    simulated: Array
    factors: Array
    run: Array
    sums: Array

    @classmethod
    def of(cls, slots: int) -> "_Work":
        starts, looked_up = aligned_zeros(slots, dtype=np.int32), aligned_zeros(2 * slots, dtype=np.int16)
        measured, simulated, sums = (aligned_zeros(size) for size in (slots, slots, 2 * _FUNCTIONS))
        factors, run = (aligned_zeros(size, dtype=np.uint32) for size in (2 * slots, 2 * LANES))
        return cls(
            np.empty((3, 3), np.float32), Tile.empty(), starts, looked_up, measured, simulated, factors, run, sums
        )


@inner_kernel
def _measure(
    table: _Table,
    pixels: Array,
    points: Array,
    queries: Array,
    rows: Array,
    shifts: Array,
    orientations: Array,
    work: _Work,
    powers: Array,
) -> None:
    """Fill some `rows` of `powers` (n, 3) with the arguments of `_explained`."""
    for row in rows:
        fill_matrix(row_of(orientations, row), work.matrix)
        _look_up(table, pixels, points, queries[row], shifts[row], work)
        product = _subtract_first(work.measured, work.simulated)
        _sum_blocks(table.values, len(pixels), work)
        own, other, noise = product * product, 0.0, 0.0
        for function in range(1, _FUNCTIONS):
            square = np.float64(work.sums[function]) ** 2
            between = (square - work.sums[_FUNCTIONS + function]) * _BLOCKS / (_BLOCKS - 1)
            if function < _OWN:
                own += between
            else:
                other += between
                noise += (square - between) / (_FUNCTIONS - _OWN)
        powers[row, 0], powers[row, 1], powers[row, 2] = own, other, noise


@inner_kernel
def _look_up(table: _Table, pixels: Array, points: Array, query: Array, shift: Array, work: _Work) -> None:
    """Fill in `starts`, `measured` and `simulated`, for the orientation in `matrix`."""
    cube, values = table
    matrix, tile, starts, looked_up = work[:4]
    aim(matrix, shift, tile)
    slots = len(starts)
    cells, numbers, own_pixels = cube.cells.view(np.uint64), tile.numbers.view(np.uint32), pixels.view(np.uint32)
    for first in range(0, len(pixels), TILE):
        locate(cube, points, first, min(TILE, slots - first), as_int64(0), tile)
        own = starts[first : min(first + TILE, len(pixels))]
        for at in range(len(own)):
            own[at] = cells[numbers[at]]
    measured = looked_up[slots:]
    for at in range(len(pixels)):
        looked_up[at] = np.int16(values[np.uint32(starts[at])]) - _OFFSET
    for at in range(len(pixels)):
        measured[at] = query[own_pixels[at]]
    for at in range(0, slots, LANES):
        store(work.simulated, at, load_as_floats(looked_up, at))
        store(work.measured, at, load_as_floats(looked_up, slots + at))


@inner_kernel
def _subtract_first(measured: Array, simulated: Array) -> float:
    """Take the first function out of a pattern, since in one view it overlaps the rest. Return their product."""
    products = squares = zeros()
    for at in range(0, len(measured), LANES):
        products += load(measured, at) * load(simulated, at)
        squares += load(simulated, at) * load(simulated, at)
    amplitude = total(products) / total(squares)
    for at in range(0, len(measured), LANES):
        store(measured, at, load(measured, at) - load(simulated, at) * amplitude)
    return float(total(products))


@inner_kernel
def _sum_blocks(values: Array, count: int, work: _Work) -> None:
    """Fill in `sums`, from the products of the functions with the first `count` of `measured`."""
    starts, measured, factors, run, sums = work.starts, work.measured, work.factors, work.run, work.sums
    slots = len(measured)
    squares = zeros()
    for at in range(0, slots, LANES):
        squares += load(measured, at) * load(measured, at)
    step = math.sqrt(max(total(squares), 1e-30) / count) / _PIXEL_STEPS
    for at in range(0, slots, LANES):
        rounded = floor(larger(smaller(load(measured, at) * (1 / step), 63), -63) + 0.5)
        store(factors, at, paired_bytes(rounded, zeros()))
        store(factors, slots + at, paired_bytes(zeros(), rounded))

    rows, words, pixel_bytes = values.view(np.uint32), run.view(np.int16), factors.view(np.int8)
    for at in range(len(sums)):
        sums[at] = 0
    for block in range(_BLOCKS):
        a = b = c = zeros()
        stop = (block + 1) * count // _BLOCKS
        for first in range(block * count // _BLOCKS, stop, _RUN_PIXELS):
            even = odd = zeros_like(run)
            added = 0
            for at in range(first, min(first + _RUN_PIXELS, stop)):
                row = load(rows, starts[np.uint64(at)] >> 2)
                even = add_pair_products(even, row, repeat(factors, at))
                odd = add_pair_products(odd, row, repeat(factors, slots + at))
                added += pixel_bytes[np.uint64(4 * at)]
            of_offset = as_words(zeros() + _OFFSET * added)
            store(run, 0, even - of_offset)
            store(run, LANES, odd - of_offset)
            a += load_as_floats(words, 0) * step
            b += load_as_floats(words, LANES) * step
            c += load_as_floats(words, 2 * LANES) * step
        for at, part in ((0, a), (LANES, b), (2 * LANES, c)):
            store(sums, at, load(sums, at) + part)
            store(sums, _FUNCTIONS + at, load(sums, _FUNCTIONS + at) + part * part)
