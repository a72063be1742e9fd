"""The kernel of refinement: Gauss-Newton on the correlation of a query with a projected master pattern.

SciPy's optimisers cannot be called from a compiled loop over patterns, so the iteration is written out here.
"""

import math
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array, ceil_div
from indexsvc.compiled import inner_kernel
from indexsvc.compiled.vectors import LANES, aligned_zeros, load, store, total, zeros
from indexsvc.crystal.kernels import Quaternion, fill_matrix, rotated, row_of
from indexsvc.forward.cube import TILE, Cube, locate, read

#: Errors are estimated from this many blocks of neighbouring pixels.
_BLOCKS = 96
#: The iteration ends with a step that is no longer than this,
_TOLERANCE_RAD = math.radians(0.002)
#: or than this fraction of the error that the noise gives the orientation.
_TOLERANCE_OF_ERROR = 0.35
#: Longer steps are cut to this length.
_LONGEST_STEP_RAD = math.radians(1.0)
#: A step may lower the score by this much, which is rounding.
_SCORE_SLACK = 1e-5
#: The largest fraction by which steps are taken to fall short. It limits their stretch to 2.5 times.
_MAX_SHORTFALL = 0.6
#: A step that lowers the score is tried again at this fraction of its length.
_BACKTRACK = 0.3
#: The sharp table is used if it gives this many times the smooth table's score. For less, it only adds noise.
_SHARP_GAIN = 1.02
#: The score's curvature is measured over this many of the smooth table's cells.
_PROBE_CELLS = 0.5
#: The limits of that curvature, as a fraction of what a pattern exactly like the simulated one would give.
_LEAST_CURVATURE = 0.3
_MOST_CURVATURE = 1.0
#: The most steps on a table for a candidate that may win, and for one that is refined only to be the runner-up.
_ITERATIONS = 15
_FEW_ITERATIONS = 2

#: The table on which a pattern's refinement ends.
EITHER, SMOOTH, SHARP = -1, 0, 1


