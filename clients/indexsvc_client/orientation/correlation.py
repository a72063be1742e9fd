"""The correlation of a query with a projected master pattern, and the Gauss-Newton step that raises it."""

import math
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array, ceil_div
from indexsvc.compiled import inner_kernel
from indexsvc.compiled.pairs import prefetch_each
from indexsvc.compiled.vectors import LANES, aligned_zeros, load, load_as_floats, store, total, zeros
from indexsvc.crystal.kernels import Quaternion, fill_matrix, row_of
from indexsvc.forward.cube import TILE, Cube, Tile, aim, fetch, locate, read, slope_unit

#: Errors are estimated from this many blocks of neighbouring pixels.
BLOCKS = 96
#: So many pixels are located, and their cells fetched from memory, while as many earlier ones are read.
_AHEAD = TILE // 2


class Pixels(NamedTuple):
    """A detector's pixels in the order that the kernels take them: one from each block, and then the next from each.

    Attributes:
        numbers: int32 (slots,): each one's number in a flattened pattern.
        used: float32 (slots,): 1, or 0 for a slot that only fills up a block.
        points: float32 (3, slots): their positions from the source, in the sample frame.
        gains: float32 (slots,): the contrast that bands have there. It is 0 where `used` is.
        total: How many pixels are used.
    """

    numbers: Array
    used: Array
    points: Array
    gains: Array
    total: float

    @classmethod
    def of(cls, mask: Array, points: Array, gains: Array | None = None) -> "Pixels":
        """Arrange the pixels inside a mask (rows, columns), with their `points` (rows, columns, 3) and any `gains`."""
        rows, cols = np.nonzero(mask)
        in_block = ceil_div(len(rows), BLOCKS)
        # Going along strips, down each short column in turn, makes the blocks about square.
        in_strips = np.lexsort((rows, cols, rows // round(in_block**0.5)))
        slots = np.arange(BLOCKS * in_block).reshape(BLOCKS, in_block).T.ravel()
        chosen = in_strips[np.minimum(slots, len(rows) - 1)]
        arranged = aligned_zeros(3, len(slots))
        arranged[:] = points[mask][chosen].T
        used = aligned_zeros(len(slots))
        used[:] = slots < len(rows)
        numbers = np.flatnonzero(mask)[chosen].astype(np.int32)
        slot_gains = aligned_zeros(len(slots))
        slot_gains[:] = used if gains is None else used * gains[mask][chosen]
        return cls(numbers, used, arranged, slot_gains, float(len(rows)))


class Work(NamedTuple):
    """A pattern that is being refined, and room for what is computed from it.

    Attributes:
        query: float32 (slots,): the pattern, with a length of 1 and a mean of 0.
        shift: (3,): how far its centre shifts the pixels' positions.
        model: float32 (4 × slots,): the simulated values, and then for each 16 slots their three slopes.
        matrix: float32 (3, 3): the rotation matrix of the orientation that was last projected.
        tile: For the cube.
        gradients: float32 (3 × BLOCKS,): the slopes' products with the residual, in each block of pixels.
        inverse: (3, 3): the inverse of α²·JᵀJ, where J is the slopes and α the factor that fits the query.
        step: (3,): the Gauss-Newton step.
    """

    query: Array
    shift: Array
    model: Array
    matrix: Array
    tile: Tile
    gradients: Array
    inverse: Array
    step: Array

    @classmethod
    def of(cls, pixels: Pixels) -> "Work":
        """Make the room."""
        slots = len(pixels.numbers)
        return cls(
            query=aligned_zeros(slots),
            shift=np.empty(3, np.float32),
            model=aligned_zeros(4 * slots),
            matrix=np.empty((3, 3), np.float32),
            tile=Tile.empty(),
            gradients=aligned_zeros(3 * BLOCKS),
            inverse=np.empty((3, 3)),
            step=np.empty(3),
        )


@inner_kernel
def take_query(pattern: Array, pixels: Pixels, query: Array) -> None:
    """Fill `query` with a flattened pattern's pixels, at a mean of 0 and a length of 1."""
    words = query.view(pattern.dtype)[-len(query) :]  # Each is read before a float takes its place.
    numbers = pixels.numbers.view(np.uint32)
    for at in range(len(words)):
        words[at] = pattern[numbers[at]]
    sums = zeros()
    for at in range(0, len(query), LANES):
        sums += load_as_floats(words, at) * load(pixels.used, at)
    mean = total(sums) / pixels.total
    squares = zeros()
    for at in range(0, len(query), LANES):
        centred = (load_as_floats(words, at) - mean) * load(pixels.used, at)
        squares += centred * centred
        store(query, at, centred)
    scale = 1 / math.sqrt(total(squares))
    for at in range(0, len(query), LANES):
        store(query, at, load(query, at) * scale)


@inner_kernel
def _project(
    cube: Cube, pixels: Pixels, orientation: Quaternion, with_slopes: np.bool_, work: Work
) -> tuple[float, ...]:
    """Fill in `model`. Return its mean, and without that its squared length and its product with the query."""
    query, shift, model, matrix, tile, _, _, _ = work
    fill_matrix(orientation, matrix)
    aim(matrix, shift, tile)
    slots = len(query)
    for first in range(-_AHEAD, slots, _AHEAD):
        ahead = first + _AHEAD
        locate(cube, pixels.points, ahead, min(_AHEAD, slots - ahead), ahead & (TILE - 1), tile)
        own = range(max(first, 0), min(ahead, slots), LANES)
        for at in own:
            fetch(cube, at & (TILE - 1), tile)
        for at in own:
            if at + _AHEAD < slots:
                prefetch_each(cube.cells, tile.numbers, (at + _AHEAD) & (TILE - 1))
            gain = load(pixels.gains, at)
            if with_slopes:
                s, x, y, z = read(at & (TILE - 1), tile)
                store(model, at, s * gain)
                store(model, slots + 3 * at, x * gain)
                store(model, slots + 3 * at + LANES, y * gain)
                store(model, slots + 3 * at + 2 * LANES, z * gain)
            else:
                store(model, at, read(at & (TILE - 1), tile)[0] * gain)

    sums = squares = products = zeros()
    for at in range(0, slots, LANES):
        s = load(model, at)
        sums, squares, products = sums + s, squares + s * s, products + s * load(query, at)
    mean = total(sums) / pixels.total
    return mean, total(squares) - mean * mean * pixels.total, float(total(products))


@inner_kernel
def correlate(cube: Cube, pixels: Pixels, orientation: Quaternion, work: Work) -> float:
    """The query's correlation with the pattern of an orientation. What `evaluate` has found is kept."""
    _, square, product = _project(cube, pixels, orientation, np.bool_(False), work)
    return product / math.sqrt(square)


@inner_kernel
def evaluate(cube: Cube, pixels: Pixels, orientation: Quaternion, work: Work) -> tuple[float, float]:
    """The query's correlation with an orientation, and how much `work.step` should add to its square.

    All of `work` is filled in.
    """
    mean, square, product = _project(cube, pixels, orientation, np.bool_(True), work)
    query, _, model, _, _, gradients, inverse, step = work
    slots = len(query)
    alpha = product / square
    scale = abs(alpha) / slope_unit(cube)  # from the model's slopes to the query's, per radian

    gx = gy = gz = 0.0
    for first in range(0, BLOCKS, LANES):
        a = b = c = zeros()
        for at in range(first, slots, BLOCKS):
            residual = load(query, at) - load(model, at) * alpha + load(pixels.used, at) * (alpha * mean)
            a += residual * load(model, slots + 3 * at)
            b += residual * load(model, slots + 3 * at + LANES)
            c += residual * load(model, slots + 3 * at + 2 * LANES)
        store(gradients, first, a * scale)
        store(gradients, BLOCKS + first, b * scale)
        store(gradients, 2 * BLOCKS + first, c * scale)
        gx, gy, gz = gx + scale * total(a), gy + scale * total(b), gz + scale * total(c)

    # Six sums at once would not fit the registers of AVX2.
    a = b = c = d = e = f = zeros()
    for first in range(slots, 4 * slots, 3 * TILE):
        own = range(first, min(first + 3 * TILE, 4 * slots), 3 * LANES)
        for at in own:
            x, y, z = load(model, at), load(model, at + LANES), load(model, at + 2 * LANES)
            a, b, c = a + x * x, b + x * y, c + x * z
        for at in own:
            y, z = load(model, at + LANES), load(model, at + 2 * LANES)
            d, e, f = d + y * y, e + y * z, f + z * z

    # Invert the symmetric matrix JᵀJ by its cofactors.
    xx, xy, xz = np.float64(total(a)), np.float64(total(b)), np.float64(total(c))
    yy, yz, zz = np.float64(total(d)), np.float64(total(e)), np.float64(total(f))
    factor = 1 / (scale * scale * (xx * (yy * zz - yz * yz) + xy * (xz * yz - xy * zz) + xz * (xy * yz - xz * yy)))
    inverse[0, 0] = factor * (yy * zz - yz * yz)
    inverse[1, 1] = factor * (xx * zz - xz * xz)
    inverse[2, 2] = factor * (xx * yy - xy * xy)
    inverse[0, 1] = inverse[1, 0] = factor * (xz * yz - xy * zz)
    inverse[0, 2] = inverse[2, 0] = factor * (xy * yz - xz * yy)
    inverse[1, 2] = inverse[2, 1] = factor * (xy * xz - xx * yz)
    for i in range(3):
        step[i] = inverse[i, 0] * gx + inverse[i, 1] * gy + inverse[i, 2] * gz
    return product / math.sqrt(square), step[0] * gx + step[1] * gy + step[2] * gz


@inner_kernel
def sandwich(work: Work, out: Array) -> None:
    """Put the sandwich estimate of the covariance of the last `evaluate`, in radians², in `out` (3, 3).

    Gradients are summed in blocks of pixels, so the noise may be uneven, and correlated between nearby pixels.
    """
    gradients, inverse, step = work.gradients, work.inverse, work.step
    xx = xy = xz = yy = yz = zz = zeros()
    for at in range(0, BLOCKS, LANES):
        a, b, c = load(gradients, at), load(gradients, BLOCKS + at), load(gradients, 2 * BLOCKS + at)
        x = a * inverse[0, 0] + b * inverse[0, 1] + c * inverse[0, 2] - step[0] / BLOCKS
        y = a * inverse[1, 0] + b * inverse[1, 1] + c * inverse[1, 2] - step[1] / BLOCKS
        z = a * inverse[2, 0] + b * inverse[2, 1] + c * inverse[2, 2] - step[2] / BLOCKS
        xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
    out[0, 0], out[1, 1], out[2, 2] = total(xx), total(yy), total(zz)
    out[0, 1] = out[1, 0] = total(xy)
    out[0, 2] = out[2, 0] = total(xz)
    out[1, 2] = out[2, 1] = total(yz)


@inner_kernel
def correlate_each(
    cube: Cube, pixels: Pixels, queries: Array, rows: Array, shifts: Array, orientations: Array, work: Work, out: Array
) -> None:
    """Fill some `rows` of `out` (n,) with the correlations of flattened queries with their orientations."""
    for row in rows:
        take_query(queries[row], pixels, work.query)
        for axis in range(3):
            work.shift[axis] = shifts[row, axis]
        out[row] = correlate(cube, pixels, row_of(orientations, row), work)


@inner_kernel
def simulate_each(
    cube: Cube, scale: float, pixels: Pixels, rows: Array, shifts: Array, orientations: Array, work: Work, out: Array
) -> None:
    """Fill some `rows` of the flattened patterns `out` with those of their orientations, times `scale`."""
    for row in rows:
        for axis in range(3):
            work.shift[axis] = shifts[row, axis]
        mean = np.float32(_project(cube, pixels, row_of(orientations, row), np.bool_(False), work)[0])
        pattern = out[row]
        for at in range(len(pixels.numbers)):
            if pixels.used[at]:
                pattern[np.uint32(pixels.numbers[at])] = (work.model[at] - mean) * np.float32(scale)
