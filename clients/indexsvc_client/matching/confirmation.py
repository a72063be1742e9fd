"""Whether to believe each pattern's best match, and how far. Nothing here depends on the run's k or estimator."""

import functools
import logging
from dataclasses import dataclass, replace

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.search import MAX_K, Hits, SearchOptions
from indexsvc.search.request import chance_level
from indexsvc_client.connection import Client
from indexsvc_client.matching.matcher import Judge, Matcher, Queries
from indexsvc_client.orientation.estimate import Estimates, angle_from_deg, estimate_orientations
from indexsvc_client.orientation.peaks import JUDGED_MATCHES, PEAKS, best_peak_size, find_peaks, peak_score, stands_out
from indexsvc_client.orientation.uncertainty import departed_bound_deg, grid_bound_deg, may_be_truth

_log = logging.getLogger(__name__)

_DEEPENING = 4  # A list that is too short to show the fourth peak is made this many times as long.
_CONFIRMING_SPACINGS = 2  # how near a best match in raw space must be to the compensated estimate, in grid spacings
_LEAST_OWN_SUPPORT = 2.0  # how far above noise, in σ, a pattern must itself match what its average matched


@dataclass(frozen=True)
class Confirmation:
    """What the `JUDGED_MATCHES` best matches in compensated space say of n patterns.

    Attributes:
        hits: The matches.
        peak_ids: (n, PEAKS): the best entry of each separate peak among them, best first. −1 is none.
        peak_scores: (n, PEAKS): the scores of those entries. NaN is none.
        peak_size: (n,): how many of the matches lie on the best peak.
        accepted: bool (n,): whose best match is to be believed.
        estimates: The robust estimate, with its defaults, of the accepted patterns.
    """

    hits: Hits
    peak_ids: Array
    peak_scores: Array
    peak_size: Array
    accepted: Array
    estimates: Estimates


