"""A Gaussian blur of any width that can be called from a compiled loop over patterns, as SciPy's cannot.

A wide blur is made on a smaller image: pixels are summed two by two as often as the σ allows, blurred by what is left
of it, and interpolated back. It thus takes the same time for a pixel whatever its σ. It is not normalised, so divide it
by the blur of the mask.
"""

import math
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array, Shape, ceil_div
from indexsvc.compiled import as_int64, inner_kernel
from indexsvc.compiled.vectors import LANES, aligned_zeros, interleaved, load, load_alternate, repeat, store, zeros

#: An image is halved if its blur's σ is at least this many pixels. Halving it and doubling it again has a σ of 1.
_HALVED_FROM_PX = 2.2
#: A row's length is a multiple of this.
_RUN = 2 * LANES


class Blur(NamedTuple):
    """The blur of images of one shape. They are flat, with an even number of rows of `width` values, padded with zeros.

    Attributes:
        levels: int64 (levels, 5): the image's and then each halved one's rows, columns, width, row step, and start in
            `Room.fine` and `Room.blurred`. A blur that is too narrow for halving has a copy as its second level.
        is_halved: Whether the second level is half of the first.
        taps: float32: the Gaussian for the last level.
    """

    levels: Array
    is_halved: bool
    taps: Array

    @classmethod
    def of(cls, shape: Shape, sigma_px: float) -> "Blur":
        """The blur with this σ, in pixels."""
        shapes = [shape]
        while sigma_px >= _HALVED_FROM_PX:
            shapes.append((ceil_div(shapes[-1][0], 2), ceil_div(shapes[-1][1], 2)))
            sigma_px = math.sqrt(sigma_px**2 - 1) / 2
        offsets = np.arange(-int(3 * sigma_px), int(3 * sigma_px) + 1)
        taps = np.exp(-0.5 * (offsets / (sigma_px or 1)) ** 2).astype(np.float32)
        width = _RUN * ceil_div(shape[1], _RUN)
        levels = [(*shape, width, width, 0)]
        start = 0
        for rows, cols in shapes[1:] or shapes:
            width = _RUN * ceil_div(cols, _RUN)
            margin = (len(taps) + 2) * (width + LANES)  # of zeros, above and below
            levels.append((rows, cols, width, width + LANES, start + margin))
            start += 2 * margin + rows * (width + LANES)
        return cls(np.array(levels), len(shapes) > 1, taps)

    @property
    def width(self) -> int:
        """The length of an image's row, with its padding."""
        return int(self.levels[0, 2])

    @property
    def size(self) -> int:
        """The length of an image, with its padding."""
        return 2 * ceil_div(int(self.levels[0, 0]), 2) * self.width

    def room(self) -> "Room":
        """The working space of `blur_image`."""
        rows, _, _, step, start = self.levels[-1]
        return Room(*aligned_zeros(3, start + (rows + len(self.taps) + 2) * step))

    def padded(self, image: Array) -> Array:
        """An image (rows, columns) in the form that `blur_image` takes."""
        padded = aligned_zeros(self.size // self.width, self.width)
        padded[: image.shape[0], : image.shape[1]] = image
        return padded.reshape(-1)


class Room(NamedTuple):
    """The smaller images before the blur, after it, and after its pass along the rows."""

    fine: Array
    blurred: Array
    across: Array


@inner_kernel
def _halve(image: Array, level: Array, out: Array, smaller: Array) -> None:
    for row in range(smaller[0]):
        at, to = level[4] + 2 * row * level[3], smaller[4] + row * smaller[3]
        for col in range(0, level[2], _RUN):
            upper, lower = load_alternate(image, at + col), load_alternate(image, at + level[3] + col)
            store(out, to + col // 2, (upper[0] + upper[1]) + (lower[0] + lower[1]))


@inner_kernel
def _double(image: Array, level: Array, out: Array, larger: Array) -> None:
    """Interpolate linearly onto twice the rows and columns, times 16. The edges continue beyond the image."""
    rows, cols, _, step, start = level
    for row in range(rows):
        image[start + row * step - 1] = image[start + row * step]
        image[start + row * step + cols] = image[start + row * step + cols - 1]
    for col in range(0, larger[2], _RUN):
        above_left = above_right = zeros()
        for row in range(rows + 1):
            at = start + min(row, rows - 1) * step + col // 2
            own = load(image, at) * 3
            left, right = interleaved(own + load(image, at - 1), own + load(image, at + 1))
            if row == 0:
                above_left, above_right = left, right
            to = larger[4] + 2 * row * larger[3] + col
            if row > 0:
                store(out, to - larger[3], above_left * 3 + left)
                store(out, to - larger[3] + LANES, above_right * 3 + right)
            if row < rows:
                store(out, to, left * 3 + above_left)
                store(out, to + LANES, right * 3 + above_right)
            above_left, above_right = left, right


@inner_kernel
def _correlate(image: Array, level: Array, step: int, taps: Array, out: Array, target: Array) -> None:
    """Blur a level along one axis, on which pixels are `step` apart, two rows at a time."""
    for row in range(0, level[0], 2):
        for col in range(0, level[2], _RUN):
            at = level[4] + row * level[3] + col - len(taps) // 2 * step
            a = b = c = d = zeros()
            for tap in range(len(taps)):
                a += repeat(taps, tap) * load(image, at)
                b += repeat(taps, tap) * load(image, at + LANES)
                c += repeat(taps, tap) * load(image, at + level[3])
                d += repeat(taps, tap) * load(image, at + level[3] + LANES)
                at += step
            to = target[4] + row * target[3] + col
            store(out, to, a)
            store(out, to + LANES, b)
            store(out, to + target[3], c)
            store(out, to + target[3] + LANES, d)


@inner_kernel
def blur_image(blur: Blur, image: Array, room: Room, out: Array) -> None:
    """Blur an image into `out`, whose padding then holds any finite values."""
    levels, is_halved, taps = blur
    last = len(levels) - 1
    if is_halved:
        for number in range(last):
            _halve(room.fine if number else image, levels[number], room.fine, levels[number + 1])
    else:
        for row in range(levels[0, 0]):
            for col in range(0, levels[0, 2], LANES):
                store(room.fine, levels[1, 4] + row * levels[1, 3] + col, load(image, row * levels[0, 3] + col))
    _correlate(room.fine, levels[last], as_int64(1), taps, room.across, levels[last])
    target = last if is_halved else 0
    _correlate(room.across, levels[last], levels[last, 3], taps, room.blurred if target else out, levels[target])
    for number in range(target, 0, -1):
        _double(room.blurred, levels[number], room.blurred if number > 1 else out, levels[number - 1])
