"""Vectors rounded to 8 bits, and their dot products.

Bytes need a quarter of the memory traffic of float32, and the CPU multiplies them many times faster.
"""

from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array, ceil_div
from indexsvc.compiled.jit import kernel
from indexsvc.compiled.simd import ALIGNMENT, LANES, NARROW, TILE_ROWS, lowest_bit, score_tile

OFFSET = 128  # Added to stored values, because the CPU multiplies unsigned bytes with signed ones.
MAX_WIDTH = 65_536  # The longest vector. Longer sums of 255 × 127 would overflow 32 bits.
_LARGEST_CODE = 127  # What the largest magnitude in a vector is rounded to.
_SMALLEST_MAGNITUDE = 1e-30  # Keeps the scale of a vector of zeros above zero.
_ALL_BUT_SIGN = 0x7FFFFFFF  # The bits of a float32 that hold its magnitude.
_BAND_BYTES = (
    1 << 18
)  # A band of rows this large stays in the core's cache while every panel of queries passes over it.
_SWEEPS = 4  # The bands are visited in this many interleaved sweeps.


class Codes(NamedTuple):
    """Stored vectors. Row i is about (`values[i]` − `OFFSET`) × `scales[i]`, padded with zeros.

    Attributes:
        values: uint8 (n, width), where the width is the `padded` length of a vector.
        scales: float32 (n,).
    """

    values: Array
    scales: Array

    def first(self, count: int) -> "Codes":
        """The first `count` vectors, without a copy."""
        return Codes(self.values[:count], self.scales[:count])

    def decoded(self, rows: Array | slice) -> Array:
        """The chosen vectors as float32 (rows, width), with their padding."""
        return (self.values[rows] - np.float32(OFFSET)) * self.scales[rows, None]


class QueryCodes(NamedTuple):
    """Query vectors. Row i is about `values[i]` × `scales[i]`, padded with zeros.

    Attributes:
        values: int8 (n, width).
        scales: float32 (n,).
        starts: int32 (n,). Adding it to an integer dot product with a stored vector removes the `OFFSET`.
    """

    values: Array
    scales: Array
    starts: Array

    def take(self, rows: Array | slice) -> "QueryCodes":
        """The chosen queries."""
        return QueryCodes(self.values[rows], self.scales[rows], self.starts[rows])


def padded(length: int) -> int:
    """The width of the codes of vectors of this length: the next multiple of `ALIGNMENT`."""
    return ceil_div(length, ALIGNMENT) * ALIGNMENT


def encode_queries(vectors: Array, narrow: bool = False) -> QueryCodes:
    """Round float32 vectors (n, length) to signed bytes. `narrow` ones have 6 bits, which AVX2 ranks sooner."""
    count, length = vectors.shape
    codes = QueryCodes(
        values=np.zeros((count, padded(length)), np.int8),
        scales=np.empty(count, np.float32),
        starts=np.empty(count, np.int32),
    )
    _round_rows(np.ascontiguousarray(vectors, dtype=np.float32), NARROW if narrow else _LARGEST_CODE, *codes)
    return codes


def encode(vectors: Array) -> Codes:
    """Round float32 vectors (n, length) to unsigned bytes."""
    signed = encode_queries(vectors)
    unsigned = signed.values.view(np.uint8) ^ np.uint8(OFFSET)  # Flipping the top bit adds 128.
    return Codes(unsigned, signed.scales)


def products(queries: QueryCodes, rows: Codes) -> Array:
    """The dot product of every query with every stored vector, as float32 (queries, rows)."""
    panels, starts = _panels(queries, rows)
    out = np.empty((len(starts), len(rows.scales)), np.float32)
    _all_products(panels, starts, _read_only(rows.values), _read_only(rows.scales), out)
    return out[: len(queries.scales)] * queries.scales[:, None]


def best_rows(queries: QueryCodes, rows: Codes, count: int) -> tuple[Array, Array]:
    """Find the `count` stored vectors that have the largest dot products with each query.

    Returns:
        Their row numbers, int32 (queries, count), and their dot products, float32 (queries, count), best first. With
        fewer than `count` stored vectors there is a column for each.
    """
    panels, starts = _panels(queries, rows)
    query_count = len(queries.scales)
    count = min(count, len(rows.scales))
    numbers = np.zeros((len(starts), count), np.int32)
    scores = np.full((len(starts), count), -np.inf, np.float32)
    is_narrow = bool(np.abs(queries.values).max(initial=0) <= NARROW)
    _best_rows(
        panels, starts, is_narrow, _read_only(rows.values), _read_only(rows.scales), query_count, numbers, scores
    )
    return numbers[:query_count], scores[:query_count] * queries.scales[:, None]


