"""A few of a scan's patterns at three sizes, among which the pattern centre is sought."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.preprocess.binning import bin_patterns, scaled_shape
from indexsvc_client.preprocess.masks import bin_mask

#: The length of the patterns' shorter side at each size, in pixels. Smaller patterns are not enlarged.
COARSE_SIDE = 30
MIDDLE_SIDE = 60
FINE_SIDE = 120


class BinnedPatterns(NamedTuple):
    """A detector mask, bool (rows, columns), and prepared patterns of that size, float32 (n, rows, columns)."""

    mask: Array
    images: Array


@dataclass(frozen=True)
class PatternSample:
    """The numbers (n,) of some points of a scan, and their patterns at three sizes."""

    points: Array
    coarse: BinnedPatterns
    middle: BinnedPatterns
    fine: BinnedPatterns

    def negative(self) -> Self:
        """The sample with its contrast inverted."""
        sizes = (BinnedPatterns(mask, -images) for mask, images in (self.coarse, self.middle, self.fine))
        return type(self)(self.points, *sizes)


def sample_of_prepared(mask: Array, queries: Array, count: int) -> PatternSample:
    """A sample of up to `count` patterns that are already prepared (n, rows, columns). It prefers those with bands."""
    images = queries.astype(np.float32)
    smoothness = (images[:, 1:] * images[:, :-1]).sum(axis=(1, 2)) / np.square(images).sum(axis=(1, 2))
    clearer = np.argsort(-smoothness, kind="stable")[: max(count, len(images) // 2)]
    chosen = np.sort(clearer)[:count]

    def binned(side: int) -> BinnedPatterns:
        shape = scaled_shape((mask.shape[0], mask.shape[1]), side)
        return BinnedPatterns(bin_mask(mask, shape), bin_patterns(images[chosen], shape))

    return PatternSample(chosen, binned(COARSE_SIDE), binned(MIDDLE_SIDE), binned(FINE_SIDE))
