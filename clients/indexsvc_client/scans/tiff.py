"""TIFF stacks: one page for each pattern."""

import logging
import struct
import threading
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc_client.scans.base import Scan, ScanOptions
from indexsvc_client.scans.binary import BinaryScan
from indexsvc_client.scans.images import grey
from indexsvc_client.scans.npy import split_shape

MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class _Complaints(logging.Handler):
    """tifffile logs a broken chain of pages and carries on with fewer, which would be a misread."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.errors: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR and record.thread == threading.get_ident():
            self.errors.append(record.getMessage())


class _PlainStack(BinaryScan):
    format = "TIFF stack"


class _PagedStack(Scan):
    format = "TIFF stack"

    def __init__(self, path: Path, file: tifffile.TiffFile) -> None:
        page = file.series[0].keyframe
        super().__init__(path, (page.imagelength, page.imagewidth), page.dtype)
        self._pages, self._lock, self._pillow = file.pages, threading.Lock(), None
        if page.compression not in tifffile.TIFF.DECOMPRESSORS or page.samplesperpixel > 1:  # LZW, JPEG or colour
            self._pillow = self.resources.enter_context(Image.open(path, formats=["TIFF"]))

    def _read(self, start: int, count: int) -> Array:
        images = np.empty((count, *self.pattern_shape), self.dtype)
        with self._lock:
            for n, image in enumerate(images, start):
                if self._pillow is None:
                    image[:] = self._pages[n].asarray()
                else:
                    self._pillow.seek(n)
                    image[:] = grey(self._pillow)
        return images


def open_tiff(path: Path, options: ScanOptions) -> Scan:
    complaints, log = _Complaints(), logging.getLogger("tifffile")
    log.addHandler(complaints)
    file = None
    try:
        file = tifffile.TiffFile(path)
        scan = _open_series(path, file, options, complaints)
        scan.resources.callback(file.close)
        return scan
    except Exception as error:
        if file:
            file.close()
        if isinstance(error, FormatError):
            raise
        raise FormatError(f"{path} is a truncated or damaged TIFF file: {error}.") from error
    finally:
        log.removeHandler(complaints)


def _open_series(path: Path, file: tifffile.TiffFile, options: ScanOptions, complaints: _Complaints) -> Scan:
    pages, all_series = len(file.pages), file.series
    file.filehandle.seek(file.pages.next_page_offset)
    if complaints.errors or any(struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))):
        raise FormatError(f"{path} is truncated or damaged: its chain of pages breaks off after {pages:,}.")
    if len({(series.keyframe.shape, series.dtype) for series in all_series}) > 1:
        raise FormatError(f"The pages of {path} differ in size or type, so it is not one stack of patterns.")
    series = all_series[0]
    page = series.keyframe
    stack = (pages,) if all_series[1:] else series.shape[: len(series.shape) - len(page.shape)]
    shape = (*stack, page.imagelength, page.imagewidth)
    count, map_shape = split_shape(shape, path)
    scan: Scan
    if not all_series[1:] and series.dataoffset is not None and page.samplesperpixel == 1 and page.photometric == 1:
        scan = _PlainStack(path, series.dataoffset, shape[-2:], series.dtype.newbyteorder(file.byteorder))
        stored = scan.whole_patterns
    else:
        last = file.pages[pages - 1]
        ends = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
        scan, stored = _PagedStack(path, file), min(count, pages - (ends > file.filehandle.size))
    scan._lay_out(count, options, map_shape, stored)
    return scan
