"""Resampling prepared patterns from a detector's pixels onto the cap of a ring dictionary.

Each pixel's value is shared among the four directions of the cap around it, by the weights of a bilinear interpolation.
A query's inner product with an entry is then the sum, over the pixels, of their values times the entry interpolated at
each. So every pixel counts once, whether the pixels are finer than the cap or coarser. The pattern's mean is spread
over the whole cap, so the edge of the screen does not show.
"""

import math
from typing import Any

import numpy as np

from indexsvc.arrays import Array, ceil_div, unit
from indexsvc.compiled import for_spans, inner_kernel, kernel
from indexsvc.compiled.vectors import (
    LANES,
    add_to_two,
    aligned_zeros,
    as_integers,
    floor,
    larger,
    largest,
    load,
    load_alternate,
    magnitude,
    smaller,
    square_root,
    store,
    store_alternate,
    total,
    where,
    zeros,
)
from indexsvc.crystal.rotations import matrices_from_quaternions
from indexsvc.forward import Detector
from indexsvc.forward.cap import Cap
from indexsvc_client.camera import IDEAL, Camera, screen_maps, seen_points

#: A query's largest value. The rest of int16's range is not needed.
_PEAK = 16_000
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
        self._points = aligned_zeros(3, LANES * ceil_div(len(self._pixels), LANES))
        self._points[:, : len(self._pixels)] = self._screen_to_cap @ seen_points(camera, detector)[mask].T
        self._gains = screen_maps(camera, detector.shape).gains[mask]
        self._rings = np.column_stack([[*cap.starts, cap.size + 1], [*np.diff(cap.starts), 1, 1]]).astype(np.float32)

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
        shifts = np.zeros((len(queries), 3)) if pc_shifts is None else self._detector.point_shifts(pc_shifts)
        shifts = np.einsum("ij,nj->ni", self._screen_to_cap, shifts).astype(np.float32)
        resampled = np.zeros((len(queries), self._cap.size), np.int16)
        scales = np.ones(len(queries))

        def resample(span: slice) -> None:
            with np.errstate(over="ignore"):
                flat = np.ascontiguousarray(queries[span], np.int16 if queries.dtype == np.int16 else np.float32)
            flat = flat.reshape(len(flat), -1)
            screen = self._pixels, self._points, self._gains
            _resample(flat, *screen, shifts[span], self._cap.bandwidth, self._rings, resampled[span], scales[span])

        for_spans(resample, len(queries), 256)
        return resampled, scales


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


@kernel
def _place(points: Array, shift: Array, bandwidth: int, rings: Array, places: Array, weights: Array) -> None:
    """Find the directions of the cap that each pixel is shared among, and by what weights.

    Args:
        points: float32 (3, pixels), in the cap's frame.
        shift: (3,): what to add to each.
        bandwidth: The cap's.
        rings: float32 (rings + 2, 2): each ring's start and length. Two spare ones take what falls beyond the cap.
        places: int32 (2 × pixels,): receives the direction before each pixel on its inner ring, and then its outer one.
        weights: float32 (4 × pixels,): receives the weights of each of those directions and of the next, side by side.
    """
    count = points.shape[1]
    xs, ys, zs = points[0], points[1], points[2]
    flat_rings = rings.reshape(-1).view(np.int64)
    for at in range(0, count, LANES):
        x, y, z = load(xs, at) + shift[0], load(ys, at) + shift[1], load(zs, at) + shift[2]
        ring = _angle(square_root(x * x + y * y), z) * (bandwidth / math.pi) - 0.5
        ring = smaller(larger(ring, 0), len(rings) - 2)
        store(places, at, as_integers(ring))
        store(weights, 2 * count + 2 * at, ring - floor(ring))
        store(weights, 2 * count + 2 * at + LANES, smaller(larger(_angle(y, x) * (0.5 / math.pi), 0), 0.999999))

    looked_up = np.empty(2 * count, np.int64)
    for at in range(count):
        looked_up[at] = flat_rings[np.uint32(places[at])]
        looked_up[count + at] = flat_rings[np.uint32(places[at] + 1)]
    extents = looked_up.view(np.float32)
    for at in range(0, count, LANES):
        outer_part = load(weights, 2 * count + 2 * at)
        turn = load(weights, 2 * count + 2 * at + LANES)
        for first, part in ((at, 1 - outer_part), (count + at, outer_part)):
            start, length = load_alternate(extents, 2 * first)
            before = floor(turn * length)
            after_part = part * (turn * length - before)
            store(places, first, as_integers(start + before))
            store_alternate(weights, 2 * first, part - after_part, after_part)


@kernel
def _resample(
    patterns: Array,
    pixels: Array,
    points: Array,
    gains: Array,
    shifts: Array,
    bandwidth: int,
    rings: Array,
    out: Array,
    scales: Array,
) -> None:
    count = len(pixels)
    padded = points.shape[1]
    size = out.shape[1]
    places = np.empty(2 * padded, np.int32)
    weights = np.empty(4 * padded, np.float32)
    values = np.empty(padded, np.float32)
    # Each direction has two sums: its own, and one for the next direction of its ring.
    shares = np.empty(2 * (size + 2 * LANES), np.float32)
    sums = np.empty(size + LANES, np.float32)
    for n in range(len(patterns)):
        if n == 0 or (shifts[n, 0], shifts[n, 1], shifts[n, 2]) != (
            shifts[n - 1, 0],
            shifts[n - 1, 1],
            shifts[n - 1, 2],
        ):
            _place(points, shifts[n], bandwidth, rings, places, weights)

        # Measuring from the first pixel keeps the sum's rounding small, and makes the padding count for nothing.
        pattern = patterns[n]
        first_value = np.float32(pattern[pixels[0]])
        for at in range(count):
            values[at] = np.float32(pattern[np.uint32(pixels[at])]) - first_value
        values[count:] = 0
        added = spread = zeros()
        for at in range(0, padded, LANES):
            added += load(values, at)
            spread += magnitude(load(values, at))
        if not 0 < total(spread) < np.inf:
            continue
        mean = np.float32(total(added) / count)

        shares[:] = 0
        for at in range(count):
            value = (values[at] - mean) * gains[at]
            add_to_two(shares, 2 * places[at], weights, 2 * at, value)
            add_to_two(shares, 2 * places[padded + at], weights, 2 * (padded + at), value)
        level = (mean + first_value) * np.float32(count / size)
        for ring in range(len(rings) - 2):
            first = int(rings[ring, 0])
            stop = int(rings[ring + 1, 0])
            for at in range(first + 1, stop, LANES):
                store(sums, at, load_alternate(shares, 2 * at)[0] + load_alternate(shares, 2 * at - 2)[1] + level)
            sums[first] = shares[2 * first] + shares[2 * stop - 1] + level
        sums[size:] = 0

        peak = zeros()
        for at in range(0, size, LANES):
            peak = larger(magnitude(load(sums, at)), peak)
        scales[n] = scale = np.float32(_PEAK / max(largest(peak), 1e-30))
        resampled = out[n]
        for at in range(size):
            resampled[at] = np.int16(np.int32(np.rint(sums[at] * scale)))
