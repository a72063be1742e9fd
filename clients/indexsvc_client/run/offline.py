"""Indexing a scan that is complete."""

from contextlib import AbstractContextManager, nullcontext

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc.progress import Progress, silent
from indexsvc_client.connection import Searcher
from indexsvc_client.io.scans import Scan, open_scan
from indexsvc_client.io.vendor_maps import OrientationMap
from indexsvc_client.io.vendor_maps.matching import matching_points
from indexsvc_client.preprocess.from_scan import Background
from indexsvc_client.result.result import IndexResult
from indexsvc_client.run.amendment import amended_points
from indexsvc_client.run.batches import scan_batches
from indexsvc_client.run.checks import check_against_scan, drift_problem
from indexsvc_client.run.cluster import Cluster
from indexsvc_client.run.indexer import Indexer
from indexsvc_client.run.partial import Earlier, Plan, Region, Selection, plan_selection
from indexsvc_client.run.resuming import earlier_result, is_finished, report_finished, take_over
from indexsvc_client.run.start import start_indexer, usual_settings
from indexsvc_client.stages.settings import Settings


def index_scan(
    scan: Scan | PathLike | Array,
    searcher: Searcher,
    settings: Settings | None = None,
    *,
    background: Background = "auto",
    reference: OrientationMap | None = None,
    region: Region | None = None,
    crop: bool = False,
    only: str | None = None,
    doubt_limit: float | None = None,
    update: IndexResult | PathLike | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    cluster: Cluster | None = None,
    progress: Progress = silent,
) -> IndexResult:
    """Index a scan: prepare its patterns, search them, estimate orientations, and find similarity and classes.

    With `region`, `only` or `update`, just some points are searched. The result's `origin` says where each came from.

    Args:
        scan: An open scan, the path of one, a kikuchipy signal, or a NumPy or Dask array (map rows, map columns,
            height, width).
        searcher: The dictionary, from `embed_phases`, `embed` or `connect`. With a ring dictionary the geometry is
            fitted to the scan.
        settings: How to index. The default is `Settings()`, and with a ring dictionary `Settings(refine=True)`.
        background: The static background: an image (rows, columns); "auto" for the file's, if its patterns still carry
            it; "mean" for the mean of the scan, which takes many grains; or "none".
        reference: The vendor's orientations, from `read_map`, to compare with and to take points from. The default is
            those in the scan's file.
        region: Index only these rows and columns, such as `numpy.s_[10:50, 20:80]`, or the points of a mask, bool (map
            rows, map columns). The other points are taken from the vendor's map, or left out if there is none.
        crop: Leave out the points outside `region`, even if the vendor's map has them.
        only: Index only the points that the vendor left "unindexed", or those and the "doubtful" ones, and take the
            others from its map.
        doubt_limit: The vendor's confidence beyond which a point is doubtful. The default is a CI below 0.1, or a MAD
            above 1°.
        update: An earlier result of this scan and these settings, or its file, which had other phases than `searcher`
            has. Its geometry is kept, and so is each point for which no added or removed phase competes. Both runs
            need ring dictionaries.
        out: The result file to write. Until then the points are kept in a journal beside it.
        resume: Keep the points that an earlier run stored for `out`. If that run is finished and this is the same, its
            result is returned. The result of another scan, dictionary or settings is kept as a backup.
        cluster: Dask workers to index on. The result is the same. If `settings` names no search mode and a worker
            has no GPU, the mode is "fast".
        progress: Called with the stage's name, how many points are done, and how many there are.

    Returns:
        The indexed map. Read its `warnings`: a wrong geometry or phase still gives a map that looks clean.

    Raises:
        FormatError: The scan cannot be read.
        InputError: The scan, the settings, the reference or `out` cannot be used; no point is selected; a sample of
            the vendor's points disagrees with this run; or `update` is of another scan or settings.
        GeometryError: The geometry cannot be fitted, and none is stated.
        DictionaryChangedError: The run that is to be resumed had another dictionary.
        ServerError: The server refused the search, or stayed away.
        StorageError: The result cannot be written. The points so far are kept.

    Example:
        >>> from indexsvc_client import Settings, embed, index_scan
        >>> with embed("nickel") as searcher:
        ...     result = index_scan("scan.h5", searcher, Settings(refine=True), out="refined.h5")
        >>> result.euler_rad.shape
        (9, 3)

        Index the top row alone, and take the other points from the scan's file:

        >>> import numpy as np
        >>> with embed("nickel") as searcher:
        ...     index_scan("scan.h5", searcher, region=np.s_[:1, :]).origin.tolist()
        [0, 0, 0, 1, 1, 1, 1, 1, 1]
    """
    settings = settings or usual_settings(searcher)
    with opened(scan) as scan:
        if settings.nlpar_radius and not scan.mapped:
            raise InputError(
                f"NLPAR averages neighbours, but {scan} does not say how its points lie. Give `map_shape`."
            )
        if reference:
            matching_points(scan.grid, reference)  # A wrong map is refused before the work, not after.
        if update is not None and (region is not None or only):
            raise InputError("`update` works on the points of the earlier result, so it takes no `region` or `only`.")
        selection = Selection.of(scan, reference or scan.metadata.reference, region, only, doubt_limit, crop)
        updated = None if update is None else Earlier(update, searcher)
        if cluster:
            settings = cluster.suited(settings, searcher)

        head = updated.fitted_run(scan, settings) if updated else None
        with start_indexer(
            scan, scan.grid, searcher, settings, background, out=out, resume=resume, head=head, progress=progress
        ) as indexer:
            plan = None
            if updated:
                plan = updated.plan(scan, indexer, progress)
            elif selection:
                plan = plan_selection(selection, scan, indexer, progress)
            earlier = earlier_result(out, scan, indexer) if resume else None
            if plan:
                plan.begin(indexer)
            if earlier is not None:
                points = len(earlier) if plan else len(scan)
                if is_finished(earlier, points, scan, indexer, reference) and (not plan or plan.made(earlier)):
                    report_finished(out)
                    return earlier
                if not plan:
                    take_over(earlier, scan, indexer)
            if problem := drift_problem(scan, indexer):
                raise InputError(problem)

            _index_points(scan, indexer, plan, background, cluster, progress)

            searched = None if plan and not len(indexer) else amended_points(indexer, scan, progress)
            progress("Classifying", 0, 0)
            result = indexer.analyze(points=plan.merged(searched) if plan else searched)
            result = check_against_scan(result, scan, indexer, reference)
            indexer.save(result)
            return result


def _index_points(
    scan: Scan, indexer: Indexer, plan: Plan | None, background: Background, cluster: Cluster | None, progress: Progress
) -> None:
    """Index the points that the run still lacks."""
    wanted = indexer.is_new(scan.grid.row, scan.grid.col)
    if plan:
        wanted &= plan.wanted
    total = len(indexer) + int(wanted.sum())
    progress("Indexing", len(indexer), total)
    if cluster:
        updates = cluster.run(scan, indexer, background, wanted)
    else:
        updates = indexer.run(scan_batches(scan, indexer.prepare, indexer.settings, wanted[: scan.stored]))
    for _ in updates:
        progress("Indexing", len(indexer), total)


def opened(scan: Scan | PathLike | Array) -> AbstractContextManager[Scan]:
    """The scan, to be closed after use unless the caller opened it."""
    return nullcontext(scan) if isinstance(scan, Scan) else open_scan(scan)
