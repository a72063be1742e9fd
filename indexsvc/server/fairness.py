"""Sharing time between contenders."""

from collections.abc import Collection, Hashable
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)


class FairShare(Generic[K]):
    """Picks the contender that has been charged least, so each gets an equal share of the charges.

    One that was idle returns level with the rest, less a little `credit`. It cannot save up a claim to shut them out,
    and it keeps any debt from its last turn.
    """

    def __init__(self, credit: float) -> None:
        self._credit = credit
        self._charged: dict[K, float] = {}
        self._clock = 0.0

    def order(self, contenders: Collection[K]) -> list[K]:
        """The contenders, most deserving first."""
        floor = self._clock - self._credit
        self._charged = {key: charged for key, charged in self._charged.items() if charged > floor}
        ranked = sorted(contenders, key=lambda key: self._charged.setdefault(key, floor))
        self._clock = max(self._clock, self._charged[ranked[0]])
        if len(self._charged) > len(contenders) + 256:  # Forget the departed, who would otherwise pile up.
            self._charged = {key: self._charged[key] for key in contenders}
        return ranked

    def charge(self, key: K, amount: float) -> None:
        self._charged[key] = self._charged.get(key, self._clock - self._credit) + amount
