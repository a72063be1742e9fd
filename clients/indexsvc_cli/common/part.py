"""The options that limit a run to some of a scan's points."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc_cli.common.options import PATH, group
from indexsvc_client import read_image

_SPAN = r"\s*(\d{1,9})?\s*:\s*(\d{1,9})?\s*"


@dataclass(frozen=True)
class PartOptions:
    """--region, --only and --update, with the options of each."""

    region: str | None
    crop: bool
    only: str | None
    doubt_limit: float | None
    update: Path | None

    def arguments(self) -> dict[str, Any]:
        """The options that were given, as fields of a `Job`."""
        values = vars(self) | {"region": None if self.region is None else _region(self.region)}
        return {name: value for name, value in values.items() if value is not None and value is not False}


def _region(text: str) -> tuple[slice, slice] | Array:
    if match := re.fullmatch(f"{_SPAN},{_SPAN}", text):
        top, bottom, left, right = (None if end is None else int(end) for end in match.groups())
        return slice(top, bottom), slice(left, right)
    if not Path(text).is_file():
        raise InputError(f"--region is rows and columns, such as 10:50,20:80, or a mask's image. {text!r} is neither.")
    return read_image(text) > 0


part_options = group(
    "part",
    "Part of a scan",
    PartOptions,
    click.option(
        "--region",
        metavar="ROWS,COLS|FILE",
        help="Index only these points, such as 10:50,20:80, or those that are not black in an image of the map.",
    ),
    click.option(
        "--only",
        type=click.Choice(["unindexed", "doubtful"]),
        help="Index only the points that the vendor left so, and take the others from its map.",
    ),
    click.option("--crop", is_flag=True, help="With --region: leave out the other points, and not take the vendor's."),
    click.option(
        "--doubt-limit",
        type=float,
        help="With --only doubtful: the vendor's least CI or score, or greatest MAD.  [default: CI 0.1, MAD 1°]",
    ),
    click.option(
        "--update",
        type=PATH,
        metavar="EARLIER.h5",
        help="Give this result other phases, and search again only the points that they can affect.",
    ),
)
