"""Taking from the vendor's map the points that a run does not search."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from indexsvc.arrays import Array, spans, spread_sample
from indexsvc.crystal import Phase, to_fundamental_zone
from indexsvc.errors import InputError
from indexsvc.progress import Progress
from indexsvc_client.classification.background_similarity import background_similarity, typical_background
from indexsvc_client.classification.thresholds import fit_anomaly_threshold
from indexsvc_client.findings import Finding, finding
from indexsvc_client.io.scans import Scan
from indexsvc_client.io.vendor_maps import OrientationMap
from indexsvc_client.result.columns import Columns
from indexsvc_client.result.origin import Origin
from indexsvc_client.result.part_records import VendorRecord
from indexsvc_client.result.table import stored_euler
from indexsvc_client.run.batches import read_binned
from indexsvc_client.run.job import Job
from indexsvc_client.run.partial.pairing import AGREEING_DEG, Pairing, pair_phase
from indexsvc_client.run.partial.plan import Plan, Planner
from indexsvc_client.run.partial.selection import Selection
from indexsvc_client.stages.pipeline import Pipeline

_log = logging.getLogger(__name__)

_BLOCK = 1 << 14  # points at a time, to bound the memory
# The background is judged from this many points of the whole map, and this many more of those that are searched.
_MAP_SAMPLE = 1000
_SEARCHED_SAMPLE = 250
_NOTABLE_OFFSET_DEG = 1.0  # A median misorientation above this shows as a seam between the two origins.
_NOTABLE_DISAGREEMENT = 0.1  # of the points that were checked


class SelectionPlanner(Planner):
    """Plans a job that has a `region` or `only`."""

    def __init__(self, job: Job, scan: Scan) -> None:
        self._only = job.only
        self._scan = scan
        self._selection = Selection.of(job, scan)

    def plan(self, pipeline: Pipeline, progress: Progress) -> Plan:
        """The selected points, and the vendor's for the rest."""
        return _plan(self._selection, self._only, self._scan, pipeline, progress)


def _plan(selection: Selection, only: str | None, scan: Scan, pipeline: Pipeline, progress: Progress) -> Plan:
    """Plan a run on the selected points. The vendor's are taken only for phases on which a sample agrees."""
    vendor_map = selection.vendor_map
    match = selection.match
    if vendor_map is None or match is None or not (selection.held & ~selection.wanted).any():
        return Plan(grid=scan.grid, wanted=selection.wanted, region=selection.region)

    progress("Checking the vendor's map", 0, 0)
    their_phase = np.where(match >= 0, vendor_map.phase[match], -1)
    # With `only`, the points to search are those that the vendor got wrong, so they are no test of the rest.
    testable = ~selection.wanted if only else np.ones(len(scan), bool)
    offered = np.unique(their_phase[selection.held & ~selection.wanted & (their_phase >= 0)]).tolist()
    pairings = {
        number: pair_phase(scan, pipeline, vendor_map, match, np.flatnonzero(testable & (their_phase == number)))
        for number in offered
    }
    unpaired = [number for number, pairing in pairings.items() if pairing.phase is None]
    if offered and unpaired == offered:
        commonest = max(offered, key=lambda number: np.count_nonzero(their_phase == number))
        way_out = "index every point, without `only`" if only else "add `crop=True` for the region alone"
        raise InputError(
            f"The orientations of {vendor_map.source} cannot be merged with this run's. {pairings[commonest].why_not} "
            f"Check the phases, the geometry and that the map is this scan's; or {way_out}."
        )

    wanted = selection.wanted | (selection.allowed & np.isin(their_phase, unpaired))
    points = np.flatnonzero(selection.held & ~wanted)
    phases = pipeline.matcher.description.phases
    taken = _converted(vendor_map, match[points], their_phase[points], pairings, phases)
    row = scan.grid.row[points]
    col = scan.grid.col[points]
    taken |= {"row": row, "col": col, "pc": pipeline.centres(row, col)}
    _log.info("Indexing %s points, and taking %s from %s.", f"{wanted.sum():,}", f"{len(points):,}", vendor_map.source)

    angle_deg = np.concatenate([[], *(pairing.angle_deg for pairing in pairings.values() if pairing.phase is not None)])
    agreeing_deg = angle_deg[angle_deg <= AGREEING_DEG]
    background, anomaly_threshold = _normal_background(scan, pipeline, their_phase >= 0, wanted)
    record = VendorRecord(
        source=vendor_map.source,
        only=only,
        doubtful=selection.doubtful,
        phases={
            _name(vendor_map, number): None if pairing.phase is None else phases[pairing.phase].name
            for number, pairing in pairings.items()
        },
        checked=len(angle_deg),
        agreeing=len(agreeing_deg),
        median_deg=float(np.median(agreeing_deg)) if len(agreeing_deg) else None,
        background=background.tolist(),
        anomaly_threshold=anomaly_threshold,
        findings=(
            *_phase_findings(vendor_map, pairings, phases, their_phase[points]),
            *_agreement_findings(vendor_map.source, len(angle_deg), agreeing_deg),
        ),
    )
    return Plan(grid=scan.grid, wanted=wanted, taken=taken, region=selection.region, vendor=record)