class Pixels(NamedTuple):
    """A detector's pixels in the order that the kernels take them: one from each block, and then the next from each.

    Attributes:
        numbers: int32 (slots,): each one's number in a flattened pattern.
        used: float32 (slots,): 1, or 0 for a slot that only fills up a block.
        points: float32 (3, slots): their positions from the source, in the sample frame.
        gains: float32 (slots,): the contrast that bands have there. It is 0 where `used` is.
    """

    numbers: Array
    used: Array
    points: Array
    gains: Array

    @classmethod
    def of(cls, mask: Array, points: Array, gains: Array | None = None) -> "Pixels":
        """Arrange the pixels inside a mask (rows, columns), with their `points` (rows, columns, 3) and any `gains`."""
        rows, cols = np.nonzero(mask)
        in_block = ceil_div(len(rows), _BLOCKS)
        # Going along strips, down each short column in turn, makes the blocks about square.
        in_strips = np.lexsort((rows, cols, rows // round(in_block**0.5)))
        slots = np.arange(_BLOCKS * in_block).reshape(_BLOCKS, in_block).T.ravel()
        chosen = in_strips[np.minimum(slots, len(rows) - 1)]
        arranged = aligned_zeros(3, len(slots))
        arranged[:] = points[mask][chosen].T
        used = aligned_zeros(len(slots))
        used[:] = slots < len(rows)
        numbers = np.flatnonzero(mask)[chosen].astype(np.int32)
        slot_gains = aligned_zeros(len(slots))
        slot_gains[:] = used if gains is None else used * gains[mask][chosen]
        return cls(numbers, used, arranged, slot_gains)


class Starts(NamedTuple):
    """n candidate orientations, with room for what their refinement finds.

    Attributes:
        rows: Which query (n,) each belongs to.
        may_win: bool (n,). The others get only a rough refinement, and no covariance or variance.
        orientations: The starting quaternions (n, 4), which are replaced by the refined ones.
        scores: Receives their correlations (n,).
        covariances: Receives the covariances (n, 3, 3) of their rotation vectors, in radians².
        variances: Receives the variance (n,) that the noise gives a correlation.
    """

    rows: Array
    may_win: Array
    orientations: Array
    scores: Array
    covariances: Array
    variances: Array

    @classmethod
    def of(cls, rows: Array, may_win: Array, orientations: Array) -> "Starts":
        """Make that room."""
        count = len(rows)
        unknown = np.full(count, np.nan), np.full((count, 3, 3), np.nan), np.full(count, np.nan)
        return cls(np.ascontiguousarray(rows), may_win, np.array(orientations, float, order="C"), *unknown)

    def part(self, span: slice) -> "Starts":
        """A view of some of them."""
        return Starts(*(values[span] for values in self))


class _Work(NamedTuple):
    """A pattern that is being refined, and room for what is computed from it.

    Attributes:
        query: float32 (slots,): the pattern, with a length of 1 and a mean of 0.
        shift: (3,): how far its centre shifts the pixels' positions.
        model: float32 (4 × slots,): for each 16 slots, the simulated values and then their three slopes.
        orientation: (4,): the quaternion that was last evaluated.
        matrix: float32 (3, 3): the rotation matrix of `orientation`.
        places: For `locate`.
        numbers: For `locate`.
        cells: int64 (TILE,): the cube's cells that `numbers` name.
        corners: A view of `cells` as int32.
        sums: (5, 5): the dot products of the simulated pattern, its three slopes and the query, less their means.
        means: (4,): the means of the simulated pattern and its three slopes.
        inverse: (3, 3): the inverse of α²·JᵀJ, where J is the slopes and α the factor that fits the query.
        step: (3,): the Gauss-Newton step.
    """

    query: Array
    shift: Array
    model: Array
    orientation: Array
    matrix: Array
    places: Array
    numbers: Array
    cells: Array
    corners: Array
    sums: Array
    means: Array
    inverse: Array
    step: Array

    @classmethod
    def of(cls, pixels: Pixels) -> "_Work":
        slots = len(pixels.numbers)
        cells = aligned_zeros(TILE, dtype=np.int64)
        return cls(
            query=aligned_zeros(slots),
            shift=np.empty(3, np.float32),
            model=aligned_zeros(4 * slots),
            orientation=np.empty(4),
            matrix=np.empty((3, 3), np.float32),
            places=aligned_zeros(3 * TILE),
            numbers=aligned_zeros(TILE, dtype=np.int32),
            cells=cells,
            corners=cells.view(np.int32),
            sums=np.empty((5, 5)),
            means=np.empty(4),
            inverse=np.empty((3, 3)),
            step=np.empty(3),
        )


@inner_kernel
def _project(cube: Cube, pixels: Pixels, count: float, work: _Work) -> None:
    """Fill in `model`, `means` and the upper half of `sums` for the orientation in `matrix`, and `count` pixels."""
    query, shift, model, _, matrix, places, numbers, cells, corners, sums, means, _, _ = work
    xs, ys, zs = pixels.points[0], pixels.points[1], pixels.points[2]
    (m00, m01, m02), (m10, m11, m12), (m20, m21, m22) = matrix
    # s is the simulated pattern, x, y and z its slopes, and q the query. A pair of these letters is a dot product.
    sum_s = sum_x = sum_y = sum_z = qs = qx = qy = qz = zeros()
    ss = sx = sy = sz = xx = xy = xz = yy = yz = zz = zeros()
    for first in range(0, len(query), TILE):
        size = min(TILE, len(query) - first)
        for at in range(0, size, LANES):
            a, b, c = load(xs, first + at) + shift[0], load(ys, first + at) + shift[1], load(zs, first + at) + shift[2]
            x, y, z = a * m00 + b * m01 + c * m02, a * m10 + b * m11 + c * m12, a * m20 + b * m21 + c * m22
            locate(cube, x, y, z, at, places, numbers)
        for at in range(size):
            cells[at] = cube.cells[np.uint32(numbers[at])]
        for at in range(0, size, LANES):
            s, x, y, z = read(cube.side, places, corners, at)
            gain = load(pixels.gains, first + at)
            s, x, y, z = s * gain, x * gain, y * gain, z * gain
            store(model, 4 * (first + at), s)
            store(model, 4 * (first + at) + LANES, x)
            store(model, 4 * (first + at) + 2 * LANES, y)
            store(model, 4 * (first + at) + 3 * LANES, z)
            sum_s, sum_x, sum_y, sum_z = sum_s + s, sum_x + x, sum_y + y, sum_z + z
        for at in range(4 * first, 4 * (first + size), 4 * LANES):
            s = load(model, at)
            x, y, z = load(model, at + LANES), load(model, at + 2 * LANES), load(model, at + 3 * LANES)
            q = load(query, at // 4)
            qs, qx, qy, qz = qs + q * s, qx + q * x, qy + q * y, qz + q * z
            ss, sx, sy, sz = ss + s * s, sx + s * x, sy + s * y, sz + s * z
            xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z

    means[0], means[1], means[2], means[3] = total(sum_s), total(sum_x), total(sum_y), total(sum_z)
    sums[0, 0], sums[0, 1], sums[0, 2], sums[0, 3] = total(ss), total(sx), total(sy), total(sz)
    sums[1, 1], sums[1, 2], sums[1, 3] = total(xx), total(xy), total(xz)
    sums[2, 2], sums[2, 3], sums[3, 3] = total(yy), total(yz), total(zz)
    sums[0, 4], sums[1, 4], sums[2, 4], sums[3, 4] = total(qs), total(qx), total(qy), total(qz)
    for i in range(4):
        for j in range(i, 4):
            sums[i, j] -= means[i] * means[j] / count
        means[i] /= count


@inner_kernel
def _evaluate(cube: Cube, pixels: Pixels, count: float, orientation: Quaternion, work: _Work) -> float:
    """The query's correlation with the pattern of an orientation. All of `work` is filled in for it."""
    for i in range(4):
        work.orientation[i] = orientation[i]
    fill_matrix(orientation, work.matrix)
    _project(cube, pixels, count, work)
    sums = work.sums
    inverse = work.inverse

    # α is fitted anew at each step, which projects the pattern out of the slopes. The last column becomes the gradient.
    for i in range(1, 4):
        for j in range(i, 5):
            sums[i, j] -= sums[0, i] * sums[0, j] / sums[0, 0]
    alpha = sums[0, 4] / sums[0, 0]

    # Invert the symmetric matrix JᵀJ by its cofactors.
    xx, xy, xz, yy, yz, zz = sums[1, 1], sums[1, 2], sums[1, 3], sums[2, 2], sums[2, 3], sums[3, 3]
    inverse[0, 0] = yy * zz - yz * yz
    inverse[1, 1] = xx * zz - xz * xz
    inverse[2, 2] = xx * yy - xy * xy
    inverse[0, 1] = inverse[1, 0] = xz * yz - xy * zz
    inverse[0, 2] = inverse[2, 0] = xy * yz - xz * yy
    inverse[1, 2] = inverse[2, 1] = xy * xz - xx * yz
    determinant = xx * inverse[0, 0] + xy * inverse[0, 1] + xz * inverse[0, 2]
    scale = 1 / (determinant * alpha * alpha)
    for i in range(3):
        work.step[i] = 0
        for j in range(3):
            inverse[i, j] *= scale
            work.step[i] += abs(alpha) * inverse[i, j] * sums[j + 1, 4]
    return sums[0, 4] / math.sqrt(sums[0, 0])


@inner_kernel
def _maximise(
    cube: Cube, pixels: Pixels, count: float, start: Quaternion, iterations: int, worthwhile: float, work: _Work
) -> tuple[Quaternion, float]:
    """The best orientation that Gauss-Newton steps reach from `start`, and its correlation.

    It takes no step if `start` scores less than `worthwhile`. The last step is so short that it is not scored.
    """
    step = work.step
    last_x = last_y = last_z = 0.0
    best = start
    best_score = -np.inf
    trial = start
    for _ in range(iterations):
        score = _evaluate(cube, pixels, count, trial, work)
        if score < worthwhile and best_score == -np.inf:
            return start, score
        is_better = score > best_score - _SCORE_SLACK
        x, y, z = _BACKTRACK * last_x, _BACKTRACK * last_y, _BACKTRACK * last_z
        if is_better:
            best = trial
            best_score = score
            # If the pattern is blurrier than the model, steps fall short by a steady fraction. Stretch them to match.
            shortfall = (step[0] * last_x + step[1] * last_y + step[2] * last_z) / (x * x + y * y + z * z + 1e-30)
            stretch = 1 / (1 - min(max(_BACKTRACK**2 * shortfall, 0.0), _MAX_SHORTFALL))
            x, y, z = stretch * step[0], stretch * step[1], stretch * step[2]
        length = math.sqrt(x * x + y * y + z * z)
        if not length < np.inf:
            break
        scale = min(1.0, _LONGEST_STEP_RAD / length)
        last_x, last_y, last_z = scale * x, scale * y, scale * z
        trial = rotated(best, last_x, last_y, last_z)
        variance = (work.inverse[0, 0] + work.inverse[1, 1] + work.inverse[2, 2]) * (1 - score * score) / count
        if length <= _TOLERANCE_RAD or length * length <= _TOLERANCE_OF_ERROR**2 * variance:
            return trial, best_score
    return best, best_score


@inner_kernel
def _covariance(used: Array, work: _Work, out: Array) -> None:
    """Put the sandwich estimate of the last orientation's covariance, in radians², in `out` (3, 3).

    Gradients are summed in blocks of pixels, so the noise may be uneven, and correlated between nearby pixels.
    """
    model = work.model
    means = work.means
    inverse = work.inverse
    alpha = work.sums[0, 4] / work.sums[0, 0]
    xx = xy = xz = yy = yz = zz = zeros()
    for first in range(0, _BLOCKS, LANES):
        a = b = c = zeros()
        for at in range(first, len(used), _BLOCKS):
            residual = (load(work.query, at) - (load(model, 4 * at) - means[0]) * alpha) * load(used, at) * alpha
            a += residual * (load(model, 4 * at + LANES) - means[1])
            b += residual * (load(model, 4 * at + 2 * LANES) - means[2])
            c += residual * (load(model, 4 * at + 3 * LANES) - means[3])
        x = a * inverse[0, 0] + b * inverse[0, 1] + c * inverse[0, 2]
        y = a * inverse[1, 0] + b * inverse[1, 1] + c * inverse[1, 2]
        z = a * inverse[2, 0] + b * inverse[2, 1] + c * inverse[2, 2]
        xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
    out[0, 0], out[1, 1], out[2, 2] = total(xx), total(yy), total(zz)
    out[0, 1] = out[1, 0] = total(xy)
    out[0, 2] = out[2, 0] = total(xz)
    out[1, 2] = out[2, 1] = total(yz)


@inner_kernel
def _take_query(pattern: Array, pixels: Pixels, count: float, query: Array) -> None:
    """Fill `query` with a flattened pattern's pixels, at a mean of 0 and a length of 1."""
    for at in range(len(query)):
        query[at] = pattern[np.uint32(pixels.numbers[at])]
    sums = zeros()
    for at in range(0, len(query), LANES):
        sums += load(query, at) * load(pixels.used, at)
    mean = total(sums) / count
    squares = zeros()
    for at in range(0, len(query), LANES):
        centred = (load(query, at) - mean) * load(pixels.used, at)
        squares += centred * centred
        store(query, at, centred)
    scale = 1 / math.sqrt(total(squares))
    for at in range(0, len(query), LANES):
        store(query, at, load(query, at) * scale)


def refine_each(
    smooth: Cube, sharp: Cube, pixels: Pixels, queries: Array, shifts: Array, tables: Array, starts: Starts
) -> None:
    """Refine candidate orientations in place, each against one of the queries.

    Each is refined on the smooth table, and may then be on the sharp one. Binned camera patterns are smooth, but
    patterns with few pixels across a band may not be.

    Args:
        smooth: The master pattern, blurred as a pixel blurs it.
        sharp: The master pattern with no blur.
        pixels: The detector.
        queries: Flattened patterns (queries, rows × columns).
        shifts: float32 (queries, 3): how far each one's pattern centre shifts the pixels' positions.
        tables: int8 (queries,): the table to end on. `EITHER` is replaced by the one that fits better.
        starts: The candidates.
    """
    _refine_each(smooth, sharp, pixels, float(pixels.used.sum()), queries, shifts, tables, _Work.of(pixels), starts)


@inner_kernel
def _refine_each(
    smooth: Cube,
    sharp: Cube,
    pixels: Pixels,
    count: float,
    queries: Array,
    shifts: Array,
    tables: Array,
    work: _Work,
    starts: Starts,
) -> None:
    rows, may_win, orientations, scores, covariances, variances = starts
    for n in range(len(rows)):
        if n == 0 or rows[n] != rows[n - 1]:
            _take_query(queries[rows[n]], pixels, count, work.query)
            for axis in range(3):
                work.shift[axis] = shifts[rows[n], axis]
        scores[n] = -np.inf
        is_sharp = False
        evaluated = row_of(orientations, n)
        step_sum = np.nan
        table = tables[rows[n]]
        for attempt in range(2 if may_win[n] and table != SMOOTH else 1):
            iterations = _ITERATIONS if may_win[n] else _FEW_ITERATIONS
            worthwhile = _SHARP_GAIN * scores[n] if table == EITHER else -np.inf
            cube = sharp if attempt else smooth
            found, score = _maximise(cube, pixels, count, row_of(orientations, n), iterations, worthwhile, work)
            if score > worthwhile:
                scores[n] = score
                orientations[n, 0], orientations[n, 1], orientations[n, 2], orientations[n, 3] = found
                if may_win[n]:
                    # How far the sandwich estimate exceeds that for white noise shows how smooth the noise is.
                    _covariance(pixels.used, work, covariances[n])
                    of_sandwich = covariances[n, 0, 0] + covariances[n, 1, 1] + covariances[n, 2, 2]
                    of_inverse = work.inverse[0, 0] + work.inverse[1, 1] + work.inverse[2, 2]
                    variances[n] = max(of_sandwich / of_inverse, (1 - score * score) / count)
                    is_sharp = attempt > 0
                    evaluated = work.orientation[0], work.orientation[1], work.orientation[2], work.orientation[3]
                    step_sum = work.step[0] + work.step[1] + work.step[2]
        if not may_win[n]:
            continue
        if table == EITHER:
            tables[rows[n]] = SHARP if is_sharp else SMOOTH

        # A blurred pattern's score curves less than Gauss-Newton takes it to, so its errors are larger. That shows as
        # the fraction of a small rotation that the next step undoes.
        probe = _PROBE_CELLS * 2 / smooth.side / math.sqrt(3)
        _evaluate(sharp if is_sharp else smooth, pixels, count, rotated(evaluated, probe, probe, probe), work)
        undone = (step_sum - work.step[0] - work.step[1] - work.step[2]) / (3 * probe)
        curvature = min(undone, _MOST_CURVATURE) if undone > _LEAST_CURVATURE else _LEAST_CURVATURE
        for i in range(3):
            for j in range(3):
                covariances[n, i, j] /= curvature * curvature


def simulate_each(
    cube: Cube, scale: float, pixels: Pixels, rows: Array, shifts: Array, orientations: Array, out: Array
) -> None:
    """Fill some `rows` of the flattened patterns `out` with those of their orientations, times `scale`."""
    _simulate_each(cube, scale, pixels, float(pixels.used.sum()), rows, shifts, orientations, _Work.of(pixels), out)


@inner_kernel
def _simulate_each(
    cube: Cube,
    scale: float,
    pixels: Pixels,
    count: float,
    rows: Array,
    shifts: Array,
    orientations: Array,
    work: _Work,
    out: Array,
) -> None:
    for row in rows:
        for axis in range(3):
            work.shift[axis] = shifts[row, axis]
        fill_matrix(row_of(orientations, row), work.matrix)
        _project(cube, pixels, count, work)
        for at in range(len(pixels.numbers)):
            if pixels.used[at]:
                value = work.model[np.uint64(4 * at - 3 * (at & (LANES - 1)))]
                out[row, np.uint32(pixels.numbers[at])] = (value - work.means[0]) * scale
