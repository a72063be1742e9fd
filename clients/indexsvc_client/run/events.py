"""What a run tells of itself as it goes. A `Finding` is an event too."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from indexsvc.arrays import Array
from indexsvc_client.findings import Finding
from indexsvc_client.result.result import IndexResult
from indexsvc_client.run.provisional import Settled


@dataclass(frozen=True)
class Progressed:
    """An event: how far the run is with a part of its work.

    Attributes:
        stage: That part in words, such as "Indexing".
        done: How many of its units are done.
        total: How many there are; 0 if that is not known.
        source: The scan that a live run follows, as `Started` has it, once it has a pattern. Otherwise None.
    """

    stage: str
    done: int
    total: int
    source: Any = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class Started:
    """An event: the geometry is known, and the points are about to come.

    Attributes:
        source: What is being indexed. Its `grid` has the positions to come, or is None if a growing scan does not tell
            them. Its `seen` is how many patterns have been written so far.
    """

    source: Any


@dataclass(frozen=True)
class Update:
    """An event: points that were just indexed and stored. Only a later fit of the geometry can still change them.

    Attributes:
        row: int32 (n,): each point's row on the map.
        col: int32 (n,): its column.
        phase: int32 (n,): the number of its phase, or −1 if it is not indexed.
        euler_rad: (n, 3): Bunge angles in radians; NaN if it is not indexed.
        score: float32 (n,): the score of its best match.
        settled: The points, from this batch or earlier ones, whose neighbours are now all in: their `row`, `col`,
            `neighborhood_similarity` and provisional `pixel_class`. None unless the run is live.
        warnings: The `findings` in words.
        pc: (n, 3): the pattern centre with which each point was indexed, in Bruker's convention.
        findings: The findings that the result would have if the run ended now, judged lately from a sample. There are
            none unless the run is live.
    """

    row: Array
    col: Array
    phase: Array
    euler_rad: Array
    score: Array
    settled: Settled | None
    warnings: tuple[str, ...] = ()
    pc: Array | None = None
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Finished:
    """An event: the run has its result, and has written it if it was to.

    Attributes:
        result: The result.
        is_new: False if the run was resumed, and found this result already finished.
        path: The result's file; None if it was not to be written.
    """

    result: IndexResult
    is_new: bool
    path: Path | None = None


Event: TypeAlias = Progressed | Started | Update | Finding | Finished
