"""The kernel of refinement: Gauss-Newton on the correlation of a query with a projected master pattern.

SciPy's optimisers cannot be called from a compiled loop over patterns, so the iteration is written out here.
"""

import math
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import as_int64, inner_kernel
from indexsvc.crystal.kernels import Quaternion, rotated, row_of
from indexsvc.forward.cube import Cube, slope_unit
from indexsvc_client.orientation.correlation import Pixels, Work, correlate, evaluate, sandwich, take_query

#: The iteration ends with a step that is no longer than this,
_TOLERANCE_RAD = math.radians(0.002)
#: or than both this many times the error that the noise gives the orientation, and this angle. That last step is
#: stretched by the measured curvature, and then misses the peak by about a tenth of its length.
_TOLERANCE_OF_ERROR = 3.0
_NEAR_RAD = math.radians(0.2)
#: If that stretch moves its end by more than this many times the error, the end is scored, and one more step is taken.
_GREATEST_MOVE = 0.7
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
#: The score's curvature is measured over this many of the table's cells, and at least this angle.
_PROBE_CELLS = 0.65
_SHORTEST_PROBE_RAD = math.radians(0.25)
#: A step whose length is between these measures it too, which saves that.
_SECANT_RAD = (math.radians(0.12), math.radians(0.35))
#: The limits of that curvature, as a fraction of what a pattern exactly like the simulated one would give.
#: A pattern that is sharper than that has its steps shortened, but its errors are not taken to be smaller.
_LEAST_CURVATURE = 0.3
_MOST_CURVATURE = 1.6
#: The most steps on a table.
_ITERATIONS = 15
#: A competing solution is given up after one step if, even with this many times the gain that the step foretells,
_HOPED_GAIN = 4.0
#: it would have less than this fraction of the first solution's score, and log-odds of more than this against it.
_HOPELESS_FRACTION = 0.85
_HOPELESS_LOG_ODDS = 40.0

#: The table on which a pattern is refined.
EITHER, SMOOTH, SHARP = -1, 0, 1


class Leaders(NamedTuple):
    """What the first solution of each of n patterns tells the refinement of its other ones.

    Attributes:
        tables: int8 (n,): the table. The first solution replaces `EITHER` by the one that fits better.
        scores: Its correlation (n,); NaN until it has been refined.
        variances: The variance (n,) that the noise gives that.
        curvatures: The curvature (n,) to take for all of the pattern's solutions; NaN if it is to be measured.
    """

    tables: Array
    scores: Array
    variances: Array
    curvatures: Array

    @classmethod
    def of(cls, count: int, table: int) -> "Leaders":
        """The leaders of patterns that are still to be refined."""
        return cls(np.full(count, table, np.int8), *np.full((3, count), np.nan))


class Starts(NamedTuple):
    """n candidate orientations, with room for what their refinement finds.

    Attributes:
        rows: Which query (n,) each belongs to.
        may_win: bool (n,). The others get only one step, and no covariance or variance.
        orientations: The starting quaternions (n, 4), which are replaced by the refined ones.
        scores: Receives their correlations (n,).
        covariances: Receives the covariances (n, 3, 3) of their rotation vectors, in radians².
        variances: Receives the variance (n,) that the noise gives a correlation.
        curvatures: Receives the curvature (n,) of the score, as a fraction of what Gauss-Newton takes it to be.
    """

    rows: Array
    may_win: Array
    orientations: Array
    scores: Array
    covariances: Array
    variances: Array
    curvatures: Array

    @classmethod
    def of(cls, rows: Array, may_win: Array, orientations: Array) -> "Starts":
        """Make that room."""
        count = len(rows)
        unknown = np.full(count, np.nan), np.full((count, 3, 3), np.nan), *np.full((2, count), np.nan)
        return cls(np.ascontiguousarray(rows), may_win, np.array(orientations, float, order="C"), *unknown)

    def part(self, span: slice) -> "Starts":
        """A view of some of them."""
        return Starts(*(values[span] for values in self))


class _Summit(NamedTuple):
    """Where a climb has ended.

    Attributes:
        evaluated: The best orientation that was scored. `Work` is filled in for it.
        score: Its correlation.
        gain: What the last step should add to the square of that.
        found: The orientation after the last step.
        curvature: What the step before showed of the score's curvature; NaN if it was too short or too long for that.
    """

    evaluated: Quaternion
    score: float
    gain: float
    found: Quaternion
    curvature: float


