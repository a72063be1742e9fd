"""Percentages that agree with each other wherever they are shown."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.classification.decision_tree import PixelClass

_TENTHS = 1000  # tenths of a percent in the whole
#: The name of each `PixelClass`. An anomaly may be unindexed too, so the first is not all that "not indexed" counts.
CLASS_NAMES = ("normal but unindexed", *(kind.label for kind in list(PixelClass)[1:]))


class Percentages:
    """The parts of a whole, rounded to 0.1% so that they add up to 100%.

    The first part is the points that are not indexed. It is rounded on its own, so that the same count gives the same
    figure among the phases and among the classes.

    Args:
        category: The number (points,) of each point's part, from 0.
        parts: How many parts there are.
    """

    def __init__(self, category: Array, parts: int) -> None:
        self.counts = np.bincount(category, minlength=parts)
        exact = _TENTHS * self.counts / max(len(category), 1)
        tenths = np.floor(exact).astype(int)
        tenths[0] = round(exact[0])
        largest_remainders = 1 + np.argsort(tenths[1:] - exact[1:], kind="stable")
        if len(category):
            tenths[largest_remainders[: _TENTHS - tenths.sum()]] += 1
        self._tenths = tenths

    def of(self, *parts: int) -> str:
        """The percentage of these parts together. Only none is 0.0%, and only all is 100.0%."""
        tenths = self._tenths[list(parts)].sum()
        count = self.counts[list(parts)].sum()
        if tenths == 0 and count:
            return "<0.1%"
        if tenths == _TENTHS and count < self.counts.sum():
            return ">99.9%"
        return f"{tenths / 10:.1f}%"