def _name(vendor_map: OrientationMap, number: int) -> str:
    """The name of one of the vendor's phases, with its number if that is needed to tell it from another."""
    name = vendor_map.phase_names.get(number)
    if not name:
        return f"phase {number}"
    return name if list(vendor_map.phase_names.values()).count(name) == 1 else f"{name} ({number})"


def _converted(
    vendor_map: OrientationMap, points: Array, their_phase: Array, pairings: dict[int, Pairing], phases: Sequence[Phase]
) -> Columns:
    """These points of the vendor's map, with the run's phase numbers and in its frames."""
    phase = np.full(len(points), -1, np.int32)
    euler_rad = np.full((len(points), 3), np.nan)
    for number, pairing in pairings.items():
        if pairing.phase is None:
            continue
        crystal = phases[pairing.phase]
        places = np.flatnonzero(their_phase == number)
        phase[places] = pairing.phase
        for span in spans(len(places), _BLOCK):
            orientations = vendor_map.orientations(points[places[span]], crystal)
            euler_rad[places[span]] = stored_euler(to_fundamental_zone(orientations, crystal.symmetry))
    return {"phase": phase, "euler_rad": euler_rad, "origin": np.full(len(points), Origin.VENDOR, np.uint8)}


def _normal_background(scan: Scan, pipeline: Pipeline, indexed: Array, wanted: Array) -> tuple[Array, float | None]:
    """The typical background moments of the points that the vendor has `indexed`, and the threshold of an anomaly."""
    of_map = spread_sample(len(scan), _MAP_SAMPLE)
    searched = np.flatnonzero(wanted)
    points = np.union1d(of_map, searched[spread_sample(len(searched), _SEARCHED_SAMPLE)])
    prepared = pipeline.setup.prepare(read_binned(scan, points, pipeline.setup.shape))
    normal = indexed[points] & np.isin(points, of_map)

    settings = pipeline.setup.settings
    ceiling = pipeline.record.dictionary.similarity_ceiling
    background = typical_background(prepared.moments, among=normal & bool(settings.fit_background))
    similarity, _ = background_similarity(prepared.moments, background, ceiling)
    threshold = fit_anomaly_threshold(prepared.raw_mean_similarity if settings.paper else similarity, normal, ceiling)
    return background, threshold


def _phase_findings(
    vendor_map: OrientationMap, pairings: dict[int, Pairing], phases: Sequence[Phase], taken_phase: Array
) -> Iterator[Finding]:
    source = vendor_map.source
    for number, pairing in pairings.items():
        if pairing.phase is None:
            lost = np.count_nonzero(taken_phase == number)
            fate = f"its {lost:,} points outside the region are not indexed" if lost else "its points were searched"
            yield finding(
                "vendor_phase_missing",
                f"No phase of this run is {_name(vendor_map, number)} of {source}, so {fate}. {pairing.why_not} "
                f"If the sample has that phase, add it.",
            )
    for number, crystal in enumerate(phases):
        names = [_name(vendor_map, theirs) for theirs, pairing in pairings.items() if pairing.phase == number]
        if len(names) > 1:
            yield finding(
                "vendor_phases_merged",
                f"The phases {' and '.join(names)} of {source} all match {crystal.name}, so the merged map no longer "
                f"tells them apart.",
            )
        if names and not crystal.is_centrosymmetric:
            yield finding(
                "vendor_polarity",
                f"The points from {source} may have the wrong polarity or hand of {crystal.name}, which vendors do not "
                f"determine. That can split grains. Index every point to find it.",
            )


def _agreement_findings(source: str, checked: int, agreeing_deg: Array) -> Iterator[Finding]:
    if not checked:
        return
    if (differing := 1 - len(agreeing_deg) / checked) > _NOTABLE_DISAGREEMENT:
        yield finding(
            "vendor_disagrees",
            f"Of {checked} points of {source} that were indexed again as a check, {differing:.0%} have another phase "
            f"or orientation. As many of the points that were taken from it may be wrong.",
        )
    if (median_deg := np.median(agreeing_deg)) > _NOTABLE_OFFSET_DEG:
        yield finding(
            "vendor_offset",
            f"The points from {source} lie a median of {median_deg:.1f}° from this run's, likely because the two "
            f"geometries differ. Misorientations between points of different origin include that, and so does KAM.",
        )
