"""The stage that finds each pattern's best matches, and decides whether to believe the best."""

from indexsvc_client.matching.confirmation import best_matches
from indexsvc_client.orientation.peaks import find_peaks, peak_score
from indexsvc_client.result.columns import Column, Columns
from indexsvc_client.stages.setup import Setup
from indexsvc_client.stages.stage import PatternStage, PatternWork


class Search(PatternStage):
    """Searches the compensated dictionary, or if asked the raw one. The 40 best compensated matches are judged."""

    writes = (
        Column("significance", "Significance", form="{:.1f}"),
        Column("rival_score", "Competing score", form="{:.3f} before refinement"),
        Column("neighbor_ids", "Best matches in the dictionary"),
        Column("neighbor_scores", "Scores of the best matches"),
    )

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._confirm = setup.confirmer

    def __call__(self, work: PatternWork) -> Columns:
        """Search a batch, and judge its matches."""
        setup = self.setup
        matcher = setup.matcher
        if work.hits is None:
            work.hits = setup.search(setup.in_space(work.queries, work.patterns), work.options)
        hits = work.hits
        if work.confirmation is None:
            unaveraged = None if work.averaged is None else matcher.queries(work.prepared, work.pc_shifts)
            work.confirmation = self._confirm(work.queries, hits, unaveraged)
        if hits.options.space == "raw":
            peaks = find_peaks(hits.ids[:, : self._confirm.count], matcher.orientations, matcher.description)
            rival_score = peak_score(hits.scores, peaks, 1)
        else:
            rival_score = work.confirmation.peak_scores[:, 1].copy()
        kept = best_matches(hits, work.options.k)
        return {
            "significance": work.confirmation.hits.significance,
            "rival_score": rival_score,
            "neighbor_ids": kept.ids,
            "neighbor_scores": kept.scores,
        }
