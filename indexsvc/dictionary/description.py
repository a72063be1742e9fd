"""What a client needs to know about a dictionary."""

import itertools
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, Shape
from indexsvc.crystal import Phase
from indexsvc.errors import InputError
from indexsvc.forward import Detector, ForwardModel
from indexsvc.forward.cap import Cap


@dataclass(frozen=True, eq=False)
class Description:
    """What a dictionary holds and which patterns it can match, without the entries themselves.

    An entry is one simulated pattern, with its phase and orientation. Its ID is its row in the dictionary, counted
    from 0, and the entries of each phase are consecutive. A search answers with these IDs.

    You do not make a description yourself. It is the `description` of an open dictionary, or of a searcher, whether
    that is embedded or on a server.

    Attributes:
        name: What requests call the dictionary. By default it is the name of its folder.
        fingerprint: A digest of the content, or for a ring dictionary of what it was made from, as 32 hexadecimal
            digits. Dictionaries with equal fingerprints have the same entries under the same IDs, whatever their
            names. Those of ring dictionaries that were built apart may differ by rounding.
        phases: The phases. A phase's number is its position here, from 0.
        phase_entries: How many entries each phase has.
        mask: The detector mask, bool (rows, columns): True for the pixels that are matched.
        mean_pattern: float32 (rows, columns): the mean of all the raw entries, each scaled to unit length. It is 0
            outside the mask.
        detector: The geometry of the entries; None if they were imported without one.
        grid: The cubochoric N with which the orientations were sampled; None if the entries were imported.
        spacing_deg: The typical misorientation between an entry and its six nearest neighbours, in degrees. With
            several phases it is the largest of theirs.
        model: What the simulation added to the plain projection; None if the entries were imported.
        cap: For a ring dictionary, which serves any detector: the directions that its patterns hold. Their shape is
            then (1, `cap.size`), and there is no `detector`. It is None for a dictionary of one detector's patterns.

    Example:
        >>> import numpy as np
        >>> from indexsvc.dictionary import open_dictionary
        >>> description = open_dictionary("nickel").description
        >>> description.name, description.shape
        ('nickel', (60, 60))
        >>> [phase.point_group for phase in description.phases]
        ['m-3m']
        >>> description.phase_of(np.array([0, 100, -1])).tolist()
        [0, 0, -1]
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
    cap: Cap | None = None

    @property
    def entries(self) -> int:
        """How many entries there are, over all the phases."""
        return sum(self.phase_entries)

    @property
    def shape(self) -> Shape:
        """The (rows, columns) that a pattern must have to be searched."""
        return self.mask.shape[0], self.mask.shape[1]

    @property
    def pixels(self) -> int:
        """How many pixels are matched: those inside the detector mask."""
        return int(np.count_nonzero(self.mask))

    def phase_of(self, ids: Array) -> Array:
        """Look up which phase each entry belongs to.

        Args:
            ids: An integer array of entry IDs, of any shape, such as `Hits.ids`. −1 is no match.

        Returns:
            int32, of the same shape: positions in `phases`, and −1 where there is no match.
        """
        numbers = np.array(np.asarray(ids) >= 0, np.int32)
        numbers -= 1
        for end in itertools.accumulate(self.phase_entries):
            numbers += ids >= end
        return numbers

    def checked_ids(self, ids: ArrayLike) -> Array:
        """Check that IDs are those of entries of this dictionary.

        Args:
            ids: One ID, or a list (n,) of them, which may be empty.

        Returns:
            The IDs as int64 (n,).

        Raises:
            InputError: The list is not flat, or an ID is not an integer from 0 to `entries` − 1.
        """
        array = np.atleast_1d(ids)
        if array.ndim != 1 or not self._are_entry_ids(array):
            raise InputError(f"Entry IDs are a list of whole numbers from 0 to {self.entries - 1:,}.")
        return array.astype(np.int64)

    def _are_entry_ids(self, array: Array) -> bool:
        if not array.size:
            return True
        return bool(array.dtype.kind in "ui" and array.min() >= 0 and array.max() < self.entries)

    def summary(self) -> dict[str, Any]:
        """Everything but the arrays, ready for JSON.

        Returns:
            A dict of name, fingerprint, entries, shape, pixels, grid, spacing_deg, detector, model and phases. The
            detector and the model are dicts of their fields, or None. Each phase is a dict of its fields, its
            point_group and its number of entries. A ring dictionary also has its cap's fields, under "cap".
        """
        cap = {"cap": asdict(self.cap)} if self.cap else {}
        return {
            **cap,
            "name": self.name,
            "fingerprint": self.fingerprint,
            "entries": self.entries,
            "shape": list(self.shape),
            "pixels": self.pixels,
            "grid": self.grid,
            "spacing_deg": self.spacing_deg,
            "detector": asdict(self.detector) if self.detector else None,
            "model": asdict(self.model) if self.model else None,
            "phases": [
                asdict(phase) | {"point_group": phase.point_group, "entries": entries}
                for phase, entries in zip(self.phases, self.phase_entries, strict=True)
            ],
        }


def distinct_names(names: list[str]) -> list[str]:
    """Number the phases whose names repeat, because maps and exports tell phases apart by name."""
    named: list[str] = []
    for position, name in enumerate(names, start=1):
        named.append(f"{name} ({position})" if name in named else name)
    return named


def phases_from_json(records: list[dict[str, Any]]) -> tuple[Phase, ...]:
    """The phases that the list "phases" of a `Description.summary`, or of a manifest, describes."""
    return tuple(Phase(record["name"], record["space_group"], record["lattice"]) for record in records)
