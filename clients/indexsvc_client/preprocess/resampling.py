"""Resampling prepared patterns from a detector's pixels onto the cap of a ring dictionary.

Each pixel's value is shared among the four directions of the cap around it, by the weights of a bilinear interpolation.
A query's inner product with an entry is then the sum, over the pixels, of their values times the entry interpolated at
each. So every pixel counts once, whether the pixels are finer than the cap or coarser. The pattern's mean is spread
over the whole cap, so the edge of the screen does not show.

Sixteen patterns that share their weights are resampled at a time, one in each lane of a vector.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array, ceil_div, unit
from indexsvc.compiled import for_spans, inner_kernel
from indexsvc.compiled.pairs import gather_two, paired, unpaired
from indexsvc.compiled.vectors import (
    LANES,
    aligned_zeros,
    as_floats,
    as_integers,
    floor,
    larger,
    load,
    load_as_floats,
    magnitude,
    repeat,
    smaller,
    square_root,
    store,
    total,
    transpose,
    where,
    zeros,
)
from indexsvc.crystal.rotations import matrices_from_quaternions
from indexsvc.forward import Detector
from indexsvc.forward.cap import Cap
from indexsvc_client.camera import IDEAL, Camera, screen_maps, seen_points

#: A query's largest value. The rest of int16's range is not needed.
_PEAK = 16_000
#: Centres are rounded to this step, so that neighbours on a map share their weights. That rotates a match by about
#: 0.02°, which is a seventh of the grid's own error. Refinement takes each centre as it is.
_CENTRE_STEP = 0.0005
#: The coefficients of an odd polynomial that gives the arc tangent on [0, 1] to 2·10⁻⁶ radians, highest first.
_ARC_TANGENT = (-0.01172120, 0.05265332, -0.11643287, 0.19354346, -0.33262347, 0.99997726)


class Resampler:
    """Resamples one detector's patterns onto a cap, whose axis is the mean direction of the pixels that are used.

    The cap stays where it is if a pattern has a centre of its own, so an entry means one orientation all over a map.

    Args:
        cap: The dictionary's cap.
        detector: The geometry.
        mask: bool (rows, columns), True for the pixels to use.
        camera: Says where each pixel looks, and how much it counts.

    Attributes:
        to_sample: The quaternion (4,) of the rotation from the cap's frame to the sample's.
    """

    def __init__(self, cap: Cap, detector: Detector, mask: Array, camera: Camera = IDEAL) -> None:
        self._cap = cap
        self._detector = detector
        self._pixels = np.flatnonzero(mask).astype(np.int32)
        x, y, z = unit(detector.directions()[mask].mean(axis=0))
        # This is the smallest rotation from +z to the axis. For an axis at −z, any half turn will do.
        self.to_sample = unit(np.array([1 + z, -y, x, 0.0])) if z > -1 + 1e-12 else np.array([0.0, 1, 0, 0])
        self._screen_to_cap = matrices_from_quaternions(self.to_sample).T @ detector.to_sample()
        padded = 2 * LANES * ceil_div(mask.size, 2 * LANES)
        screen = aligned_zeros(5, padded)
        screen[:3, : mask.size] = self._screen_to_cap @ seen_points(camera, detector).reshape(-1, 3).T
        screen[3, : mask.size] = (screen_maps(camera, detector.shape).gains * mask).ravel()
        screen[4, : mask.size] = mask.ravel()
        self._screen = screen
        # Each ring has a spare sum at its end, which stands for its first direction. Two spare rings lie beyond the
        # cap.
        lengths = np.array([*np.diff(cap.starts), 1, 1])
        self._rings = np.column_stack([np.cumsum(lengths + 1) - (lengths + 1), lengths]).astype(np.int32)

    def __call__(self, queries: Array, pc_shifts: Array | None = None) -> Array:
        """Resample patterns. Each is treated on its own, so batching never changes a result.

        Args:
            queries: Numbers (n, rows, columns), in the detector's shape.
            pc_shifts: Each pattern's centre less the detector's (n, 3), in Bruker's convention.

        Returns:
            int16 (n, 1, cap.size), on an arbitrary scale. It is 0 for a pattern that is uniform or not finite.
        """
        return self._resampled(queries, pc_shifts)[0][:, None]

    def gains(self, queries: Array, pc_shifts: Array | None = None) -> Array:
        """Each pattern's length (n,) on the cap over that on the detector, without its mean. Smooth ones gain most."""
        resampled, scales = self._resampled(queries, pc_shifts)
        on_screen = queries.reshape(len(queries), -1)[:, self._pixels].std(axis=1) * len(self._pixels) ** 0.5
        return resampled.std(axis=1) * self._cap.size**0.5 / scales / on_screen

    def _resampled(self, queries: Array, pc_shifts: Array | None) -> tuple[Array, Array]:
        """The values (n, cap.size), and the factor (n,) by which each pattern's were scaled."""
        count = len(queries)
        flat, scales = _as_words(queries.reshape(count, math.prod(queries.shape[1:])), self._pixels)
        steps = np.zeros((count, 3)) if pc_shifts is None else np.rint(pc_shifts / _CENTRE_STEP)
        shifts = self._detector.point_shifts(steps * _CENTRE_STEP)
        shifts = np.einsum("ij,nj->ni", self._screen_to_cap, shifts).astype(np.float32)
        order = np.lexsort(steps.T)
        resampled = np.empty((count, self._cap.size), np.int16)

        def resample(span: slice) -> None:
            room = _Room.of(self._screen.shape[1], int(self._rings[-1].sum()) + 1)
            _resample(
                flat, order[span], shifts, self._screen, self._cap.bandwidth, self._rings, room, resampled, scales
            )

        for_spans(resample, count, 1024)
        return resampled, scales