@inner_kernel
def _foretold(score: float, gain: float) -> float:
    """A correlation after a step that adds `gain` to its square."""
    return math.sqrt(min(score * score + gain, 1.0)) if score > 0 and gain > 0 else score


@inner_kernel
def _noise_error(score: float, pixels: Pixels, work: Work) -> float:
    """The error that white noise gives the orientation that was last evaluated, in radians, as a root mean square."""
    trace = work.inverse[0, 0] + work.inverse[1, 1] + work.inverse[2, 2]
    return math.sqrt(trace * max(1 - score * score, 0.0) / pixels.total)


@inner_kernel
def _climb(cube: Cube, pixels: Pixels, start: Quaternion, tolerance: float, work: Work) -> _Summit:
    """Take Gauss-Newton steps from `start`, until one is within the `tolerance` or is lost in the noise."""
    step = work.step
    last_x = last_y = last_z = best_x = best_y = best_z = along_last = best_gain = 0.0
    best = trial = start
    best_score = -np.inf
    for iteration in range(_ITERATIONS):
        score, gain = evaluate(cube, pixels, trial, work)
        is_better = score > best_score - _SCORE_SLACK
        x, y, z = _BACKTRACK * last_x, _BACKTRACK * last_y, _BACKTRACK * last_z
        curvature = np.nan
        if is_better:
            square = last_x * last_x + last_y * last_y + last_z * last_z
            if _SECANT_RAD[0] ** 2 < square < _SECANT_RAD[1] ** 2:
                curvature = (along_last - step[0] * last_x - step[1] * last_y - step[2] * last_z) / square
            best_x, best_y, best_z = step[0], step[1], step[2]
            best, best_score, best_gain = trial, score, gain
            # If the pattern is blurrier than the model, steps fall short by a steady fraction. Stretch them to match.
            shortfall = (step[0] * last_x + step[1] * last_y + step[2] * last_z) / (x * x + y * y + z * z + 1e-30)
            stretch = 1 / (1 - min(max(_BACKTRACK**2 * shortfall, 0.0), _MAX_SHORTFALL))
            x, y, z = stretch * step[0], stretch * step[1], stretch * step[2]
        length = math.sqrt(x * x + y * y + z * z)
        if not length < np.inf:
            return _Summit(trial, best_score, 0.0, best, np.nan)
        scale = min(1.0, _LONGEST_STEP_RAD / length)
        last_x, last_y, last_z = scale * x, scale * y, scale * z
        along_last = best_x * last_x + best_y * last_y + best_z * last_z
        following = rotated(best, last_x, last_y, last_z)
        is_short = length <= tolerance or length <= min(
            _TOLERANCE_OF_ERROR * _noise_error(score, pixels, work), _NEAR_RAD
        )
        if is_short or iteration == _ITERATIONS - 1:
            if not is_better:
                best_score, best_gain = evaluate(cube, pixels, best, work)
            return _Summit(best, best_score, best_gain, following, curvature)
        trial = following
    return _Summit(best, best_score, best_gain, best, np.nan)


@inner_kernel
def _curvature(cube: Cube, pixels: Pixels, summit: _Summit, probe: float, work: Work) -> float:
    """How much the score curves, as a fraction of what Gauss-Newton takes it to. It is less for a blurred pattern."""
    # The probe goes along the inverse of JᵀJ times (1, 1, 1), so that its product with JᵀJ is known.
    inverse, step = work.inverse, work.step
    x = inverse[0, 0] + inverse[0, 1] + inverse[0, 2]
    y = inverse[1, 0] + inverse[1, 1] + inverse[1, 2]
    z = inverse[2, 0] + inverse[2, 1] + inverse[2, 2]
    factor = probe / math.sqrt(x * x + y * y + z * z)
    rise = 2 * factor * (step[0] + step[1] + step[2])
    if rise < 0:  # Uphill, the probe ends nearer to the peak.
        factor, rise = -factor, -rise
    score = correlate(cube, pixels, rotated(summit.evaluated, factor * x, factor * y, factor * z), work)
    return float((summit.score**2 + rise - score * score) / (factor * factor * (x + y + z)))


@inner_kernel
def _last_step(summit: _Summit, curvature: float, pixels: Pixels, work: Work) -> tuple[Quaternion, float]:
    """Where the last step leads once it suits the curvature, and how far that moves its end, in errors from noise."""
    if not summit.gain > 0:
        return summit.found, 0.0
    x, y, z = work.step[0], work.step[1], work.step[2]
    length = math.sqrt(x * x + y * y + z * z)
    stretch = min(1 / curvature, _LONGEST_STEP_RAD / length)
    moved = abs(stretch - 1) * length / _noise_error(summit.score, pixels, work)
    return rotated(summit.evaluated, stretch * x, stretch * y, stretch * z), moved


