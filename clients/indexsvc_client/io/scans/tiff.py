"""TIFF stacks, with one page for each pattern."""

import logging
import struct
import threading
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc_client.io.scans import aztec_tiff
from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.scans.images import grey_pixels, page_pixels
from indexsvc_client.io.scans.npy import StoredArrayScan, split_shape
from indexsvc_client.io.scans.options import ScanOptions

_FORMAT = "TIFF stack"


class _ErrorCollector(logging.Handler):
    """Collects the errors that tifffile logs.

    tifffile only logs a broken chain of pages, and carries on with fewer. A damaged stack would pass for a short one.
    """

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.errors: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        """Keep a record's message if it is an error."""
        if record.levelno >= logging.ERROR and record.thread == threading.get_ident():
            self.errors.append(record.getMessage())


class _PagedStack(Scan):
    """A stack that must be decoded page by page. `shape` is that of all its patterns as one array."""

    format = _FORMAT

    def __init__(self, path: Path, file: tifffile.TiffFile, shape: tuple[int, ...], options: ScanOptions) -> None:
        count, map_shape = split_shape(shape, path)
        whole_pages = _count_whole_pages(file)
        page = file.series[0].keyframe
        super().__init__(path, shape[-2:], page.dtype)
        self._pages = file.pages
        self._lock = threading.Lock()
        self._pillow_image = None
        is_colour = page.samplesperpixel > 1 or page.photometric == tifffile.PHOTOMETRIC.PALETTE
        if is_colour or page.compression not in tifffile.TIFF.DECOMPRESSORS:  # such as LZW and JPEG
            self._pillow_image = self.resources.enter_context(Image.open(path, formats=["TIFF"]))
        self._lay_out(count, options, map_shape, stored=whole_pages)

    def _read(self, start: int, count: int) -> Array:
        patterns = np.empty((count, *self.pattern_shape), self.dtype)
        with self._lock:
            for number, pattern in enumerate(patterns, start):
                if self._pillow_image is None:
                    pattern[:] = page_pixels(self._pages[number].aspage())
                else:
                    self._pillow_image.seek(number)
                    pattern[:] = grey_pixels(self._pillow_image)
        return patterns


def open_tiff(path: Path, options: ScanOptions) -> Scan:
    """Open a TIFF file as a scan. Raises `FormatError` if it is damaged or is not one stack of patterns."""
    collector = _ErrorCollector()
    tifffile_log = logging.getLogger("tifffile")
    tifffile_log.addHandler(collector)
    file = None
    try:
        file = tifffile.TiffFile(path)
        _check_pages(path, file, collector)
        scan = _open_stack(path, file, options)
        scan.resources.callback(file.close)
        aztec_tiff.state_tags(scan, _aztec_tags(file, scan.stored))
        return scan
    except Exception as error:
        if file:
            file.close()
        if isinstance(error, FormatError):
            raise
        raise FormatError(f"{path} is a truncated or damaged TIFF file: {error}.") from error
    finally:
        tifffile_log.removeHandler(collector)


def _check_pages(path: Path, file: tifffile.TiffFile, collector: _ErrorCollector) -> None:
    """Refuse a file whose chain of pages is broken, or whose pages are not all alike."""
    # tifffile parses the file, and logs its faults, when these two are first asked for.
    page_count = len(file.pages)
    all_series = file.series
    file.filehandle.seek(file.pages.next_page_offset)
    if collector.errors or _read_offset(file) != 0:  # The last page of a whole chain points to no other.
        raise FormatError(f"{path} is truncated or damaged: its chain of pages breaks off after {page_count:,}.")
    if len({(series.keyframe.shape, series.dtype) for series in all_series}) > 1:
        raise FormatError(f"The pages of {path} differ in size or type, so it is not one stack of patterns.")


def _read_offset(file: tifffile.TiffFile) -> int:
    """Read the offset that is stored at the file's current position."""
    (offset,) = struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))
    return offset


def _open_stack(path: Path, file: tifffile.TiffFile, options: ScanOptions) -> Scan:
    """Read the stack as one block of bytes if it is stored so, and otherwise page by page."""
    series = file.series[0]
    page = series.keyframe
    pattern_shape = (page.imagelength, page.imagewidth)
    if len(file.series) > 1:  # A file that was written a page at a time can have a series for each.
        return _PagedStack(path, file, (len(file.pages), *pattern_shape), options)

    stack_axes = len(series.shape) - len(page.shape)
    shape = (*series.shape[:stack_axes], *pattern_shape)
    is_plain_grey = page.samplesperpixel == 1 and page.photometric == tifffile.PHOTOMETRIC.MINISBLACK
    if series.dataoffset is not None and is_plain_grey:
        dtype = series.dtype.newbyteorder(file.byteorder)
        return StoredArrayScan(path, series.dataoffset, shape, dtype, options, _FORMAT)
    return _PagedStack(path, file, shape, options)


def _aztec_tags(file: tifffile.TiffFile, count: int) -> dict[int, aztec_tiff.AztecTag]:
    """AZtec's tags in a sample of the first `count` pages, by page number."""
    if not count or aztec_tiff.TAG not in file.pages.first.tags:
        return {}
    numbers = aztec_tiff.sampled_images(min(count, len(file.pages)))
    contents = {number: file.pages[number].aspage().tags.valueof(aztec_tiff.TAG) for number in numbers}
    return {number: aztec_tiff.AztecTag(content) for number, content in contents.items() if content}


def _count_whole_pages(file: tifffile.TiffFile) -> int:
    """The number of pages, less the last if its pixels run past the end of the file."""
    page_count = len(file.pages)
    last = file.pages[page_count - 1]
    end = max(offset + size for offset, size in zip(last.dataoffsets, last.databytecounts, strict=True))
    return page_count - 1 if end > file.filehandle.size else page_count
