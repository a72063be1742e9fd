"""Finding which of many candidate phases a scan holds, from a sample of its patterns.

Any phase with a related lattice matches some of a pattern's bands: silicon matches half of ferrite's. So a phase counts
here only if subtracting its matches takes most of the bands away.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array, spread_sample
from indexsvc.crystal import Phase, quaternions_from_euler
from indexsvc.errors import GeometryError, InputError
from indexsvc.files import PathLike
from indexsvc.forward import Detector
from indexsvc.progress import Progress, silent
from indexsvc_client.classification.absence import other_phase_probability
from indexsvc_client.connection import Searcher
from indexsvc_client.geometry.plane import grain_numbers
from indexsvc_client.geometry.stated import Geometry
from indexsvc_client.io.scans import Scan
from indexsvc_client.matching import matcher_for_scan
from indexsvc_client.orientation.explanation import explained_fraction
from indexsvc_client.orientation.subtraction import as_queries, subtract
from indexsvc_client.preprocess.from_scan import Background
from indexsvc_client.preprocess.lines import line_deviations
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.run.batches import read_binned
from indexsvc_client.run.job import Job, Mask
from indexsvc_client.run.source import opened
from indexsvc_client.run.start import start_pipeline
from indexsvc_client.stages.pipeline import Pipeline
from indexsvc_client.stages.settings import Settings
from indexsvc_client.studies.quality import usual_preparer

#: The most points in a sample.
MAX_POINTS = 5000
#: A phase must explain this part of the bands' power, and is in doubt below the next. A related lattice explains up to
#: 0.53, and the right phase 0.66 to 0.95 of real patterns.
_LEAST_EXPLAINED = 0.6
_WELL_EXPLAINED = 0.75
#: What a phase explains is judged from this many of its patterns at most.
_JUDGED_PATTERNS = 60
#: A pattern is left out if it is explained by less than this fraction of what the phase's better ones are.
_LEAST_OF_USUAL = 0.6
#: A pattern has bands if their power is this many standard deviations above that of white noise. Many patterns together
#: have faint ones if their median is above the next.
_BAND_DEVIATIONS = 3.0
_FAINT_DEVIATIONS = 1.5
#: A pattern has lines beyond doubt from this `line_deviations`. The rest are all noise if their mean is below the next.
_CLEAR_LINES = 3.0
_LINES_OF_NOISE = 0.7
#: Only bands give a match of this significance, even to a wrong phase.
_SIGNIFICANCE_OF_BANDS = 7.0
#: A phase is reported if it explains this many patterns, or this fraction of a small sample.
_FEWEST_POINTS = 3
_SMALL_SAMPLE_FRACTION = 0.1
#: There is a warning if more than this fraction is unexplained.
_MUCH_UNEXPLAINED = 0.1
_ONE_GRAIN_WARNING = (
    "The pattern centre was fitted to one grain. Check that it is near what the microscope usually has."
)


@dataclass(frozen=True, kw_only=True)
class FoundPhase:
    """A phase that explains some of a scan's patterns.

    Attributes:
        number: Its place among the candidates, from 0.
        fraction: The fraction of the sampled points that it, or a phase that is like it, explains.
        fraction_error: One standard deviation of that, from the size of the sample.
        explained: The fraction of its patterns' band power that its master pattern explains. It is about 1 for
            simulated patterns, and 0.65 to 0.95 for real ones.
        alike: The numbers of the candidates whose patterns are nearly the same as its own. It fits more of the points
            than they do, but a real pattern differs from any simulation by more than they differ.
    """

    number: int
    fraction: float
    fraction_error: float
    explained: float
    alike: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class Identification:
    """What `identify_phases` finds. The fractions of `found`, `unexplained` and `no_bands` add up to 1.

    Attributes:
        candidates: The phases that were tried.
        found: Those that are present, the largest fraction first.
        unexplained: The fraction of the points that have bands which none of those explains. Patterns of two grains,
            which lie on boundaries, may be among them.
        no_bands: The fraction that are blank, noise however smooth, or too weak to tell from noise.
        points: How many were sampled.
        detector: The geometry, at the middle of the map; None if none was stated and no candidate gave one.
        warnings: Reasons to doubt it, in words.
    """

    candidates: tuple[Phase, ...]
    found: tuple[FoundPhase, ...]
    unexplained: float
    no_bands: float
    points: int
    detector: Detector | None
    warnings: tuple[str, ...]

    def summary(self, sources: Sequence[str] | None = None) -> dict[str, Any]:
        """The findings as plain values, ready for JSON.

        Args:
            sources: Where each candidate came from, such as its file. The default is its name.

        Returns:
            "phases", each with its "source", "name", "space_group", "fraction", "fraction_error", "explained" and
            "alike"; then "unexplained", "no_bands", "points", "pc" in Bruker's convention, and "warnings".
        """

        def named(number: int) -> dict[str, Any]:
            phase = self.candidates[number]
            return {
                "source": sources[number] if sources else phase.name,
                "name": phase.name,
                "space_group": phase.space_group,
            }

        return {
            "phases": [
                named(phase.number)
                | {"fraction": phase.fraction, "fraction_error": phase.fraction_error}
                | {"explained": phase.explained, "alike": [named(other) for other in phase.alike]}
                for phase in self.found
            ],
            "unexplained": self.unexplained,
            "no_bands": self.no_bands,
            "points": self.points,
            "pc": list(self.detector.pc) if self.detector else None,
            "warnings": list(self.warnings),
        }


def identify_phases(
    scan: Scan | PathLike | Array,
    searcher: Searcher,
    geometry: Geometry | None = None,
    *,
    points: int = 400,
    background: Background = "auto",
    mask: Mask = "auto",
    progress: Progress = silent,
) -> Identification:
    """Try a random sample of a scan against candidate phases, and find which are present.

    Args:
        scan: An open scan, or anything that `open_scan` takes.
        searcher: The candidates, from `embed_phases` or `connect`. Their order is that in which they are tried if the
            pattern centre is unknown, so it is quickest with the likeliest first.
        geometry: What you know of the geometry. The pattern centre is fitted, if the candidates explain a quarter
            of the scan.
        points: The size of the sample, up to 5,000. The default finds a phase that covers 2% of the map.
        background: The static background; see `Job`.
        mask: The pixels to match; see `Job`.
        progress: Called with the name of a stage, the work done, and the total.

    Returns:
        The phases that are present, with their fractions.

    Raises:
        FormatError: The scan cannot be read.
        InputError: `points` is out of range, the geometry cannot be used, or the dictionary has no master patterns.
        ServerError: The server refused the search, or stayed away.

    Example:
        >>> from indexsvc_client import embed_phases, identify_phases
        >>> with embed_phases("master.h5", grid=60) as searcher:
        ...     identified = identify_phases("scan.h5", searcher)
        >>> [(phase.number, phase.fraction) for phase in identified.found]
        [(0, 1.0)]
    """
    if not 1 <= points <= MAX_POINTS:
        raise InputError(f"A sample has 1 to {MAX_POINTS:,} points, not {points}.")
    job = Job(scan, settings=Settings(refine=True, geometry=geometry or Geometry()), background=background, mask=mask)
    with opened(scan) as scan:
        matcher = matcher_for_scan(searcher, scan, job.settings.geometry, progress)
        candidates = matcher.description.phases
        numbers = np.sort(np.random.default_rng(0).choice(scan.stored, min(points, scan.stored), replace=False))
        try:
            pipeline = start_pipeline(job, scan, scan.grid, matcher, progress)
        except GeometryError as error:
            prepare = usual_preparer(job, scan)
            contrast = prepare.contrast(read_binned(scan, numbers, (prepare.mask.shape[0], prepare.mask.shape[1])))
            deviations = _Bands(prepare, contrast).without_smooth_noise(np.ones(len(numbers), bool))
            nothing = _Judged(np.full(len(numbers), -1), deviations, {})
            return _identification(candidates, nothing, None, None, [str(error)])
        progress("Trying the phases", 0, 0)
        patterns = read_binned(scan, numbers, pipeline.setup.shape)
        judged = _judge(pipeline, scan.grid.row[numbers], scan.grid.col[numbers], patterns)
    record = pipeline.record
    findings = (*record.scan.findings, *(record.geometry.findings if record.geometry else ()))
    warnings = [_ONE_GRAIN_WARNING if found.code == "one_grain" else found.text for found in findings]
    return _identification(candidates, judged, pipeline.setup.variants.alike(), record.dictionary.detector, warnings)


class _Bands:
    """The power of the bands in patterns (n, rows, columns) from `Preparer.contrast`: what adjacent pixels share.

    Attributes:
        power: The band power (n,) of each pattern.
        error: The power's standard deviation (n,).
        deviations: The power over its error (n,), or 0 for a blank pattern.
    """

    def __init__(self, prepare: Preparer, contrast: Array) -> None:
        self._prepare = prepare
        self._filtered = filtered = prepare.filtered(contrast)
        self.power = self.power_of(filtered)
        self.error = filtered.var(axis=(1, 2)) / math.sqrt(2 * prepare.mask.sum())
        self.deviations = self.power / np.where(self.error > 0, self.error, 1)

    def without_smooth_noise(self, in_question: Array) -> Array:
        """`deviations`, with 0 for those of the patterns `in_question` (n,) whose pixels share only smooth noise.

        One weak pattern does not show whether it has lines. But noise gives as many dark lines as bright ones.
        """
        rows = np.flatnonzero(in_question & (self.deviations > _BAND_DEVIATIONS))
        lines = line_deviations(self._filtered[rows], self._prepare.mask)
        unclear = np.sort(lines[lines < _CLEAR_LINES])
        is_all_noise = len(unclear) and unclear.mean() < _LINES_OF_NOISE
        count = len(unclear) if is_all_noise else min(2 * np.count_nonzero(unclear < 0), len(unclear))
        deviations = self.deviations.copy()
        deviations[rows[np.argsort(lines)[:count]]] = 0
        return deviations

    def power_of(self, filtered: Array) -> Array:
        """The band power (n,) of high-passed images (n, rows, columns)."""
        return np.nan_to_num(self._prepare.quality(as_queries(filtered))) * filtered.var(axis=(1, 2))


class _Judged(NamedTuple):
    """What is known of n patterns.

    Attributes:
        phase: The phase (n,) that explains each, or −1.
        band_deviations: How far (n,) its bands stand above noise. Infinite if a match shows that it has some.
        explained: The `explained` of each phase that explains some.
    """

    phase: Array
    band_deviations: Array
    explained: dict[int, float]


def _judge(pipeline: Pipeline, row: Array, col: Array, patterns: Array) -> _Judged:
    """Index patterns, and keep the matches that explain them."""
    indexed = pipeline.index(row, col, patterns)
    prepare = pipeline.setup.prepare
    detector = pipeline.matcher.description.detector
    assert detector is not None
    refiner = pipeline.setup.refiner
    pc_shifts = pipeline.pc_shifts(row, col)
    orientations = quaternions_from_euler(indexed["euler_rad"])
    # Two blurs together stand for any between them.
    simulated = [
        refiner.simulate(indexed["phase"], orientations, pc_shifts, n * refiner.pixel_blur_deg) for n in (1, 2)
    ]
    contrast = prepare.contrast(patterns)
    bands = _Bands(prepare, contrast)
    subtraction = subtract(prepare, contrast, simulated)
    left = bands.power_of(subtraction.residual)
    residuals = subtraction.residual[:, prepare.mask]
    wholes = subtraction.parts.sum(axis=1)[:, prepare.mask] + residuals
    directions = detector.directions()[prepare.mask]

    phase = np.full(len(patterns), -1)
    explained = {}
    grain = np.full(len(patterns), -1)
    found = indexed["phase"] >= 0
    grain[found] = grain_numbers(orientations[found], indexed["phase"][found], refiner.phases)
    is_other = other_phase_probability({**indexed, "grain_id": grain}) > 0.5
    for number in np.unique(indexed["phase"][found]).tolist():
        # Beside the phase's own patterns there may be those of a related one that is missing.
        own = np.flatnonzero((indexed["phase"] == number) & ~is_other)
        if not len(own):
            continue
        power = np.maximum(bands.power[own], bands.error[own])
        usual = min(np.percentile(1 - left[own] / power, 90, method="higher"), 1)
        own = own[left[own] <= (1 - _LEAST_OF_USUAL * usual) * power + 2 * bands.error[own]]
        if not len(own):
            continue
        some = own[spread_sample(len(own), _JUDGED_PATTERNS)]
        crystal = refiner.phases[number]
        fraction = explained_fraction(
            crystal, directions, detector.pixel_deg(), orientations[some], wholes[some], residuals[some]
        )
        if np.isnan(fraction):
            fraction = min(1 - left[own].sum() / np.maximum(bands.power, bands.error)[own].sum(), 1)
        if fraction >= _LEAST_EXPLAINED:
            phase[own] = number
            explained[number] = float(fraction)
    has_bands = (phase >= 0) | (indexed["significance"] >= _SIGNIFICANCE_OF_BANDS)
    return _Judged(phase, np.where(has_bands, np.inf, bands.without_smooth_noise(~has_bands)), explained)


def _identification(
    candidates: tuple[Phase, ...],
    judged: _Judged,
    alike: Array | None,
    detector: Detector | None,
    warnings: list[str],
) -> Identification:
    """Count the points of each phase. Those of phases that are alike go to the one that has the most."""
    phase, band_deviations, explained = judged
    has_bands = band_deviations > _BAND_DEVIATIONS
    total = len(phase)
    counts = np.bincount(phase[phase >= 0], minlength=len(candidates))
    fewest = max(1, min(_FEWEST_POINTS, math.ceil(_SMALL_SAMPLE_FRACTION * total)))
    found = []
    counted = 0
    while alike is not None and counts.any():
        number = int(counts.argmax())
        others = np.flatnonzero(alike[number]).tolist()
        count = int(counts[[number, *others]].sum())
        counts[[number, *others]] = 0
        if count >= fewest:
            fraction = count / total
            error = math.sqrt(fraction * (1 - fraction) / total)
            found.append(
                FoundPhase(
                    number=number,
                    fraction=fraction,
                    fraction_error=error,
                    explained=explained[number],
                    alike=tuple(others),
                )
            )
            counted += count
            if explained[number] < _WELL_EXPLAINED:
                warnings.append(
                    f"{candidates[number].name} explains only {explained[number]:.0%} of its patterns' bands. The true "
                    f"phase may be a related one that was not tried, or the voltage may be another."
                )

    unexplained = (int(has_bands.sum()) - counted) / total
    if unexplained > _MUCH_UNEXPLAINED:
        warnings.append(
            f"{unexplained:.0%} of the points have bands that no candidate explains. A phase may be missing, or many "
            f"patterns may hold two grains."
        )
    no_bands = float(np.mean(~has_bands))
    if no_bands > _MUCH_UNEXPLAINED and np.median(band_deviations[~has_bands]) > _FAINT_DEVIATIONS:
        warnings.append(
            f"The {no_bands:.0%} of the points with no clear bands have faint ones. They may be weak patterns of a "
            f"phase that is missing."
        )
    return Identification(
        candidates=candidates,
        found=tuple(sorted(found, key=lambda own: -own.fraction)),
        unexplained=unexplained,
        no_bands=no_bands,
        points=total,
        detector=detector,
        warnings=tuple(warnings),
    )
