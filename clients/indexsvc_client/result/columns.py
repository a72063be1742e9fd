"""What a per-point array of a result means. Storage, tables and the viewer show any column from its description."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from indexsvc.arrays import Array

#: Arrays with one row for each point, under the names that they have in an `IndexResult`.
Columns: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class Column:
    """The description of an array that has a row for each point.

    Attributes:
        name: The array's name in `IndexResult.arrays`, in the result's file and in tables.
        label: The quantity in words, such as "Error bound".
        unit: Its unit, such as "°"; empty if it has none.
        form: How the viewer writes a point's value, for `str.format`. The default is four figures and the unit. With
            an empty form the value is not listed, and gets no layer of its own.
        angles_of: If it holds Bunge angles: the name of the column that has their phases.
    """

    name: str
    label: str
    unit: str = ""
    form: str | None = None
    angles_of: str | None = None

    def text(self, value: float) -> str:
        """A point's value in words."""
        return f"{value:.4g} {self.unit}".strip() if self.form is None else self.form.format(value)


def blank_value(dtype: np.dtype) -> float:
    """What a column of this type holds for a point that has no value: NaN, −1, or 0 if it has no sign."""
    return {"f": np.nan, "i": -1}.get(dtype.kind, 0)
