"""The kernel of refinement: Gauss-Newton on the correlation of a query with a projected master pattern."""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.crystal.kernels import Quaternion, fill_matrix, row_of, turned
from indexsvc.forward.projection import project_with_slopes

_TOLERANCE_RAD, _LONGEST_STEP_RAD = math.radians(0.004), math.radians(1.0)


@kernel
def _evaluate(
    table: Array, directions: Array, query: Array, orientation: Quaternion, model: Array, step: Array, inverse: Array
) -> tuple[float, float]:
    """The correlation with a unit query of zero mean, and the factor α that fits the model to it.

    Leaves the centred pattern and slopes in `model` (4, n), the Gauss-Newton `step`, and the `inverse` of α²·JᵀJ.
    """
    matrix = np.empty((3, 3), np.float32)
    fill_matrix(orientation, matrix)
    project_with_slopes(table, directions, matrix, model)
    s, x, y, z = model[0], model[1], model[2], model[3]
    ms = mx = my = mz = 0.0
    for p in range(len(query)):
        ms, mx, my, mz = ms + s[p], mx + x[p], my + y[p], mz + z[p]
    cs, cx, cy, cz = (
        np.float32(ms / len(s)),
        np.float32(mx / len(s)),
        np.float32(my / len(s)),
        np.float32(mz / len(s)),
    )
    qs = qx = qy = qz = ss = sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
    for p in range(len(query)):
        q, a, b, c, d = query[p], s[p] - cs, x[p] - cx, y[p] - cy, z[p] - cz
        s[p], x[p], y[p], z[p] = a, b, c, d
        qs, qx, qy, qz = qs + q * a, qx + q * b, qy + q * c, qz + q * d
        ss, sx, sy, sz = ss + a * a, sx + a * b, sy + a * c, sz + a * d
        xx, xy, xz, yy, yz, zz = xx + b * b, xy + b * c, xz + b * d, yy + c * c, yz + c * d, zz + d * d
    alpha = qs / ss
    # α is fitted anew at each step, which projects the pattern out of the slopes.
    gx, gy, gz = qx - alpha * sx, qy - alpha * sy, qz - alpha * sz
    xx, xy, xz = xx - sx * sx / ss, xy - sx * sy / ss, xz - sx * sz / ss
    yy, yz, zz = yy - sy * sy / ss, yz - sy * sz / ss, zz - sz * sz / ss
    inverse[0, 0], inverse[1, 1], inverse[2, 2] = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    inverse[0, 1] = inverse[1, 0] = xz * yz - xy * zz
    inverse[0, 2] = inverse[2, 0] = xy * yz - xz * yy
    inverse[1, 2] = inverse[2, 1] = xy * xz - xx * yz
    scale = 1 / ((xx * inverse[0, 0] + xy * inverse[0, 1] + xz * inverse[0, 2]) * alpha * alpha)
    for i in range(3):
        for j in range(3):
            inverse[i, j] *= scale
        step[i] = abs(alpha) * (inverse[i, 0] * gx + inverse[i, 1] * gy + inverse[i, 2] * gz)
    return qs / math.sqrt(ss), alpha


@kernel
def _climb(
    table: Array, directions: Array, query: Array, start: Quaternion, iterations: int, model: Array
) -> tuple[Quaternion, float]:
    """The best orientation that is reached, and its correlation."""
    step, previous, inverse = np.empty(3), np.zeros(3), np.empty((3, 3))
    best, top, trial = start, -np.inf, start
    for _ in range(iterations):
        score, _ = _evaluate(table, directions, query, trial, model, step, inverse)
        length2 = previous[0] ** 2 + previous[1] ** 2 + previous[2] ** 2
        stretch = 1.0
        if score > top - 1e-5:  # The table's slopes and its interpolation disagree by about this much at the top.
            best, top = trial, score
            # If the pattern is blurrier than the model, steps fall short by a steady share, which this makes up.
            if length2 > 0:
                short = (step[0] * previous[0] + step[1] * previous[1] + step[2] * previous[2]) / length2
                stretch = 1 / (1 - min(max(short, 0.0), 0.6))
        else:
            for i in range(3):
                step[i] = 0.3 * previous[i]
        length = stretch * math.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2)
        if not length > _TOLERANCE_RAD:
            break
        for i in range(3):
            previous[i] = step[i] * stretch * min(1.0, _LONGEST_STEP_RAD / length)
        trial = turned(best, previous[0], previous[1], previous[2])
    return best, top


@kernel
def _covariance(
    table: Array, directions: Array, query: Array, orientation: Quaternion, blocks: Array, model: Array, out: Array
) -> None:
    """The sandwich estimate. Gradients are summed in blocks of pixels, so noise may be uneven and correlated nearby."""
    step, inverse = np.empty(3), np.empty((3, 3))
    _, alpha = _evaluate(table, directions, query, orientation, model, step, inverse)
    sums = np.zeros((blocks.max() + 1, 3))
    for p in range(len(query)):
        residual = alpha * (query[p] - alpha * model[0, p])
        for i in range(3):
            sums[blocks[p], i] += residual * model[i + 1, p]
    out[:] = 0
    for block in range(len(sums)):
        for i in range(3):
            step[i] = inverse[i, 0] * sums[block, 0] + inverse[i, 1] * sums[block, 1] + inverse[i, 2] * sums[block, 2]
        for i in range(3):
            for j in range(3):
                out[i, j] += step[i] * step[j]


@kernel
def refine_each(
    smooth: Array,
    sharp: Array,
    points: Array,
    blocks: Array,
    queries: Array,
    rows: Array,
    shifts: Array,
    iterations: Array,
    orientations: Array,
    scores: Array,
    covariances: Array,
) -> None:
    """Refine `orientations` (n, 4) in place, each against the query `rows[n]`.

    Each climbs the smooth table, and goes on with the sharp one if that fits better: binned camera patterns are smooth,
    and patterns with few pixels to a band may not be.

    Args:
        points, shifts: The pixels' places (3, pixels) from the source in the sample frame, and each query's shift of
            them.
        blocks: A block number for each pixel.
    """
    count = points.shape[1]
    directions, model = np.empty((3, count), np.float32), np.empty((4, count), np.float32)
    step, inverse = np.empty(3), np.empty((3, 3))
    for n in range(len(rows)):
        query, (dx, dy, dz) = queries[rows[n]], shifts[rows[n]]
        for p in range(count):
            x, y, z = points[0, p] + dx, points[1, p] + dy, points[2, p] + dz
            scale = np.float32(1) / np.float32(math.sqrt(x * x + y * y + z * z))
            directions[0, p], directions[1, p], directions[2, p] = x * scale, y * scale, z * scale
        table = smooth
        found, scores[n] = _climb(smooth, directions, query, row_of(orientations, n), iterations[n], model)
        if _evaluate(sharp, directions, query, found, model, step, inverse)[0] > 0.97 * scores[n]:
            finer, score = _climb(sharp, directions, query, found, iterations[n], model)
            if score > scores[n]:
                table, found, scores[n] = sharp, finer, score
        orientations[n, 0], orientations[n, 1], orientations[n, 2], orientations[n, 3] = found
        _covariance(table, directions, query, found, blocks, model, covariances[n])
