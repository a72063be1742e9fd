"""Kinds of value, groups of options, and the options that most commands take."""

import functools
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import click

from indexsvc_client import ScanOptions

F = TypeVar("F", bound=Callable[..., Any])

PATH = click.Path(path_type=Path, readable=False)


class Numbers(click.ParamType):
    """Numbers with a separator between them.

    Args:
        name: How --help shows the value, such as "X,Y,Z".
        kind: int or float.
        count: How many there must be; None for any number.
        example: A good value, for the error message.
        separator: A regular expression.
    """

    def __init__(self, name: str, kind: type, count: int | None, example: str, separator: str = ",") -> None:
        self.name = name
        self._kind = kind
        self._count = count
        self._example = example
        self._separator = separator

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        """How --help shows the value."""
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[Any, ...]:
        """The numbers in what the user typed."""
        try:
            numbers = tuple(self._kind(part) for part in re.split(self._separator, value))
        except ValueError:
            numbers = ()
        if not numbers or self._count not in (None, len(numbers)):
            self.fail(f"{value!r} is not {self.name}, such as {self._example}.", param, ctx)
        return numbers


SHAPE = Numbers("ROWSxCOLS", int, 2, "60x80", "[xX×]")


def group(name: str, title: str, kind: Any, *options: Callable[[Any], Any]) -> Callable[[F], F]:
    """A decorator that adds several options to a command, and passes their values to it together.

    Args:
        name: The command's argument that receives them.
        title: Their heading in --help.
        kind: A dataclass with a field for each option.
        *options: From `click.option`, or other groups.
    """

    def decorate(command: Any) -> Any:
        @functools.wraps(command)
        def gathered(**values: Any) -> Any:
            own = {field.name: values.pop(field.name) for field in fields(kind) if field.name in values}
            return command(**values, **{name: kind(**own)})

        earlier = len(getattr(gathered, "__click_params__", ()))
        for option in reversed(options):
            gathered = option(gathered)
        for added in vars(gathered)["__click_params__"][earlier:]:
            vars(added).setdefault("section", title)  # A group inside this one has given its own.
        return gathered

    return decorate


json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")

verbose_option = click.option(
    "--verbose", "-v", is_flag=True, help="Also print the search, the scores, the geometry and the classes."
)

reference_option = click.option(
    "--reference",
    type=PATH,
    metavar="MAP",
    help="Compare with the orientations in this .ang, .ctf or vendor's HDF5 file.",
)

scan_options = group(
    "scan_options",
    "Reading the scan",
    ScanOptions,
    click.option(
        "--scan", "--dataset", "name", metavar="NAME", help="Which scan of several, or which HDF5 dataset, to read."
    ),
    click.option("--step", "step_um", type=float, metavar="MICRONS", help="The map's step, if the file has none."),
    click.option("--map-shape", type=SHAPE, help="The map's shape, for patterns that are stored as a plain list."),
    click.option("--hexagonal", is_flag=True, help="Odd rows of the map are shifted right by half a step."),
    click.option(
        "--flip",
        type=click.Choice(["vertical", "horizontal", "both"]),
        help="The patterns are stored upside down, mirrored, or both.",
    ),
    click.option("--invert-contrast", is_flag=True, help="The patterns are stored as negatives, with dark bands."),
)