class Confirmer:
    """Judges the matches of one dictionary. Several threads may use it at once.

    Args:
        matcher: The dictionary.
        mask: bool, in the dictionary's shape: the pixels that are matched.
        min_significance: The user's own threshold, which replaces the tests against chance and the fourth peak.
        live: Go ahead of bulk work on a server.
        second_look: The matcher's own test against chance, if it has one.
        alike: bool (phases, phases): which have nearly the same patterns. Their peaks are counted once.

    Attributes:
        count: How many matches are judged: `JUDGED_MATCHES`, unless the dictionary or its server gives fewer.
    """

    def __init__(
        self,
        matcher: Matcher,
        mask: Array,
        min_significance: float | None,
        live: bool,
        second_look: Judge | None,
        alike: Array | None = None,
    ) -> None:
        self._matcher = matcher
        self._searcher = searcher = matcher.searcher
        self._description = matcher.description
        self._orientations = matcher.orientations
        self._mask = mask
        self._live = live
        self._second_look = second_look
        self._alike = alike if alike is not None and alike.any() else None
        self._chance = chance_level(self._description.entries)
        self._min_significance = min_significance

        limits = searcher.limits if isinstance(searcher, Client) else None
        allowed = min(limits.k, limits.neighbours) if limits else MAX_K
        self._most_matches = min(allowed, self._description.entries)
        self.count = min(JUDGED_MATCHES, self._most_matches)
        if allowed < JUDGED_MATCHES:
            _log.warning(
                "The server gives only %d matches for a pattern. With fewer than %d, a phase that the dictionary lacks "
                "may be indexed as another, and competing solutions may be missed.",
                allowed,
                JUDGED_MATCHES,
            )
        # Fixing the mode here keeps it the same even if the server comes back on another device.
        self._usual_options = SearchOptions(k=self.count).resolved(self._description, searcher.default_mode)

    def __call__(self, queries: Queries, hits: Hits, own_queries: Queries | None = None) -> Confirmation:
        """Judge the matches of prepared patterns.

        Args:
            queries: The patterns that were searched.
            hits: The run's search for them, with at least `count` matches. It is used again if it can be.
            own_queries: If the queries are NLPAR's averages, the prepared patterns themselves.
        """
        hits = self._judged_hits(queries.resampled, hits)
        peak_ids, peak_scores = peaks_of(hits, self._matcher)
        peak_size = best_peak_size(hits.ids, self._orientations, self._description)

        accepted = self._accepted(queries, hits, peak_scores[:, -1] if self._alike is None else self._fourth(hits))
        if own_queries is not None:
            support = self._own_support(own_queries.resampled[accepted], hits.ids[accepted, 0])
            accepted[accepted] = support >= _LEAST_OWN_SUPPORT

        ids = np.where(accepted[:, None], hits.ids, -1)
        estimates = estimate_orientations(ids, hits.scores, self._orientations, self._description)
        return Confirmation(hits, peak_ids, peak_scores, peak_size, accepted, estimates)

    def agrees(self, best_ids: Array, confirmation: Confirmation) -> Array:
        """Whether each entry (n,) has the phase of the confirmed estimate, and lies close to its orientation."""
        angle_deg = self._angle_to_entries_deg(confirmation.estimates, best_ids)
        return angle_deg <= _CONFIRMING_SPACINGS * self._description.spacing_deg

    def bound_deg(self, estimates: Estimates, confirmation: Confirmation) -> Array:
        """The 95% bound (n,), in degrees, of any estimates for the confirmed patterns.

        It is that of the confirmed estimate, widened by the angle between the two, and then to reach any competing
        solution that may be the truth. It is NaN if they differ in phase.

        It is also NaN in the ivf mode. That misses parts of a peak, which moves the estimate by an angle that the
        remaining matches do not show.
        """
        if confirmation.hits.options.mode == "ivf":
            return np.full(len(estimates.phase), np.nan)
        description = self._description
        confirmed = confirmation.estimates
        peak_scores = confirmation.peak_scores
        bound_deg = grid_bound_deg(peak_scores[:, 0], confirmation.peak_size, int(self._mask.sum()), description)
        if estimates is not confirmed:
            departure_deg = angle_from_deg(estimates, confirmed.phase, confirmed.orientation, description)
            bound_deg = departed_bound_deg(bound_deg, departure_deg)

        is_close = may_be_truth(peak_scores, confirmation.peak_size, confirmation.hits.significance, self._chance)
        for ids in np.where(is_close, confirmation.peak_ids[:, 1:], -1).T:
            if (ids >= 0).any():
                reach_deg = self._angle_to_entries_deg(estimates, ids) + description.spacing_deg
                bound_deg = np.where(reach_deg > bound_deg, reach_deg, bound_deg)
        return np.where(estimates.phase >= 0, bound_deg, np.nan)

    def _judged_hits(self, queries: Array, hits: Hits) -> Hits:
        """The `count` best matches in compensated space."""
        if hits.options.space == "raw":  # Raw scores are mostly background, and have no significance.
            return self._search(queries, self._usual_options)
        if hits.options.k == self.count or hits.options.mode == "exact":
            return best_matches(hits, self.count)
        # An approximate search for more matches looks farther, so even its first ones differ.
        return self._search(queries, replace(hits.options, k=self.count))

    def _accepted(self, queries: Queries, hits: Hits, fourth: Array) -> Array:
        """Whose best matches (n,) beat chance, and stand clear of their `fourth` peaks' scores (n,)."""
        if self._min_significance is not None:
            return hits.significance >= self._min_significance
        is_clear = functools.partial(self._stands_out, queries.resampled, hits, fourth)
        if self._second_look:
            return self._second_look(queries, hits, fourth, is_clear)
        hopeful = hits.significance >= self._chance
        return hopeful & is_clear(hopeful)

    def _stands_out(self, queries: Array, hits: Hits, fourth: Array, wanted: Array) -> Array:
        """`stands_out`, with longer lists for those of the `wanted` patterns that need them.

        On a fine grid or in a narrow view, fewer than four peaks may fill a list. The fourth then scores no more than
        the last match, which is usually low enough to decide.
        """
        best = hits.scores[:, 0]
        fourth = fourth.copy()
        last = hits.scores[:, -1].copy()
        options = hits.options
        while options.k < self._most_matches:
            undecided = wanted & np.isnan(fourth) & ~stands_out(best, last, hits.significance, self._chance)
            if not undecided.any():
                break
            options = replace(options, k=min(_DEEPENING * options.k, self._most_matches))
            longer = self._search(queries[undecided], options)
            fourth[undecided] = self._fourth(longer)
            last[undecided] = longer.scores[:, -1]
        return stands_out(best, fourth, hits.significance, self._chance)

    def _fourth(self, hits: Hits) -> Array:
        """The score (n,) of each fourth peak. A phase that is like the best one only repeats that one's peaks."""
        ids = hits.ids
        if self._alike is not None:
            phases = self._description.phase_of(ids)
            ids = np.where(self._alike[phases[:, :1], phases] & (ids >= 0), ids[:, :1], ids)
        return peak_score(hits.scores, find_peaks(ids, self._orientations, self._description), PEAKS - 1)

    def _own_support(self, queries: Array, ids: Array) -> Array:
        """How far above noise, in σ, each pattern matches an entry. A blank must not borrow its neighbours' bands."""
        mask = self._searcher.description.mask
        if mask.shape == self._mask.shape:  # The queries are on the detector, which may have pixels masked.
            mask = self._mask
        own = queries[:, mask].astype(float)
        entries = self._searcher.entries(ids)[:, mask].astype(float)
        correlation = (unit(own) * unit(entries - entries.mean(axis=1, keepdims=True))).sum(axis=1)
        return correlation * self._mask.sum() ** 0.5

    def _angle_to_entries_deg(self, estimates: Estimates, ids: Array) -> Array:
        return angle_from_deg(estimates, self._description.phase_of(ids), self._orientations[ids], self._description)

    def _search(self, queries: Array, options: SearchOptions) -> Hits:
        return self._searcher.search_with(queries, options, live=self._live)


def peaks_of(hits: Hits, matcher: Matcher) -> tuple[Array, Array]:
    """The best entry (n, PEAKS) of each separate peak among the hits, or −1; and its score, or NaN."""
    peaks = find_peaks(hits.ids, matcher.orientations, matcher.description)
    ids = np.where(peaks >= 0, np.take_along_axis(hits.ids, peaks, axis=1), -1)
    return ids, np.where(peaks >= 0, np.take_along_axis(hits.scores, peaks, axis=1), np.float32(np.nan))


def best_matches(hits: Hits, k: int) -> Hits:
    """The hits with only the k best matches of each pattern."""
    if k >= hits.options.k:
        return hits
    return replace(
        hits, ids=hits.ids[:, :k].copy(), scores=hits.scores[:, :k].copy(), options=replace(hits.options, k=k)
    )
