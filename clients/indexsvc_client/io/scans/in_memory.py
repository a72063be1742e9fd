"""Taking what a program already holds as a scan: an array, a Dask array or a kikuchipy signal."""

from typing import Any

import numpy as np

from indexsvc.errors import InputError
from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.scans.lazy import LazyScan, is_dask_array
from indexsvc_client.io.scans.npy import ArrayScan
from indexsvc_client.io.scans.options import ScanOptions
from indexsvc_client.io.scans.signal import is_signal, signal_scan


def as_scan(thing: Any, options: ScanOptions | None = None) -> Scan:
    """Take patterns that are not in a file as a scan. They are not copied, and lazy ones are not computed.

    Args:
        thing: A kikuchipy signal; or an array (map rows, map columns, height, width), (points, height, width) or
            (height, width), which may be NumPy's, Dask's, or anything that is sliced alike, such as an HDF5 dataset.
        options: What `thing` does not say, or says wrongly.

    Returns:
        The scan. A signal also gives its steps, geometry, static background, voltage and crystal map.

    Raises:
        InputError: `thing` is none of those, or `options` has one that only a file can have.
        FormatError: The shape or type is not that of patterns, or they do not fill the map.

    Example:
        >>> import numpy as np
        >>> from indexsvc_client.io.scans import as_scan
        >>> as_scan(np.ones((2, 3, 60, 60), np.uint8)).grid.shape
        (2, 3)
    """
    if options is None:
        options = ScanOptions()
    if options.name is not None or options.growing:
        raise InputError("`ScanOptions.name` and following a scan as it grows are only for files.")
    if is_signal(thing):
        scan = signal_scan(thing, options)
    elif is_dask_array(thing):
        scan = LazyScan(thing, options)
    else:
        scan = ArrayScan(_sliceable(thing), options)
    if scan.metadata.static_background is not None:
        scan.metadata.static_background = options.correct(scan.metadata.static_background)
    return scan


def _sliceable(thing: Any) -> Any:
    """The thing itself if it is sliced like an array, and otherwise an array of its values."""
    if isinstance(thing, Scan):
        raise InputError("The scan is open already. Use it as it is, or open its source again with other options.")
    if isinstance(getattr(thing, "dtype", None), np.dtype) and all(hasattr(thing, n) for n in ("shape", "__getitem__")):
        return thing
    try:
        patterns = np.asarray(thing)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {type(thing).__name__} does not make an array of patterns of one size.") from error
    if patterns.dtype == object:
        raise InputError(
            f"A {type(thing).__name__} is not a scan. Give a path, an array, a Dask array or a kikuchipy signal."
        )
    return patterns
