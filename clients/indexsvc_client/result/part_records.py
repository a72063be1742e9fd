"""The parts of a `RunRecord` that only a run on some of a scan's points has. Their fields are the stored keys."""

from dataclasses import dataclass

from indexsvc_client.findings import Finding, texts_of


@dataclass(frozen=True, kw_only=True)
class RegionRecord:
    """The region of the scan to which a run was limited.

    Attributes:
        rows: Its first row, and the row after its last.
        columns: Its first column, and the column after its last.
        points: How many points of the scan lie in it. A mask may leave fewer than its rows and columns hold.
        map_shape: The rows and columns of the whole scan.
    """

    rows: list[int]
    columns: list[int]
    points: int
    map_shape: list[int]


@dataclass(frozen=True, kw_only=True)
class VendorRecord:
    """The vendor's map from which a run took the points that it did not index.

    Attributes:
        source: Where the map came from.
        only: Which of its points were indexed: "unindexed" or "doubtful". None if it was all those of a region.
        doubtful: What made a point doubtful, such as "CI below 0.1". None unless those were indexed.
        phases: For the name of each of its phases, that of the run's phase which it was taken as. None if none
            agreed with it, so that its points were not taken.
        checked: How many points of the phases that were taken were also indexed by the run, to compare the two.
        agreeing: How many of those have the same phase, and orientations within 5°.
        median_deg: Their median misorientation; None if there are none.
        background: The typical background moments (25,), from a sample of the whole map. The points that a vendor
            fails on are no guide to what is normal.
        anomaly_threshold: The threshold that was fitted with that sample; None if there is no anomaly.
        findings: Reasons to doubt the merged map.
    """

    source: str
    only: str | None
    doubtful: str | None
    phases: dict[str, str | None]
    checked: int
    agreeing: int
    median_deg: float | None
    background: list[float]
    anomaly_threshold: float | None
    findings: tuple[Finding, ...] = ()

    @property
    def warnings(self) -> list[str]:
        """The findings in words."""
        return list(texts_of(self.findings))


@dataclass(frozen=True, kw_only=True)
class UpdateRecord:
    """How a run's phases differ from those of the result that it updated. A changed phase is in both lists.

    Attributes:
        source: The name of that result's file; None if it was in memory.
        added: The names of the phases that it lacked.
        removed: The names of the phases that only it had.
    """

    source: str | None
    added: list[str]
    removed: list[str]
