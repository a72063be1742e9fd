"""Trying a few phases on patterns that are indexed already. It is a search alone, with no estimate or refinement."""

from collections.abc import Sequence

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import holding_a_core
from indexsvc.progress import Progress
from indexsvc.search import SearchOptions
from indexsvc_client.connection.embedded import EmbeddedSearcher, of_phases
from indexsvc_client.connection.ordered import ordered_map
from indexsvc_client.io.scans import Scan
from indexsvc_client.run.batches import batches_of, in_order_of
from indexsvc_client.run.intake import Batch, Piece
from indexsvc_client.stages.pipeline import Pipeline


def best_scores(scan: Scan, pipeline: Pipeline, phases: Sequence[int], points: Array, progress: Progress) -> Array:
    """The best score (n,) that any of these phases gives each of these points (n,) of the scan.

    In this process only their own dictionaries are searched. A server searches all the run's phases, and the score is
    then −∞ unless one of these is among the best matches.
    """
    if not len(points):
        return np.zeros(0, np.float32)
    setup = pipeline.setup
    searcher = pipeline.matcher.searcher
    options = setup.lengthened(setup.options)
    alone = of_phases(searcher, phases) if isinstance(searcher, EmbeddedSearcher) else None
    if alone:
        mode = "exact" if options.mode == "exact" else "fast"
        options = SearchOptions(k=min(options.k, alone.description.entries), mode=mode, effort=options.effort)
        alone.expect(len(points))

    def screen(batch: Batch) -> dict[str, Array]:
        row, col, patterns, averaged = Piece.of(batch)
        with holding_a_core():
            prepared = setup.prepare(patterns).queries if averaged is None else averaged
            queries = pipeline.matcher.queries(prepared, pipeline.pc_shifts(row, col))
            hits = (alone or searcher).search_with(queries.resampled, options)
        counted = hits.ids >= 0 if alone else np.isin(searcher.description.phase_of(hits.ids), phases)
        return {"row": row, "col": col, "score": np.where(counted, hits.scores, -np.inf).max(axis=1)}

    parts = []
    done = 0
    for part in ordered_map(screen, batches_of(scan, pipeline, points), searcher.in_flight):
        parts.append(part)
        done += len(part["row"])
        progress("Trying the new phases", done, len(points))
    return in_order_of(scan, points, parts)["score"]
