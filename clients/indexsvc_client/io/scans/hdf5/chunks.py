"""Reading patterns straight from their chunks, where HDF5 would be slow or would fail.

HDF5 unpacks gzip on one core, slower than patterns are indexed.
"""

import zlib

import h5py
import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans

_LZ4 = 32004


def _only_filter(patterns: h5py.Dataset) -> int | None:
    """The number of a dataset's filter, if it has just one, and each pattern is a chunk of its own."""
    if patterns.ndim < 3 or patterns.chunks != (*(1,) * (patterns.ndim - 2), *patterns.shape[-2:]):
        return None
    properties = patterns.id.get_create_plist()
    return int(properties.get_filter(0)[0]) if properties.get_nfilters() == 1 else None


def _chunks(patterns: h5py.Dataset, start: int, count: int) -> list[tuple[int, bytes]]:
    """The mask of skipped filters and the bytes of each of some consecutive patterns."""
    places = np.column_stack(np.unravel_index(np.arange(start, start + count), patterns.shape[:-2])).tolist()
    return [patterns.id.read_direct_chunk((*place, 0, 0)) for place in places]


def is_deflated(patterns: h5py.Dataset) -> bool:
    """Whether each pattern is a chunk of its own, with gzip as its only filter."""
    return _only_filter(patterns) == h5py.h5z.FILTER_DEFLATE


def is_falsely_lz4(patterns: h5py.Dataset) -> bool:
    """Whether the first pattern is marked as LZ4 but is not, as a program that writes chunks directly may leave it."""
    return _only_filter(patterns) == _LZ4 and read_plain(patterns, 0, 1) is not None


def read_plain(patterns: h5py.Dataset, start: int, count: int) -> Array | None:
    """Read consecutive patterns of a dataset that `is_falsely_lz4`; None unless each chunk is just its pixels."""
    shape = patterns.shape[-2:]
    size = shape[0] * shape[1] * patterns.dtype.itemsize
    try:
        chunks = [chunk for _, chunk in _chunks(patterns, start, count)]
    except (OSError, RuntimeError, ValueError, MemoryError):
        return None
    if any(len(chunk) != size or chunk.startswith(size.to_bytes(8, "big")) for chunk in chunks):  # LZ4 starts so.
        return None
    return np.frombuffer(bytearray().join(chunks), patterns.dtype).reshape(count, *shape)


def read_deflated(patterns: h5py.Dataset, start: int, count: int) -> Array | None:
    """Read consecutive patterns (count, height, width) of a dataset that `is_deflated`.

    Returns:
        The patterns; None if any is unwritten, unpacked or damaged. HDF5 then knows what to do, or what to report.
    """
    out = np.empty((count, *patterns.shape[-2:]), patterns.dtype)

    def unpack(span: slice) -> None:
        for pattern, (_, chunk) in zip(out[span], chunks[span], strict=True):
            content = zlib.decompressobj()
            values = content.decompress(chunk, pattern.nbytes + 1)
            if not content.eof:
                raise ValueError("The chunk is cut short, or longer than a pattern.")
            pattern[:] = np.frombuffer(values, out.dtype).reshape(pattern.shape)

    try:
        chunks = _chunks(patterns, start, count)
        if any(skipped_filters for skipped_filters, _ in chunks):
            return None
        for_spans(unpack, count, 16, 1)
    except (OSError, RuntimeError, ValueError, MemoryError, zlib.error):
        return None
    return out
