"""Reading gzip-compressed patterns on every core. HDF5 itself unpacks them on one, slower than they are indexed."""

import zlib

import h5py
import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans


def is_deflated(patterns: h5py.Dataset) -> bool:
    """Whether each pattern is a chunk of its own, with gzip as its only filter."""
    if patterns.ndim < 3 or patterns.chunks != (*(1,) * (patterns.ndim - 2), *patterns.shape[-2:]):
        return False
    return patterns.compression == "gzip" and patterns.id.get_create_plist().get_nfilters() == 1


def read_deflated(patterns: h5py.Dataset, start: int, count: int) -> Array | None:
    """Read consecutive patterns (count, height, width) of a dataset that `is_deflated`.

    Returns:
        The patterns; None if any is unwritten, unpacked or damaged. HDF5 then knows what to do, or what to report.
    """
    out = np.empty((count, *patterns.shape[-2:]), patterns.dtype)
    places = np.column_stack(np.unravel_index(np.arange(start, start + count), patterns.shape[:-2])).tolist()

    def unpack(span: slice) -> None:
        for pattern, (_, chunk) in zip(out[span], chunks[span], strict=True):
            content = zlib.decompressobj()
            values = content.decompress(chunk, pattern.nbytes + 1)
            if not content.eof:
                raise ValueError("The chunk is cut short, or longer than a pattern.")
            pattern[:] = np.frombuffer(values, out.dtype).reshape(pattern.shape)

    try:
        chunks = [patterns.id.read_direct_chunk((*place, 0, 0)) for place in places]
        if any(skipped_filters for skipped_filters, _ in chunks):
            return None
        for_spans(unpack, count, 16, 1)
    except (OSError, RuntimeError, ValueError, MemoryError, zlib.error):
        return None
    return out
