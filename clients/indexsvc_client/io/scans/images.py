"""Reading one image, such as a pattern, a static background or a detector mask."""

import numpy as np
import tifffile
from PIL import Image, TiffImagePlugin, UnidentifiedImageError

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes, map_npy, reading
from indexsvc_client.io.scans.base import MAX_PATTERN_SIDE
from indexsvc_client.io.scans.npy import MAGIC

#: The first bytes of TIFF and of BigTIFF, in both byte orders.
TIFF_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

#: The only decoders that Pillow may try.
_PILLOW_FORMATS = ("TIFF", "PNG", "BMP", "JPEG")


def read_image(path: PathLike) -> Array:
    """Read a greyscale image, such as a pattern, a static background or a detector mask.

    Args:
        path: A TIFF, PNG, BMP, JPEG or `.npy` file. The format is told from the content. Of a TIFF stack, only the
            first page is read.

    Returns:
        The image (height, width). Grey levels keep their depth, and colour is reduced to its luminance as uint8. A
        TIFF file in which zero is white is inverted, so that larger is always brighter. The array of a `.npy` file is
        returned as it is, whatever its shape and type.

    Raises:
        FormatError: The file is missing, damaged or in another format, or the image has a side of over 8,192 pixels.

    Example:
        >>> from PIL import Image
        >>> from indexsvc_client import read_image
        >>> Image.new("RGB", (80, 60), "white").save("read_image_example.png")
        >>> image = read_image("read_image_example.png")
        >>> image.shape, image.dtype.name
        ((60, 80), 'uint8')
    """
    start = first_bytes(path, len(MAGIC))
    if start == MAGIC:
        return np.array(map_npy(path))
    with reading(path, "an image"):
        try:
            with Image.open(path, formats=_PILLOW_FORMATS) as image:
                if max(image.size) > MAX_PATTERN_SIDE:
                    raise FormatError(f"{path} is larger than {MAX_PATTERN_SIDE:,} pixels on a side.")
                return grey_pixels(image)
        except UnidentifiedImageError:
            if not start.startswith(TIFF_MAGICS):
                raise
            return _read_unusual_tiff(path)
        except (Image.DecompressionBombError, SyntaxError) as error:
            raise FormatError(f"{path} cannot be read as an image: {error}.") from error


def _read_unusual_tiff(path: PathLike) -> Array:
    """Read a grey TIFF file of a kind that Pillow does not know, such as a big-endian one in which zero is white."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if len(page.shape) != 2 or max(page.shape) > MAX_PATTERN_SIDE:
            raise FormatError(f"{path} is not a grey image of up to {MAX_PATTERN_SIDE:,} pixels on a side.")
        return page_pixels(page)


def grey_pixels(image: Image.Image) -> Array:
    """A Pillow image as an array (height, width). Grey levels keep their depth, and all else becomes 8-bit grey."""
    is_grey = image.mode in ("L", "I", "F") or image.mode.startswith("I;16")
    pixels = np.asarray(image if is_grey else image.convert("L"))
    if is_grey and isinstance(image, TiffImagePlugin.TiffImageFile):
        photometric = image.tag_v2.get(TiffImagePlugin.PHOTOMETRIC_INTERPRETATION)
        white_is_zero = photometric == tifffile.PHOTOMETRIC.MINISWHITE
        # Pillow inverts only images of up to 8 bits, and also those that lack the tag.
        was_inverted = image.mode == "L" and (white_is_zero or photometric is None)
        if white_is_zero != was_inverted:
            return _inverted(pixels, 8 * pixels.itemsize)
    return pixels


def page_pixels(page: tifffile.TiffPage) -> Array:
    """A grey page of a TIFF file as an array (height, width), in which larger is brighter."""
    pixels = page.asarray()
    has_tag = TiffImagePlugin.PHOTOMETRIC_INTERPRETATION in page.tags
    if has_tag and page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        return _inverted(pixels, page.bitspersample)
    return pixels


def _inverted(pixels: Array, bits: int) -> Array:
    """The negative of an image. Floats have no fixed black, so the largest value is taken for it."""
    if pixels.dtype.kind == "f":
        return np.asarray(np.nanmax(pixels) - pixels)
    if pixels.dtype.kind == "u":
        return np.asarray((2**bits - 1) - pixels)
    return ~pixels
