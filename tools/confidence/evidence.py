"""What the pipeline finds for simulated patterns, beside their truth. The fits need nothing else of a dictionary."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.dictionary import Description
from indexsvc.forward import MasterPattern
from indexsvc.search.request import chance_level
from indexsvc_client import Searcher, Settings
from indexsvc_client.matching.confirmation import Confirmation
from indexsvc_client.orientation.estimate import angle_from_deg, estimate_orientations
from tools.confidence.cases import Specimen, pipeline_for, simulate

#: The signals of the patterns of a dictionary's own phases.
SIGNALS = (0.2, 0.3, 0.5, 0.8)
#: The signals of those of phases that it lacks. The clearer they are, the more they are like a match.
FOREIGN_SIGNALS = (0.3, 0.5, 0.9)

_OVERLAP_SIGNALS = (0.5, 0.8)  # of patterns from grain boundaries
_FEWER = 4  # Each kind of foreign or overlapping pattern has this many times fewer than `count`.
# The other estimators, as (estimator, k), whose departures from the usual one are measured
_OTHER_ESTIMATORS = (("robust", 1), ("robust", 4), ("plain", 4), ("plain", 10), ("plain", 40))


@dataclass(frozen=True)
class Contest:
    """The arguments of `stands_out`, for the n patterns of a specimen.

    Attributes:
        best: The best score (n,).
        fourth: The score (n,) of the fourth peak. If the list is too short to show it, the last score stands in.
        significance: The significance (n,) of the best match.
    """

    best: Array
    fourth: Array
    significance: Array

    @classmethod
    def of(cls, confirmation: Confirmation) -> "Contest":
        """The contest between a confirmation's peaks."""
        hits = confirmation.hits
        fourth = confirmation.peak_scores[:, -1]
        return cls(hits.scores[:, 0], np.where(np.isnan(fourth), hits.scores[:, -1], fourth), hits.significance)


@dataclass(frozen=True)
class Evidence:
    """One dictionary's answers.

    Attributes:
        description: The dictionary's description.
        pixels: How many pixels were matched.
        own: For n single patterns of its own phases.
        error_deg: The error (n,) of the usual estimate for those. NaN unless it is accepted with the right phase.
        other_error_deg: The error (estimators, n) of each other estimator for those patterns.
        departure_deg: The angle (estimators, n) of their estimates from the usual one.
        overlapping: For patterns of two grains, and of three, which should be accepted too.
        foreign: For patterns of phases that it lacks.
    """

    description: Description
    pixels: int
    own: Confirmation
    error_deg: Array
    other_error_deg: Array
    departure_deg: Array
    overlapping: tuple[Contest, ...]
    foreign: Contest

    @property
    def chance(self) -> float:
        """The significance that a match must have to beat chance."""
        return chance_level(self.description.entries)


def gather(searcher: Searcher, foreign: Sequence[MasterPattern], count: int, rng: np.random.Generator) -> Evidence:
    """Index simulated patterns with the default settings.

    Args:
        searcher: Any dictionary that has a detector and master patterns.
        foreign: The master patterns of phases that it lacks.
        count: How many patterns of each of its phases to simulate at each signal.
        rng: The source of the orientations and the noise.
    """
    description = searcher.description
    masters = searcher.masters()
    pipeline = pipeline_for(searcher, Settings())
    few = max(1, count // _FEWER)

    def confirmed(specimen: Specimen) -> Confirmation:
        confirmation = pipeline.match(specimen.frames).confirmation
        assert confirmation is not None
        return confirmation

    specimen = simulate(masters, searcher, SIGNALS, count, rng)
    own = confirmed(specimen)
    usual = own.estimates
    ids = np.where(own.accepted[:, None], own.hits.ids, -1)
    others = [
        estimate_orientations(ids[:, :k], own.hits.scores[:, :k], searcher.orientations, description, estimator, k)
        for estimator, k in _OTHER_ESTIMATORS
    ]
    errors = [angle_from_deg(found, specimen.phase, specimen.orientation, description) for found in (usual, *others)]
    overlaps = [simulate(masters, searcher, _OVERLAP_SIGNALS, few, rng, grains) for grains in (2, 3)]
    return Evidence(
        description=description,
        pixels=int(pipeline.setup.prepare.mask.sum()),
        own=own,
        error_deg=errors[0],
        other_error_deg=np.stack(errors[1:]),
        departure_deg=np.stack(
            [angle_from_deg(found, usual.phase, usual.orientation, description) for found in others]
        ),
        overlapping=tuple(Contest.of(confirmed(overlap)) for overlap in overlaps),
        foreign=Contest.of(confirmed(simulate(foreign, searcher, FOREIGN_SIGNALS, few, rng))),
    )
