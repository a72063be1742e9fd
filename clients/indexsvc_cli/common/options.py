"""Kinds of value, and groups of options, that several subcommands take."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import click

from indexsvc.search.devices import DEVICES
from indexsvc.text import read_text
from indexsvc_client import Client, ScanOptions, Searcher, connect, embed

F = TypeVar("F", bound=Callable[..., Any])

PATH = click.Path(path_type=Path, readable=False)


class Numbers(click.ParamType):
    """Numbers with a separator between them."""

    def __init__(self, name: str, kind: type, count: int | None, example: str, separator: str = ",") -> None:
        self.name, self._kind, self._count, self._example, self._separator = name, kind, count, example, separator

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[Any, ...]:
        try:
            numbers = tuple(self._kind(part) for part in re.split(self._separator, value))
        except ValueError:
            numbers = ()
        if not numbers or len(numbers) != (self._count or len(numbers)):
            self.fail(f"{value!r} is not {self.name}, such as {self._example}.", param, ctx)
        return numbers


SHAPE = Numbers("ROWSxCOLS", int, 2, "60x80", "[xX×]")


def group(name: str, title: str, kind: Any, *options: Callable[[Any], Any]) -> Callable[[F], F]:
    """A decorator that adds options, and passes their values as one dataclass in the argument `name`. --help lists
    them under `title`."""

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

reference_option = click.option(
    "--reference", type=PATH, metavar="FILE.ang|.ctf", help="Compare with the orientations in this map."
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
)


@dataclass(frozen=True)
class DeviceOptions:
    device: str
    gpus: tuple[int, ...] | None
    float16: bool


gpus_option = click.option(
    "--gpus", type=Numbers("N,N,...", int, None, "0,1"), help="Which GPUs to use.  [default: all]"
)
float16_option = click.option(
    "--float16", is_flag=True, help="Halve the GPU memory of exact search. Scores stay float32."
)

device_options = group(
    "devices",
    "Device",
    DeviceOptions,
    click.option("--device", type=click.Choice(DEVICES), default="auto", show_default=True, help="Where to search."),
    gpus_option,
    float16_option,
)


@dataclass(frozen=True)
class AccessOptions:
    token_file: Path | None
    tls: bool
    tls_ca: Path | None
    insecure: bool

    def connect(self, address: str, dictionary: str | None = None, patience_s: float = 0) -> Client:
        token = read_text(self.token_file, 4096).strip() if self.token_file else None
        tls = self.tls_ca or self.tls
        return connect(address, dictionary, token=token, tls=tls, insecure=self.insecure, patience_s=patience_s)


access_options = group(
    "access",
    "Access to a server",
    AccessOptions,
    click.option("--token-file", type=PATH, help="A file that holds your token.  [default: $INDEXSVC_TOKEN]"),
    click.option("--tls", is_flag=True, help="Use TLS, trusting the public certificate authorities."),
    click.option("--tls-ca", type=PATH, help="Use TLS, trusting this PEM certificate."),
    click.option("--insecure", is_flag=True, help="Send a token to another machine without TLS."),
)


@dataclass(frozen=True)
class SearcherOptions:
    dictionary: str | None
    server: str | None
    patience: float
    devices: DeviceOptions
    access: AccessOptions

    def absolute(self) -> "SearcherOptions":
        """The same, for a process that has another working folder."""
        files: dict[str, Any] = {
            name: path.absolute() for name, path in vars(self.access).items() if isinstance(path, Path)
        }
        folder = self.dictionary if self.server or not self.dictionary else str(Path(self.dictionary).absolute())
        return replace(self, dictionary=folder, access=replace(self.access, **files))

    def open(self) -> Searcher:
        if self.server:
            if self.devices != DeviceOptions("auto", None, False):
                raise click.UsageError("The server chooses its device. Give --device, --gpus and --float16 to serve.")
            return self.access.connect(self.server, self.dictionary, self.patience)
        if not self.dictionary:
            raise click.UsageError("Give --dictionary DICT, or --server HOST:PORT.")
        return embed(self.dictionary, self.devices.device, gpus=self.devices.gpus, float16=self.devices.float16)


searcher_options = group(
    "source",
    "Where to search",
    SearcherOptions,
    click.option("--dictionary", metavar="DICT", help="The dictionary's folder; with --server, its name there."),
    click.option("--server", metavar="HOST:PORT,...", help="Search on this server, or spread over these replicas."),
    click.option(
        "--patience", metavar="SECONDS", default=120.0, show_default=True, help="How long to wait for a lost server."
    ),
    access_options,
    device_options,
)
