"""The stage that bins and masks each pattern, and removes its background."""

from indexsvc_client.result.columns import Column, Columns
from indexsvc_client.stages.stage import PatternStage, PatternWork


class Prepare(PatternStage):
    """Makes the queries, and measures what needs no match."""

    writes = (
        Column("pattern_quality", "Pattern quality", form="{:.3f}"),
        Column("background_moments", "Coordinates among smooth backgrounds"),
        Column("raw_mean_similarity", "Mean similarity to the raw dictionary", form=""),
    )

    def __call__(self, work: PatternWork) -> Columns:
        """Prepare a batch. NLPAR's averages are searched if there are any, but the columns are the patterns' own."""
        prepared = self.setup.prepare(work.patterns)
        work.prepared = prepared.queries
        searched = prepared.queries if work.averaged is None else work.averaged
        work.queries = self.setup.matcher.queries(searched, work.pc_shifts)
        return {
            "pattern_quality": prepared.quality,
            "background_moments": prepared.moments,
            "raw_mean_similarity": prepared.raw_mean_similarity,
        }