def _as_words(patterns: Array, pixels: Array) -> tuple[Array, Array]:
    """Flattened patterns as int16, and the factor (n,) by which each was scaled. Only the `pixels` count."""
    if patterns.dtype == np.int16:
        return np.ascontiguousarray(patterns), np.ones(len(patterns))
    words = np.zeros(patterns.shape, np.int16)
    with np.errstate(all="ignore"):
        used = patterns[:, pixels].astype(np.float32)
        scales = 2 * _PEAK / np.abs(used).max(axis=1).astype(float)
        words[:, pixels] = np.where(
            np.isfinite(scales[:, None] * used).all(1)[:, None], np.rint(scales[:, None] * used), 0
        )
    return words, scales


class _Room(NamedTuple):
    """Working space for 16 patterns, which lie in the lanes of a vector. Each array is flat.

    Attributes:
        places: int32 (2 × pixels,): the sum before each pixel on its inner ring, and then that on its outer one.
        weights: float32 (4 × pixels,): the weights of those sums and of the next ones, one kind after another.
        words: int16: the patterns, and afterwards their values on the cap, one pattern after another.
        pairs: int32 (256,): 32 of those values of each pattern, in the lanes.
        sums: float32: a vector for each direction of the cap, and for the spare ones. They are 0 between uses.
        lanes: float32 (32,): each pattern's mean, and then the factor by which it is scaled.
    """

    places: Array
    weights: Array
    words: Array
    pairs: Array
    sums: Array
    lanes: Array

    @classmethod
    def of(cls, pixels: int, sums: int) -> "_Room":
        sums = 2 * LANES * (sums // (2 * LANES) + 2)
        return cls(
            aligned_zeros(2 * pixels, dtype=np.int32),
            aligned_zeros(4 * pixels),
            aligned_zeros(LANES * max(pixels, sums), dtype=np.int16),
            aligned_zeros(LANES * LANES, dtype=np.int32),
            aligned_zeros(LANES * sums),
            aligned_zeros(2 * LANES),
        )


@inner_kernel
def _angle(y: Any, x: Any) -> Any:
    """`arctan2(y, x)` of vectors, from 0 to 2π."""
    ratio = smaller(magnitude(x), magnitude(y)) / larger(larger(magnitude(x), magnitude(y)), 1e-30)
    a, b, c, d, e, f = _ARC_TANGENT
    square = ratio * ratio
    angle = ratio * (((((square * a + b) * square + c) * square + d) * square + e) * square + f)
    angle = where(magnitude(y) > magnitude(x), math.pi / 2 - angle, angle)
    angle = where(x < 0, math.pi - angle, angle)
    return where(y < 0, 2 * math.pi - angle, angle)


@inner_kernel
def _place(screen: Array, shift: Array, bandwidth: int, rings: Array, places: Array, weights: Array) -> None:
    """Find the sums of the cap that each pixel is shared among, and by what weights.

    Args:
        screen: float32 (5, pixels): each pixel's point in the cap's frame, its gain, and whether it is used.
        shift: (3,): what to add to each point.
        bandwidth: The cap's.
        rings: int32 (rings + 2, 2): each ring's first sum, and its length.
        places: See `_Room`.
        weights: See `_Room`.
    """
    count = screen.shape[1]
    xs, ys, zs, gains = screen[0], screen[1], screen[2], screen[3]
    flat_rings = rings.reshape(-1).view(np.int64)
    for at in range(0, count, LANES):
        x, y, z = load(xs, at) + shift[0], load(ys, at) + shift[1], load(zs, at) + shift[2]
        ring = _angle(square_root(x * x + y * y), z) * (bandwidth / math.pi) - 0.5
        ring = smaller(larger(ring, 0), len(rings) - 2)
        store(places, at, as_integers(ring))
        store(places, count + at, as_integers(floor(ring) + 1))
        store(weights, at, ring - floor(ring))
        store(weights, count + at, smaller(larger(_angle(y, x) * (0.5 / math.pi), 0), 0.999999))
    for at in range(0, count, LANES):
        outer_part = load(weights, at) * load(gains, at)
        turn = load(weights, count + at)
        for side, part in ((0, load(gains, at) - outer_part), (1, outer_part)):
            start, length = gather_two(flat_rings, places, side * count + at)
            before = floor(turn * as_floats(length))
            after_part = part * (turn * as_floats(length) - before)
            store(places, side * count + at, as_integers((as_floats(start) + before) * LANES))
            store(weights, 2 * side * count + at, part - after_part)
            store(weights, (2 * side + 1) * count + at, after_part)


@inner_kernel
def _share(values: Any, pixel: int, places: Array, weights: Array, sums: Array) -> None:
    """Add one pixel of 16 patterns to its four sums."""
    count = len(places) // 2
    for side in range(2):
        at = np.int64(places[np.uint64(side * count + pixel)])
        store(sums, at, load(sums, at) + values * repeat(weights, 2 * side * count + pixel))
        store(sums, at + LANES, load(sums, at + LANES) + values * repeat(weights, (2 * side + 1) * count + pixel))


@inner_kernel
def _resample(
    patterns: Array,
    order: Array,
    shifts: Array,
    screen: Array,
    bandwidth: int,
    rings: Array,
    room: _Room,
    out: Array,
    scales: Array,
) -> None:
    """Resample the patterns whose numbers are in `order`, up to 16 consecutive ones of the same shift at a time."""
    first = 0
    while first < len(order):
        shift = shifts[order[first]]
        stop = first + 1
        while stop < len(order) and _are_equal(shifts[order[stop]], shift):
            stop += 1
        _place(screen, shift, bandwidth, rings, room.places, room.weights)
        for start in range(first, stop, LANES):
            _resample_lanes(patterns, order[start : min(start + LANES, stop)], screen[4], rings, room, out, scales)
        first = stop


@inner_kernel
def _are_equal(first: Array, second: Array) -> bool:
    return bool(first[0] == second[0] and first[1] == second[1] and first[2] == second[2])


@inner_kernel
def _resample_lanes(
    patterns: Array, numbers: Array, used: Array, rings: Array, room: _Room, out: Array, scales: Array
) -> None:
    places, weights, words, pairs, sums, lanes = room
    width = len(words) // LANES
    size = out.shape[1]
    counts = zeros()
    for at in range(0, len(used), LANES):
        counts += load(used, at)
    count = total(counts)
    some_pixel = 0
    while not used[some_pixel]:
        some_pixel += 1

    is_uniform = 0
    for lane in range(len(numbers)):
        pattern, own = patterns[numbers[lane]], words[lane * width :]
        for at in range(len(pattern)):
            own[at] = pattern[at]
        # Measuring from one pixel keeps the sum's rounding small.
        base = np.float32(pattern[some_pixel])
        added = spread = zeros()
        for at in range(0, len(used), LANES):
            value = (load_as_floats(own, at) - base) * load(used, at)
            added += value
            spread += magnitude(value)
        lanes[lane] = base + total(added) / count
        is_uniform |= (total(spread) == 0) << lane

    word_pairs = words.view(np.int32)
    mean = load(lanes, 0)
    for first in range(0, len(used) // 2, LANES):
        transpose(word_pairs, first, width // 2, pairs, 0, LANES)
        for pair in range(LANES):
            even, odd = unpaired(load(pairs, LANES * pair))
            _share(even - mean, 2 * (first + pair), places, weights, sums)
            _share(odd - mean, 2 * (first + pair) + 1, places, weights, sums)

    # Close the rings, and move them together over their spare sums.
    level = mean * (count / size)
    peak = zeros()
    for ring in range(len(rings) - 2):
        first, stop = LANES * rings[ring, 0], LANES * (rings[ring, 0] + rings[ring, 1])
        store(sums, first, load(sums, first) + load(sums, stop))
        for at in range(first, stop, LANES):
            value = load(sums, at) + level
            store(sums, at - LANES * ring, value)
            peak = larger(magnitude(value), peak)
    scale = _PEAK / larger(peak, 1e-30)
    store(lanes, LANES, scale)
    for first in range(0, len(sums), 2 * LANES * LANES):
        for pair in range(LANES):
            at = first + 2 * LANES * pair
            store(pairs, LANES * pair, paired(load(sums, at) * scale, load(sums, at + LANES) * scale))
            store(sums, at, zeros())
            store(sums, at + LANES, zeros())
        transpose(pairs, 0, LANES, word_pairs, first // (2 * LANES), width // 2)

    for lane in range(len(numbers)):
        resampled, own = out[numbers[lane]], words[lane * width :]
        kept = np.int16(0 if is_uniform >> lane & 1 else -1)
        for at in range(size):
            resampled[at] = own[at] & kept
        scales[numbers[lane]] *= lanes[LANES + lane]
