"""What a client needs to know about a dictionary."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, Shape
from indexsvc.crystal import Phase
from indexsvc.errors import InputError
from indexsvc.forward import Detector, ForwardModel


@dataclass(frozen=True, eq=False)
class Description:
    """A dictionary, apart from its entries. An entry's ID is its row, and each phase's entries are consecutive.

    Attributes:
        name: What requests call it.
        fingerprint: A digest of its content. Equal fingerprints mean equal answers.
        phases, phase_entries: The phases, and how many entries each has.
        mask: bool (rows, columns): True for the pixels that are matched.
        mean_pattern: float32 (rows, columns): the mean of the unit raw entries, and 0 outside the mask.
        detector: The geometry; None if it was imported without one.
        grid: The cubochoric N; None if it was imported.
        spacing_deg: The typical angle between an entry and its nearest neighbours.
        model: How the entries were simulated; None if they were imported.
    """

    name: str
    fingerprint: str
    phases: tuple[Phase, ...]
    phase_entries: tuple[int, ...]
    mask: Array
    mean_pattern: Array
    detector: Detector | None
    grid: int | None
    spacing_deg: float
    model: ForwardModel | None = None

    @property
    def entries(self) -> int:
        return sum(self.phase_entries)

    @property
    def shape(self) -> Shape:
        return self.mask.shape[0], self.mask.shape[1]

    @property
    def pixels(self) -> int:
        """How many pixels are matched."""
        return int(np.count_nonzero(self.mask))

    def phase_of(self, ids: Array) -> Array:
        """The phase number of each entry ID, and −1 for an ID of −1."""
        return np.where(ids < 0, -1, np.searchsorted(np.cumsum(self.phase_entries), ids, side="right")).astype(np.int32)

    def checked_ids(self, ids: ArrayLike) -> Array:
        """A list of entry IDs as an array; an `InputError` if one is not an entry's."""
        array = np.atleast_1d(ids)
        if array.ndim != 1 or (
            array.size and (array.dtype.kind not in "ui" or array.min() < 0 or array.max() >= self.entries)
        ):
            raise InputError(f"Entry IDs are a list of whole numbers from 0 to {self.entries - 1:,}.")
        return array.astype(np.int64)

    def summary(self) -> dict[str, Any]:
        """Everything but the arrays, ready for JSON."""
        return {
            "name": self.name,
            "fingerprint": self.fingerprint,
            "entries": self.entries,
            "shape": list(self.shape),
            "pixels": self.pixels,
            "grid": self.grid,
            "spacing_deg": self.spacing_deg,
            "detector": self.detector and asdict(self.detector),
            "model": self.model and asdict(self.model),
            "phases": [
                asdict(phase) | {"point_group": phase.point_group, "entries": entries}
                for phase, entries in zip(self.phases, self.phase_entries, strict=True)
            ],
        }


def phases_from_json(records: list[dict[str, Any]]) -> tuple[Phase, ...]:
    """The phases of a `Description.summary`."""
    return tuple(Phase(record["name"], record["space_group"], record["lattice"]) for record in records)
