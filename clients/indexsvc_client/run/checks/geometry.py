"""Asking a sample of a run's patterns whether its geometry is right: their centre, and which way round they are."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from indexsvc.arrays import Array, Shape, spread_sample
from indexsvc.search import Hits, SearchOptions
from indexsvc_client.classification.decision_tree import PixelClass
from indexsvc_client.findings import Finding
from indexsvc_client.geometry.retest import GeometryCheck, check_findings, explains_weak_matches, retest_centre
from indexsvc_client.grid.map_grid import position_keys
from indexsvc_client.io.scans import Scan
from indexsvc_client.io.scans.corrections import FLIP_AXES, corrected
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.result.diagnosis import CONVINCING, GUESSES
from indexsvc_client.result.result import IndexResult, has_finding, with_findings, with_record
from indexsvc_client.run.batches import read_points
from indexsvc_client.stages.pipeline import Pipeline

#: How many patterns are in a sample.
SAMPLE = 32
#: The centre is fitted to at most this many of them.
_MOST_FITTED = 24
#: How many are searched again flipped and inverted. A pattern that matches nothing is slow to search.
_MOST_FLIPPED = 6
#: Flipped or inverted patterns match better if their median significance is this many times as high.
_CLEARLY_BETTER = 1.15
#: Flips and negatives are tried if fitting the centre raises the scores by this factor, or if the matches are weak.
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


def sample_of_map(result: IndexResult, scan: Scan, pipeline: Pipeline) -> PatternSample:
    """Patterns from all over a map: from inside grains if there are enough, and otherwise any that were searched."""
    candidates = np.flatnonzero(result.indexed & (result.pixel_class == PixelClass.GRAIN_INTERIOR))
    if len(candidates) < max(SAMPLE, len(result) / 4):
        candidates = np.flatnonzero(np.isfinite(result.significance))
    points = candidates[spread_sample(len(candidates), SAMPLE)]
    is_there, patterns = read_points(scan, result.row[points], result.col[points], pipeline.setup.shape)
    return PatternSample(result.row[points[is_there]], result.col[points[is_there]], patterns)


def with_geometry_check(result: IndexResult, sample: PatternSample, pipeline: Pipeline) -> IndexResult:
    """The result with the test of its geometry, whose findings take the place of guesses that they outdate."""
    check = check_geometry(sample, pipeline)
    if check is None:
        return result
    outdated = GUESSES if explains_weak_matches(check, pipeline.geometry) else ()
    findings = findings_of_check(check, pipeline)
    if outdated and has_finding(result, "weak_matches"):  # A wrong centre is as grave as the error it replaces.
        findings = tuple(replace(one, severity="error") if one.code == "wrong_centre" else one for one in findings)
    return with_record(with_findings(result, findings, outdated), geometry_check=check)


def findings_of_check(check: GeometryCheck, pipeline: Pipeline) -> tuple[Finding, ...]:
    """What follows from a test, and is not known already."""
    scan = pipeline.record.scan
    findings = check_findings(check, pipeline.geometry, scan.flip, scan.invert_contrast)
    is_movement_known = any(found.code == "file_centres_not_followed" for found in scan.findings)
    return tuple(found for found in findings if not (is_movement_known and found.code == "centre_moves"))


def check_geometry(sample: PatternSample, pipeline: Pipeline) -> GeometryCheck | None:
    """Test a run's geometry on a sample of its patterns. None if it was fitted, or none of them can be searched."""
    if pipeline.is_fitted or not len(sample.patterns):
        return None
    setup = pipeline.setup
    matcher = pipeline.matcher
    description = matcher.description
    options = SearchOptions(k=1).resolved(description, matcher.searcher.default_mode)

    def search(prepared: Array, pc_shifts: Array | None = None) -> Hits:
        return setup.search(matcher.queries(prepared, pc_shifts).resampled, options)

    prepared = setup.prepare(sample.patterns).queries
    hits = search(prepared, pipeline.pc_shifts(sample.row, sample.col))
    searched = np.flatnonzero(np.isfinite(hits.significance) & (hits.ids[:, 0] >= 0))
    if not len(searched):
        return None
    check = GeometryCheck(significance=float(np.median(hits.significance[searched])))
    gain = 1.0
    if matcher.masters and description.detector and matcher.tests_centre:
        phases = description.phase_of(hits.ids[searched, 0])
        phase = int(np.bincount(phases, weights=hits.significance[searched] ** 2).argmax())
        of_phase = searched[phases == phase]
        fitted = of_phase[np.argsort(-hits.significance[of_phase], kind="stable")[:_MOST_FITTED]]
        row, col = sample.row[fitted], sample.col[fitted]
        check, gain = retest_centre(
            check,
            matcher.masters[phase],
            description.detector,
            setup.prepare.mask,
            prepared[fitted],
            orientations=matcher.orientations[hits.ids[fitted, 0]],
            significance=hits.significance[fitted],
            positions=np.column_stack([row, col]),
            pc_shifts=pipeline.pc_shifts(row, col),
        )
    if check.significance >= CONVINCING and gain < _SUSPICIOUS_GAIN:
        return check
    few = searched[spread_sample(len(searched), _MOST_FLIPPED)]
    flip, invert_contrast = _best_way_round(prepared[few], hits.significance[few], search)
    return replace(check, flip=flip, invert_contrast=invert_contrast)


def _best_way_round(queries: Array, significance: Array, search: Callable[[Array], Hits]) -> tuple[str | None, bool]:
    """The further flip and inversion with which prepared patterns match clearly better. (None, False) if none."""
    ways = [(flip, invert) for invert in (False, True) for flip in (None, *FLIP_AXES) if flip or invert]
    changed = np.concatenate([corrected(queries, *way) for way in ways])
    typical = np.median(np.nan_to_num(search(changed).significance).reshape(len(ways), -1), axis=1)
    if typical.max() < max(CONVINCING, _CLEARLY_BETTER * np.median(significance)):
        return None, False
    return ways[typical.argmax()]
