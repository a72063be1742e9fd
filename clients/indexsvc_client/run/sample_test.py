"""Asking a sample of a run's patterns whether its geometry is right: their centre, and which way round they are."""

from dataclasses import dataclass, replace

import numpy as np

from indexsvc.arrays import Array, Shape, spread_sample
from indexsvc.search import SearchOptions
from indexsvc_client.connection import Searcher
from indexsvc_client.geometry.drift import PcShift
from indexsvc_client.geometry.retest import retest_centre
from indexsvc_client.grid.map_grid import position_keys
from indexsvc_client.io.scans.corrections import FLIP_AXES, corrected
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.result.diagnosis import CONVINCING
from indexsvc_client.result.record import GeometryCheck
from indexsvc_client.stages.stages import Stages

#: How many patterns are in a sample.
SAMPLE = 32
#: The centre is fitted to at most this many of them.
_MOST_FITTED = 24
#: How many are searched again flipped and inverted. A pattern that matches nothing is slow to search.
_MOST_FLIPPED = 6
#: Flipped or inverted patterns match better if their median significance is this many times as high.
_CLEARLY_BETTER = 1.15
#: They are tried if fitting the centre raises the scores by this factor, or if the matches are not convincing.
_SUSPICIOUS_GAIN = 1.3
#: 2⁶⁴ over the golden ratio. Multiplying by it scatters consecutive numbers evenly.
_GOLDEN_MULTIPLIER = 0x9E3779B97F4A7C15


@dataclass(frozen=True)
class PatternSample:
    """Some of a run's camera frames (n, rows, columns), with their rows (n,) and columns (n,) on the map."""

    row: Array
    col: Array
    patterns: Array


class SampleKeeper:
    """Keeps a random sample of the patterns that go by. Which ones depends on their places, and not on their order."""

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self.sample = PatternSample(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros((0, *shape), np.float32))

    def offer(self, row: Array, col: Array, patterns: Array) -> None:
        """Look at some camera frames (n, rows, columns), and keep any that belong in the sample."""
        kept = self.sample
        row = np.concatenate([kept.row, row])
        col = np.concatenate([kept.col, col])
        lots = position_keys(row, col).astype(np.uint64) * np.uint64(_GOLDEN_MULTIPLIER)
        chosen = np.sort(np.argsort(lots)[:SAMPLE])
        is_new = chosen >= len(kept.row)
        if is_new.any():
            arrived = bin_patterns(patterns[chosen[is_new] - len(kept.row)], self._shape)
            frames = np.concatenate([kept.patterns[chosen[~is_new]], arrived])
            order = np.argsort(lots[chosen])
            self.sample = PatternSample(row[chosen][order], col[chosen][order], frames[order])


def check_geometry(
    sample: PatternSample, searcher: Searcher, stages: Stages, pc_shift: PcShift | None
) -> GeometryCheck | None:
    """Test a run's geometry on a sample of its patterns. None if none of them can be searched."""
    if not len(sample.patterns):
        return None
    queries = stages.prepare(sample.patterns).queries
    search = SearchOptions(k=1).resolved(searcher.description, searcher.default_mode)
    pc_shifts = pc_shift(sample.row, sample.col) if pc_shift else None
    hits = stages.search(stages.resample(queries, pc_shifts).resampled, search)
    searched = np.flatnonzero(np.isfinite(hits.significance) & (hits.ids[:, 0] >= 0))
    if not len(searched):
        return None
    check = GeometryCheck(significance=float(np.median(hits.significance[searched])))

    detector = searcher.description.detector
    masters = searcher.masters()
    gain = 1.0
    if masters and detector:
        phases = searcher.description.phase_of(hits.ids[searched, 0])
        phase = int(np.bincount(phases, weights=hits.significance[searched] ** 2).argmax())
        own = searched[phases == phase]
        fitted = own[np.argsort(-hits.significance[own], kind="stable")[:_MOST_FITTED]]
        row, col = sample.row[fitted], sample.col[fitted]
        retest = retest_centre(
            masters[phase],
            detector,
            stages.prepare.mask,
            queries[fitted],
            searcher.orientations[hits.ids[fitted, 0]],
            np.column_stack([row, col]),
            pc_shift(row, col) if pc_shift else None,
        )
        gain = float(np.median(retest.gain))
        significance = float(np.median(hits.significance[fitted[retest.kept]] * retest.gain))
        check = replace(
            check,
            points=len(retest.kept),
            pc=list(retest.fit.detector.pc),
            pc_error=retest.fit.pc_error.tolist(),
            fitted_significance=significance,
            rotation_deg=retest.rotation_deg,
            movement_deg=retest.movement_deg,
        )

    if check.significance >= CONVINCING and gain < _SUSPICIOUS_GAIN:
        return check
    few = searched[spread_sample(len(searched), _MOST_FLIPPED)]
    flip, invert_contrast = _best_way_round(queries[few], hits.significance[few], stages, search)
    return replace(check, flip=flip, invert_contrast=invert_contrast)


def _best_way_round(
    queries: Array, significance: Array, stages: Stages, search: SearchOptions
) -> tuple[str | None, bool]:
    """The further flip and inversion with which prepared patterns match clearly better. (None, False) if none."""
    ways = [(flip, invert) for invert in (False, True) for flip in (None, *FLIP_AXES) if flip or invert]
    changed = np.concatenate([corrected(queries, *way) for way in ways])
    typical = np.median(np.nan_to_num(stages.search(changed, search).significance).reshape(len(ways), -1), axis=1)
    if typical.max() < max(CONVINCING, _CLEARLY_BETTER * np.median(significance)):
        return None, False
    return ways[typical.argmax()]
