"""What a run compared its patterns with, kept small enough to travel in its result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from indexsvc.arrays import Array
from indexsvc.forward import MasterPattern

_MASTER_SIDE = 401  # pixels across a hemisphere, which are about 0.35° each


@dataclass(frozen=True, eq=False)
class Sources:
    """Enough to prepare any point's pattern again and to simulate it, for the eye and not for indexing.

    Attributes:
        detector_mask: bool (rows, columns): the pixels that were matched.
        static_background: float32 (rows, columns); all NaN if there was none.
        masters: uint8 (phases, 2, side, side): each phase's hemispheres, with the polarity that was used. There are
            none if the dictionary was imported, and a phase with no master pattern has zeros.
    """

    detector_mask: Array
    static_background: Array
    masters: Array

    @classmethod
    def of(cls, detector_mask: Array, static: Array | None, masters: Sequence[MasterPattern]) -> Self:
        """The sources of a run, from its mask, its binned static background and its master patterns."""
        return cls(
            detector_mask,
            np.full(detector_mask.shape, np.nan, np.float32) if static is None else static.astype(np.float32),
            small_masters(masters),
        )


def small_masters(masters: Sequence[MasterPattern], side: int = _MASTER_SIDE) -> Array:
    """Master patterns as `Sources.masters` holds them."""
    small = np.array([_shrunk(master.hemispheres, side) for master in masters], np.uint8)
    return small.reshape(len(masters), 2, side, side)


def _shrunk(hemispheres: Array, new_side: int) -> Array:
    """Hemispheres (2, n, n), interpolated to another side and scaled to the levels 0 to 255."""
    side = hemispheres.shape[1]
    position = np.linspace(0, side - 1, new_side, dtype=np.float32)
    before = np.minimum(position.astype(int), side - 2)
    weight = (position - before).astype(np.float32)
    rows = hemispheres[:, before] * (1 - weight[:, None]) + hemispheres[:, before + 1] * weight[:, None]
    values = rows[..., before] * (1 - weight) + rows[..., before + 1] * weight
    return np.rint(255 * (values - values.min()) / max(np.ptp(values), 1e-30))