def refine_each(
    smooth: Cube, sharp: Cube, pixels: Pixels, queries: Array, shifts: Array, leaders: Leaders, starts: Starts
) -> None:
    """Refine candidate orientations in place, each against one of the queries.

    Binned camera patterns suit the smooth table, but patterns with few pixels across a band may suit the sharp one. A
    candidate that cannot win takes a single step, and gets the score that the step foretells.

    Args:
        smooth: The master pattern, blurred as a pixel blurs it.
        sharp: The master pattern with no blur.
        pixels: The detector.
        queries: Flattened patterns, int16 (queries, rows × columns).
        shifts: float32 (queries, 3): how far each one's pattern centre shifts the pixels' positions.
        leaders: What is known of each query's first solution. This does not change it, except for its table.
        starts: The candidates. One that proves hopeless loses its `may_win`.
    """
    _refine_each(smooth, sharp, pixels, queries, shifts, leaders, Work.of(pixels), starts)


@inner_kernel
def _refine_each(
    smooth: Cube,
    sharp: Cube,
    pixels: Pixels,
    queries: Array,
    shifts: Array,
    leaders: Leaders,
    work: Work,
    starts: Starts,
) -> None:
    rows, may_win, orientations, scores, covariances, variances, curvatures = starts
    for n in range(len(rows)):
        row = as_int64(rows[n])
        if n == 0 or row != rows[n - 1]:
            take_query(queries[row], pixels, work.query)
            for axis in range(3):
                work.shift[axis] = shifts[row, axis]
        table = leaders.tables[row]
        lead = leaders.scores[row]
        found = row_of(orientations, n)

        cube = sharp if table == SHARP else smooth
        if lead > 0 or not may_win[n]:
            summit = _climb(cube, pixels, found, np.inf, work)
            found = summit.found
            scores[n] = _foretold(summit.score, summit.gain)
            hoped = max(_foretold(summit.score, _HOPED_GAIN * summit.gain), 0.0)
            log_odds = (lead * lead - hoped * hoped) / (2 * leaders.variances[row])
            may_win[n] &= not (hoped < _HOPELESS_FRACTION * lead and log_odds > _HOPELESS_LOG_ODDS)
        if may_win[n]:
            summit = _climb(cube, pixels, found, _TOLERANCE_RAD, work)
            if table == EITHER:
                worthwhile = _SHARP_GAIN * _foretold(summit.score, summit.gain)
                is_sharp = correlate(sharp, pixels, summit.found, work) > worthwhile
                leaders.tables[row] = SHARP if is_sharp else SMOOTH
                if is_sharp:
                    cube = sharp
                    summit = _climb(cube, pixels, summit.found, _TOLERANCE_RAD, work)

            curvature = summit.curvature if np.isnan(leaders.curvatures[row]) else leaders.curvatures[row]
            if np.isnan(curvature):
                probe = max(_PROBE_CELLS * slope_unit(cube), _SHORTEST_PROBE_RAD)
                curvature = _curvature(cube, pixels, summit, probe, work)
            curvature = min(curvature, _MOST_CURVATURE) if curvature > _LEAST_CURVATURE else _LEAST_CURVATURE
            found, moved = _last_step(summit, curvature, pixels, work)
            if moved > _GREATEST_MOVE:
                summit = _climb(cube, pixels, found, np.inf, work)
                found, _ = _last_step(summit, curvature, pixels, work)
            scores[n] = _foretold(summit.score, summit.gain / curvature)
            curvatures[n] = curvature

            # How far the sandwich estimate exceeds that for white noise shows how smooth the noise is.
            sandwich(work, covariances[n])
            of_sandwich = covariances[n, 0, 0] + covariances[n, 1, 1] + covariances[n, 2, 2]
            of_inverse = work.inverse[0, 0] + work.inverse[1, 1] + work.inverse[2, 2]
            variances[n] = max(of_sandwich / of_inverse, (1 - summit.score**2) / pixels.total)
            for i in range(3):
                for j in range(3):
                    covariances[n, i, j] /= min(curvature, 1.0) ** 2
        orientations[n, 0], orientations[n, 1], orientations[n, 2], orientations[n, 3] = found
