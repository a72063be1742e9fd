"""A point that is not indexed: its best match, and why that was not believed."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array, spread_sample, unit
from indexsvc.crystal import quaternions_from_euler
from indexsvc.crystal.rotations import conjugate, multiply
from indexsvc.crystal.symmetry import nearest_equivalent
from indexsvc.search.request import chance_level
from indexsvc_client.matching.entries import PhaseEntries
from indexsvc_client.matching.second_look import ABOVE_CHANCE
from indexsvc_client.result.origin import Origin, is_ours
from indexsvc_client.result.record import RunRecord
from indexsvc_client.result.result import IndexResult

#: The entries are turned to suit from this many indexed points to this many.
_FEWEST_GUIDES = 8
_MOST_GUIDES = 200


class Match(NamedTuple):
    """A phase's number, and an orientation as a quaternion (4,)."""

    phase: int
    orientation: Array


def why_not_indexed(values: Mapping[str, Any], record: RunRecord) -> str:
    """The reason in words, for a point's rows of a result's arrays."""
    if values.get("origin") == Origin.VENDOR:
        return "The vendor's map has no solution here, and this run did not search the pattern."
    if values["neighbor_ids"][0] < 0:
        return "The pattern is blank, saturated or not finite, so it was not searched."
    settings = record.settings
    significance, least = values["significance"], settings.min_significance
    is_given = not np.isclose(least, chance_level(record.dictionary.entries))
    opening = f"The best match has a significance of {significance:.1f}"
    if significance < least and is_given:
        return f"{opening}, and `min_significance` asks for {least:g}."
    if significance < least:
        return f"{opening}, and noise alone reaches {least:.1f}. The bands are too weak, or are of another phase."

    causes = []
    if not is_given and significance < least + ABOVE_CHANCE:
        causes.append(f"that is too near the {least:.1f} that noise alone reaches")
    if not is_given:
        causes.append("other orientations match nearly as well, as they do if the phase was not given")
    if settings.nlpar_radius:
        causes.append("only the average of its neighbours has those bands")
    if settings.space == "raw":
        causes.append("the raw and the compensated dictionary disagree")
    return f"{opening}, but {'; or '.join(causes) or 'it was not confirmed'}."


class BestMatches:
    """Finds what the entries are that a result's points name."""

    def __init__(self, result: IndexResult) -> None:
        self._result = result
        self._starts = np.cumsum([0, *result.run_record.dictionary.phase_entries])
        self._entries = functools.cache(self._sampled)

    def __call__(self, entry: int) -> Match | None:
        """An entry's phase and orientation; None if the result's record does not tell."""
        number = int(np.searchsorted(self._starts, entry, "right")) - 1
        if not 0 <= entry < self._starts[-1] or (entries := self._entries(number)) is None:
            return None
        return Match(number, multiply(entries.orientations(np.array([entry - self._starts[number]]))[0], self._turn))

    def _sampled(self, number: int) -> PhaseEntries | None:
        dictionary, sources = self._result.run_record.dictionary, self._result.sources
        if dictionary.detector is None or sources is None:
            return None
        detector = replace(dictionary.detector, shape=sources.detector_mask.shape)
        entries = PhaseEntries(dictionary.plain, number, dictionary.phases[number], detector, sources.detector_mask)
        return entries if entries.are_known else None

    @functools.cached_property
    def _turn(self) -> Array:
        """The small rotation (4,) from indexed points' best entries to their orientations.

        A live run searches with the detector that it began with, and its record has the final one.
        """
        result = self._result
        number = int(np.bincount(result.phase[result.indexed], minlength=1).argmax())
        best = result.neighbor_ids[:, 0] - self._starts[number]
        is_own = (best >= 0) & (best < self._starts[number + 1] - self._starts[number])
        points = np.flatnonzero((result.phase == number) & is_own & is_ours(result.arrays))
        if len(points) < _FEWEST_GUIDES or (entries := self._entries(number)) is None:
            return np.array([1.0, 0, 0, 0])
        points = points[spread_sample(len(points), _MOST_GUIDES)]
        matched = entries.orientations(best[points])
        found = quaternions_from_euler(result.euler_rad[points])
        found = nearest_equivalent(found, matched, result.phases[number].symmetry)
        return unit(np.median(multiply(conjugate(matched), found), axis=0))