def _read_only(array: Array) -> Array:
    """A read-only view, like a stored array's, so that one compiled kernel serves both."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _panels(queries: QueryCodes, rows: Codes) -> tuple[Array, Array]:
    """The queries and their starts for `score_tile`: in panels of `LANES`, interleaved four bytes at a time."""
    count, width = queries.values.shape
    if rows.values.shape != (len(rows.scales), width):
        raise ValueError(f"Queries of width {width} do not fit rows of shape {rows.values.shape}.")
    lanes = ceil_div(count, LANES) * LANES
    words = np.zeros((lanes, width // 4), np.int32)
    words[:count] = queries.values.view(np.int32)
    starts = np.zeros(lanes, np.int32)
    starts[:count] = queries.starts
    return np.ascontiguousarray(words.reshape(-1, LANES, width // 4).transpose(0, 2, 1)), starts


@kernel
def _round_rows(vectors: Array, largest_code: int, values: Array, scales: Array, starts: Array) -> None:
    """Fill the three arrays of a `QueryCodes` from float32 vectors."""
    # The bits of a magnitude sort like the magnitude, and their maximum vectorises.
    all_bits = vectors.view(np.int32)
    largest = np.empty(1, np.int32)
    for n in range(len(vectors)):
        vector = vectors[n]
        bits = all_bits[n]
        row = values[n]
        top = np.int32(0)
        for i in range(len(bits)):
            top = max(top, np.int32(bits[i] & _ALL_BUT_SIGN))
        largest[0] = top
        scales[n] = max(largest.view(np.float32)[0], np.float32(_SMALLEST_MAGNITUDE)) / np.float32(largest_code)
        inverse = np.float32(1) / scales[n]
        total = np.int32(0)
        for i in range(len(vector)):
            code = np.int32(np.rint(vector[i] * inverse))
            row[i] = code
            total = np.int32(total + code)
        starts[n] = -OFFSET * total


@kernel
def _all_products(panels: Array, starts: Array, values: Array, scales: Array, out: Array) -> None:
    """Fill `out` (lanes, rows) with the dot products, which still lack the scales of the queries."""
    count, width = values.shape
    tile = np.zeros((TILE_ROWS + 1, LANES), np.float32)  # The last row stands in for the floors.
    for first in range(0, count, TILE_ROWS):
        rows = min(TILE_ROWS, count - first)
        for panel in range(len(panels)):
            score_tile(
                panels.ctypes.data + panel * LANES * width,
                starts.ctypes.data + panel * LANES * 4,
                tile.ctypes.data + TILE_ROWS * LANES * 4,
                values.ctypes.data + first * width,
                scales.ctypes.data + first * 4,
                rows,
                width,
                tile.ctypes.data,
                False,
            )
            for lane in range(LANES):
                for row in range(rows):
                    out[panel * LANES + lane, first + row] = tile[row, lane]


@kernel
def _best_rows(
    panels: Array,
    starts: Array,
    is_narrow: bool,
    values: Array,
    scales: Array,
    query_count: int,
    numbers: Array,
    scores: Array,
) -> None:
    """Keep each query's best rows in `numbers` and `scores` (lanes, count), by insertion into a sorted list."""
    count, width = values.shape
    last = scores.shape[1] - 1
    tile = np.empty((TILE_ROWS, LANES), np.float32)
    # A query's floor is the lowest score in its list. Lanes that only pad the last panel accept nothing.
    floors = np.full(len(starts), -np.inf, np.float32)
    floors[query_count:] = np.inf
    band_rows = max(1, _BAND_BYTES // (width * TILE_ROWS)) * TILE_ROWS
    band_count = (count + band_rows - 1) // band_rows
    # Neighbouring rows are alike. Taking the bands out of order raises the floors sooner, which saves insertions.
    for sweep in range(_SWEEPS):
        for band in range(sweep, band_count, _SWEEPS):
            band_start = band * band_rows
            band_stop = min(band_start + band_rows, count)
            for panel in range(len(panels)):
                for first in range(band_start, band_stop, TILE_ROWS):
                    rows = min(TILE_ROWS, count - first)
                    masks = score_tile(
                        panels.ctypes.data + panel * LANES * width,
                        starts.ctypes.data + panel * LANES * 4,
                        floors.ctypes.data + panel * LANES * 4,
                        values.ctypes.data + first * width,
                        scales.ctypes.data + first * 4,
                        rows,
                        width,
                        tile.ctypes.data,
                        is_narrow,
                    )
                    for row in range(rows):
                        mask = masks[row]
                        while mask:
                            lane = lowest_bit(mask)
                            mask &= mask - 1  # Clear that bit.
                            query = panel * LANES + lane
                            score = tile[row, lane]
                            if score > floors[query]:  # An earlier row of this tile may have raised the floor.
                                place = last
                                while place > 0 and scores[query, place - 1] < score:
                                    scores[query, place] = scores[query, place - 1]
                                    numbers[query, place] = numbers[query, place - 1]
                                    place -= 1
                                scores[query, place] = score
                                numbers[query, place] = first + row
                                floors[query] = scores[query, last]
