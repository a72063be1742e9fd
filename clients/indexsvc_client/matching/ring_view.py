"""A ring dictionary, as one detector sees it."""

import functools
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, unit
from indexsvc.crystal.rotations import conjugate, multiply
from indexsvc.dictionary import Description
from indexsvc.dictionary.build import checked_mask
from indexsvc.errors import InputError
from indexsvc.forward import Detector, MasterPattern, Projector
from indexsvc.search import Hits, SearchOptions
from indexsvc.search.request import checked_patterns
from indexsvc_client.connection.searcher import Searcher
from indexsvc_client.preprocess.resampling import Resampler


class RingView(Searcher):
    """A ring dictionary that behaves like one built for a detector. `for_detector` makes one.

    Attributes:
        rings: The searcher of the ring dictionary itself.
        resample: Turns patterns into that dictionary's queries. `search_with` takes those too.
    """

    def __init__(self, rings: Searcher, detector: Detector, mask: Array) -> None:
        cap = rings.description.cap
        if cap is None:
            raise InputError(
                f"The dictionary {rings.description.name} was built for one detector, and serves no other."
            )
        self.rings = rings
        self.resample = Resampler(cap, detector, mask)
        self.in_flight = rings.in_flight
        self._directions = detector.directions()[mask]
        # The entries hold every orientation, so their mean is uniform.
        mean_pattern = np.linalg.norm(rings.description.mean_pattern) / np.sqrt(mask.sum()) * mask
        self._description = replace(
            rings.description, detector=detector, mask=mask, mean_pattern=mean_pattern.astype(np.float32)
        )

    @property
    def description(self) -> Description:
        """The ring dictionary's description, with this detector and its mask."""
        return self._description

    @functools.cached_property
    def orientations(self) -> Array:
        """The orientation (entries, 4) that each entry has in this detector's sample frame."""
        times_inverse = multiply(np.eye(4), conjugate(self.resample.to_sample))  # The product is linear.
        return np.einsum("ni,ij->nj", self.rings.orientations, times_inverse)

    @property
    def default_mode(self) -> str:
        """That of the ring dictionary."""
        return self.rings.default_mode

    def search_with(self, patterns: ArrayLike, options: SearchOptions, *, live: bool = False) -> Hits:
        """See `Searcher.search_with`."""
        is_resampled = isinstance(patterns, np.ndarray) and patterns.shape[1:] == self.rings.description.shape
        queries = patterns if is_resampled else self.resample(checked_patterns(patterns, self.description))
        return self.rings.search_with(queries, options, live=live)

    def entries(self, ids: ArrayLike) -> Array:
        """See `Searcher.entries`. They are projected onto this detector from the master patterns."""
        description = self.description
        wanted = description.checked_ids(ids)
        values = np.zeros((len(wanted), description.pixels), np.float32)
        for number, master in enumerate(self.masters()):
            own = description.phase_of(wanted) == number
            values[own] = Projector(master, self._directions)(self.orientations[wanted[own]])
        images = np.zeros((len(wanted), *description.shape), np.float32)
        images[:, description.mask] = unit(values)
        return images

    def masters(self) -> list[MasterPattern]:
        """Those of the ring dictionary."""
        return self.rings.masters()

    def expect(self, patterns: int) -> None:
        """See `Searcher.expect`."""
        self.rings.expect(patterns)

    def close(self) -> None:
        """Close the ring dictionary's searcher."""
        self.rings.close()


def for_detector(searcher: Searcher, detector: Detector, mask: ArrayLike | None = None) -> Searcher:
    """Search a ring dictionary with one detector's patterns, as if it had been built for that detector.

    `index_scan` and `follow_scan` do this themselves, once they have fitted the geometry. It is for `Indexer`,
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
    used = checked_mask(None if mask is None else np.asarray(mask), detector.shape)
    return RingView(underlying(searcher), detector, used)


def underlying(searcher: Searcher) -> Searcher:
    """The searcher that does the searching: a view's ring dictionary, or else the searcher itself."""
    return searcher.rings if isinstance(searcher, RingView) else searcher


def needs_detector(description: Description) -> bool:
    """Whether this is a ring dictionary that has not been given a detector."""
    return description.cap is not None and description.detector is None
