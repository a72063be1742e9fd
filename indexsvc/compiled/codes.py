"""Vectors rounded to 8 bits, and their products. A quarter of the memory traffic, and many times the arithmetic."""

from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled.jit import kernel
from indexsvc.compiled.simd import ALIGNMENT, LANES, TILE_ROWS, lowest_bit, score_tile

OFFSET = 128
MAX_WIDTH = 65_536  # Longer sums of 255 × 127 would overflow 32 bits.
_BAND_BYTES = 1 << 18  # Rows stay in the core's own cache while every panel of queries passes over them.


class Codes(NamedTuple):
    """Stored vectors. Row i is about (`values[i]` − `OFFSET`) × `scales[i]`, padded with zeros."""

    values: Array
    scales: Array

    def first(self, count: int) -> "Codes":
        return Codes(self.values[:count], self.scales[:count])

    def decoded(self, rows: Array | slice) -> Array:
        return (self.values[rows] - np.float32(OFFSET)) * self.scales[rows, None]


class QueryCodes(NamedTuple):
    """Queries. Row i is about `values[i]` × `scales[i]`. Adding `starts[i]` to a product removes the `OFFSET`."""

    values: Array
    scales: Array
    starts: Array

    def take(self, rows: Array | slice) -> "QueryCodes":
        return QueryCodes(self.values[rows], self.scales[rows], self.starts[rows])


def padded(length: int) -> int:
    """The width of the codes of vectors of this length."""
    return -(-length // ALIGNMENT) * ALIGNMENT


def encode_queries(vectors: Array) -> QueryCodes:
    """Round float32 vectors (n, length) to signed bytes."""
    count, length = vectors.shape
    codes = QueryCodes(
        np.zeros((count, padded(length)), np.int8), np.empty(count, np.float32), np.empty(count, np.int32)
    )
    _round_rows(np.ascontiguousarray(vectors, dtype=np.float32), *codes)
    return codes


def encode(vectors: Array) -> Codes:
    """Round float32 vectors (n, length) to unsigned bytes."""
    signed = encode_queries(vectors)
    return Codes(signed.values.view(np.uint8) ^ np.uint8(OFFSET), signed.scales)


def products(queries: QueryCodes, rows: Codes) -> Array:
    """Every dot product, as float32 (queries, rows)."""
    panels, starts = _panels(queries, rows)
    out = np.empty((len(starts), len(rows.scales)), np.float32)
    _all_products(panels, starts, _frozen(rows.values), _frozen(rows.scales), out)
    return out[: len(queries.scales)] * queries.scales[:, None]


def best_rows(queries: QueryCodes, rows: Codes, count: int) -> tuple[Array, Array]:
    """The int32 numbers and float32 dot products (queries, count) of the best rows, best first."""
    panels, starts = _panels(queries, rows)
    count = min(count, len(rows.scales))
    numbers, scores = np.zeros((len(starts), count), np.int32), np.full((len(starts), count), -np.inf, np.float32)
    _best_rows(panels, starts, _frozen(rows.values), _frozen(rows.scales), len(queries.scales), numbers, scores)
    return numbers[: len(queries.scales)], scores[: len(queries.scales)] * queries.scales[:, None]


def _frozen(array: Array) -> Array:
    """A read-only view, like a stored array's, so that one compiled kernel serves both."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _panels(queries: QueryCodes, rows: Codes) -> tuple[Array, Array]:
    """Queries in the layout of `score_tile`: groups of `LANES`, interleaved four bytes at a time."""
    count, width = queries.values.shape
    if rows.values.shape != (len(rows.scales), width):
        raise ValueError(f"queries of width {width} cannot meet rows of shape {rows.values.shape}")
    lanes = -(-count // LANES) * LANES
    words, starts = np.zeros((lanes, width // 4), np.int32), np.zeros(lanes, np.int32)
    words[:count], starts[:count] = queries.values.view(np.int32), queries.starts
    return np.ascontiguousarray(words.reshape(-1, LANES, width // 4).transpose(0, 2, 1)), starts


@kernel
def _round_rows(vectors: Array, values: Array, scales: Array, starts: Array) -> None:
    magnitudes = vectors.view(
        np.int32
    )  # The bits of a magnitude sort like the magnitude, and their maximum vectorises.
    largest = np.empty(1, np.int32)
    for n in range(len(vectors)):
        vector, bits, row = vectors[n], magnitudes[n], values[n]
        top = np.int32(0)
        for i in range(len(bits)):
            top = max(top, np.int32(bits[i] & 0x7FFFFFFF))
        largest[0] = top
        scales[n] = max(largest.view(np.float32)[0], np.float32(1e-30)) / np.float32(127)
        inverse, total = np.float32(1) / scales[n], np.int32(0)
        for i in range(len(vector)):
            step = np.int32(np.rint(vector[i] * inverse))
            row[i] = step
            total = np.int32(total + step)
        starts[n] = -OFFSET * total


@kernel
def _all_products(panels: Array, starts: Array, values: Array, scales: Array, out: Array) -> None:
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
            )
            for lane in range(LANES):
                for row in range(rows):
                    out[panel * LANES + lane, first + row] = tile[row, lane]


@kernel
def _best_rows(
    panels: Array, starts: Array, values: Array, scales: Array, queries: int, numbers: Array, scores: Array
) -> None:
    count, width = values.shape
    last = scores.shape[1] - 1
    tile = np.empty((TILE_ROWS, LANES), np.float32)
    floors = np.full(len(starts), -np.inf, np.float32)
    floors[queries:] = np.inf
    band = max(1, _BAND_BYTES // (width * TILE_ROWS)) * TILE_ROWS
    bands = (count + band - 1) // band
    # Neighbouring rows are alike. Taking the bands out of order raises the floors sooner, which saves insertions.
    for phase in range(4):
        for number in range(phase, bands, 4):
            for panel in range(len(panels)):
                for first in range(number * band, min(number * band + band, count), TILE_ROWS):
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
                    )
                    for row in range(rows):
                        mask = masks[row]
                        while mask:
                            lane = lowest_bit(mask)
                            mask &= mask - 1
                            query, score, at = panel * LANES + lane, tile[row, lane], last
                            if score > floors[query]:
                                while at > 0 and scores[query, at - 1] < score:
                                    scores[query, at], numbers[query, at] = (
                                        scores[query, at - 1],
                                        numbers[query, at - 1],
                                    )
                                    at -= 1
                                scores[query, at], numbers[query, at] = score, first + row
                                floors[query] = scores[query, last]
