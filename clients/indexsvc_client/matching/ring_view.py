"""A ring dictionary as a `Searcher` of one detector's patterns, for callers who search or feed patterns themselves."""

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc.forward import Detector, MasterPattern
from indexsvc.search import Hits, SearchOptions
from indexsvc.search.request import checked_patterns
from indexsvc_client.connection import Searcher
from indexsvc_client.matching.matcher import Matcher
from indexsvc_client.matching.rings import RingMatcher


class RingView(Searcher):
    """A `RingMatcher` behind the interface of a `Searcher`. `for_detector` makes one.

    Attributes:
        matcher: The matcher, which has a detector.
        rings: The searcher of the ring dictionary itself.
        resample: Turns patterns into that dictionary's queries. `search_with` takes those too.
    """

    def __init__(self, matcher: RingMatcher) -> None:
        self.matcher = matcher
        self.rings = matcher.searcher
        self.resample = matcher.resample
        self.in_flight = matcher.searcher.in_flight

    @property
    def description(self) -> Description:
        """The ring dictionary's description, with this detector and its mask."""
        return self.matcher.description

    @property
    def orientations(self) -> Array:
        """The orientation (entries, 4) that each entry has in this detector's sample frame."""
        return self.matcher.orientations

    @property
    def default_mode(self) -> str:
        """The ring dictionary's default mode."""
        return self.rings.default_mode

    def search_with(self, patterns: ArrayLike, options: SearchOptions, *, live: bool = False) -> Hits:
        """Search the detector's patterns; see `Searcher.search_with`."""
        is_resampled = isinstance(patterns, np.ndarray) and patterns.shape[1:] == self.rings.description.shape
        queries = patterns if is_resampled else self.resample(checked_patterns(patterns, self.description))
        return self.rings.search_with(queries, options, live=live)

    def entries(self, ids: ArrayLike) -> Array:
        """Some entries, projected onto this detector; see `Searcher.entries`."""
        return self.matcher.entries(self.description.checked_ids(ids))

    def masters(self) -> list[MasterPattern]:
        """The master pattern of each phase, in order."""
        return self.rings.masters()

    def expect(self, patterns: int) -> None:
        """Say how much work is coming; see `Searcher.expect`."""
        self.rings.expect(patterns)

    def close(self) -> None:
        """Close the ring dictionary's searcher."""
        self.rings.close()


def as_searcher(matcher: Matcher) -> Searcher:
    """A searcher of the patterns that a matcher takes."""
    return RingView(matcher) if isinstance(matcher, RingMatcher) else matcher.searcher


def for_detector(searcher: Searcher, detector: Detector, mask: ArrayLike | None = None) -> Searcher:
    """Search a ring dictionary with one detector's patterns, as if it had been built for that detector.

    A `Run` needs no such thing, since it fits the geometry. This is for `Indexer`,
    `prepare_patterns` and `Searcher.search`.

    Args:
        searcher: A ring dictionary, from `embed_phases`, `embed` or `connect`.
        detector: The geometry, in the shape at which patterns are matched.
        mask: bool, in that shape: the pixels to match. The default is all.

    Returns:
        A searcher with that detector's shape, orientations and entries. Closing it closes `searcher`.

    Raises:
        InputError: The dictionary was built for one detector, or the mask does not suit the shape.

    Example:
        >>> from indexsvc.forward import Detector
        >>> from indexsvc_client import embed_phases, for_detector
        >>> with embed_phases("master.h5", grid=30) as rings:
        ...     for_detector(rings, Detector((60, 80), (0.5, 0.25, 0.6))).description.shape
        (60, 80)
    """
    rings = searcher.rings if isinstance(searcher, RingView) else searcher
    if rings.description.cap is None:
        raise InputError(f"The dictionary {rings.description.name} was built for one detector, and serves no other.")
    return as_searcher(RingMatcher(rings, detector, None if mask is None else np.asarray(mask)))
