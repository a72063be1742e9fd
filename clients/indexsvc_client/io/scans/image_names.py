"""Finding a series among the names of a folder's images, and the places on the map that its numbers stand for."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError

SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".npy")

#: A name with a position. Its groups are the text before, x, y and the text after.
_POSITION_NAME = re.compile(r"(.*)x([0-9]{1,12})[_ -]?y([0-9]{1,12})([^0-9]*)", re.IGNORECASE)
#: A number that fits in an int64.
_NUMBER = re.compile(r"([0-9]{1,18})")
#: The end of the text before a number that is a row.
_ROW_LABEL = re.compile(r"(?<![a-z])(r|row|y|line)[_ =-]?$", re.IGNORECASE)
#: The end of the text before a number that is a column.
_COLUMN_LABEL = re.compile(r"(?<![a-z])(c|col|column|x)[_ =-]?$", re.IGNORECASE)
#: Text that only separates two numbers.
_SEPARATOR = re.compile(r"[\W_]+|x", re.IGNORECASE)

#: An image of a series: the numbers in its name, and the name. A position's numbers are y and x, so that it sorts in
#: scan order.
_Member = tuple[list[int], str]


class Series(NamedTuple):
    """Images whose names differ only in their numbers.

    Attributes:
        names: The names, sorted by `numbers`.
        numbers: The changing numbers in them, (images, 1) or (images, 2).
        kind: What those are. "running" is one running number, "position" is y and x, and "pair" is a row and a column
            in an order that the names do not show.
    """

    names: list[str]
    numbers: Array
    kind: Literal["running", "position", "pair"]

    def swapped(self) -> "Series":
        """The series with each image's two numbers exchanged, and sorted again."""
        order = np.lexsort(self.numbers.T)
        return Series([self.names[number] for number in order], self.numbers[order, ::-1], self.kind)


def find_series(folder: Path, names: list[str]) -> Series:
    """The largest series among the names in a folder. Raises `FormatError` if there is none, or no clear one."""
    try:
        return _largest_series(folder, names)
    except FormatError:
        if series := _numbered_at_end(names):
            return series
        raise


def _numbered_at_end(names: list[str]) -> Series | None:
    """All the names as one series, if they differ freely but for their last numbers, which run on without a gap."""
    members = sorted((int(found[-1]), name) for name in names if (found := _NUMBER.findall(name)))
    numbers = np.array([number for number, _ in members], np.int64)
    if not members or len(members) < len(names) or (np.diff(numbers) != 1).any():
        return None
    return Series([name for _, name in members], numbers[:, None], "running")


def _largest_series(folder: Path, names: list[str]) -> Series:
    all_series = _group_names(names)
    if not all_series:
        raise FormatError(f"{folder} holds no numbered images ({', '.join(SUFFIXES)}), such as pattern_1.tif.")
    largest = max(all_series, key=lambda template: len(all_series[template]))
    members = sorted(all_series.pop(largest))
    series_names = [name for _, name in members]
    for other in all_series.values():
        # A single image, or a series of at most half the size, is not a second scan.
        if len(other) > 1 and 2 * len(other) > len(members):
            _, other_name = min(other)
            raise FormatError(
                f"{folder} holds more than one series of images, such as {series_names[0]} and {other_name}. "
                "Pick one with a quoted wildcard, such as 'FOLDER/name_*.tif'."
            )

    numbers = np.array([numbers_in_name for numbers_in_name, _ in members], dtype=np.int64)
    kind, *texts_before = largest
    if kind == "position":
        return Series(series_names, numbers, "position")
    changing = np.flatnonzero(np.ptp(numbers, axis=0))
    if len(changing) <= 1:
        running = changing[0] if len(changing) else -1
        return Series(series_names, numbers[:, [running]], "running")

    if len(changing) == 2:
        series = Series(series_names, numbers[:, changing], "position")
        first_label, second_label = (texts_before[place] for place in changing)
        if _ROW_LABEL.search(first_label) and _COLUMN_LABEL.search(second_label):
            return series
        if _COLUMN_LABEL.search(first_label) and _ROW_LABEL.search(second_label):
            return series.swapped()
        if _SEPARATOR.fullmatch(second_label) and _both_repeat(series.numbers):
            return series._replace(kind="pair")
    raise FormatError(
        f"The names in {folder} have more than one changing number, as in {series_names[0]} and {series_names[-1]}, "
        "and these are not a row and a column. Pick one series with a quoted wildcard, such as "
        "'FOLDER/name_*_raw.tif'."
    )


def _both_repeat(pairs: Array) -> bool:
    """Whether both numbers recur, as rows and columns do. A running number or a time does not."""
    return all(len(np.unique(numbers)) < len(numbers) for numbers in pairs.T)


def _group_names(names: list[str]) -> dict[tuple[str, ...], list[_Member]]:
    """Group names by their template, which is "position" or "number" followed by the text around the numbers."""
    all_series: dict[tuple[str, ...], list[_Member]] = defaultdict(list)
    for name in names:
        position = _POSITION_NAME.fullmatch(name)
        if position:
            before, x, y, after = position.groups()
            all_series["position", before, after.lower()].append(([int(y), int(x)], name))
            continue
        parts = _NUMBER.split(name)  # Text and numbers alternate, with text at both ends.
        numbers = [int(part) for part in parts[1::2]]
        if numbers:
            *texts, ending = parts[::2]
            all_series["number", *texts, ending.lower()].append((numbers, name))
    return all_series
