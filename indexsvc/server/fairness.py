"""Fair-share scheduling: dividing the server's time equally between those who wait for it."""

from collections.abc import Collection, Hashable
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)

_MAX_DEPARTED = 256  # The charges of absent contenders are forgotten when there are more of them than this.


class FairShare(Generic[K]):
    """Ranks contenders by how much they have been charged. Serving the first each time gives all equal charges.

    A contender that was idle returns level with the rest, less a little credit. So it cannot save up a claim that
    would shut the others out. It does keep any debt from the last time that it was served.

    Args:
        credit: The head start of a new or returning contender, in the unit of the charges.
    """

    def __init__(self, credit: float) -> None:
        self._credit = credit
        self._charged: dict[K, float] = {}
        self._level = 0.0  # The charge of the contender that was last ranked first. It never falls.

    def order(self, contenders: Collection[K]) -> list[K]:
        """The contenders, from the least charged to the most. There must be at least one."""
        floor = self._level - self._credit
        self._charged = {key: charged for key, charged in self._charged.items() if charged > floor}
        for key in contenders:
            self._charged.setdefault(key, floor)
        ranked = sorted(contenders, key=lambda key: self._charged[key])
        self._level = max(self._level, self._charged[ranked[0]])
        if len(self._charged) > len(contenders) + _MAX_DEPARTED:
            self._charged = {key: self._charged[key] for key in contenders}
        return ranked

    def charge(self, key: K, amount: float) -> None:
        """Add to what a contender has been charged."""
        floor = self._level - self._credit
        self._charged[key] = self._charged.get(key, floor) + amount
