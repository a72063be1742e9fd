"""`indexsvc check-gpu`: check a GPU's answers against the CPU's, and print its speed."""

from pathlib import Path

import click

from indexsvc.dictionary import open_dictionary
from indexsvc.errors import DeviceError
from indexsvc.search import Devices
from indexsvc.search.gpu_check import MAX_PATTERNS, Check, check_gpu
from indexsvc_cli.common.console import print_columns, print_json, reporting
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH, json_option
from indexsvc_cli.common.searcher import float16_option, gpus_option


@click.command(cls=Command)
@click.argument("path", metavar="DICT", type=PATH)
@gpus_option
@float16_option
@click.option(
    "--patterns", type=click.IntRange(1, MAX_PATTERNS), default=1000, show_default=True, help="How many to search."
)
@json_option
def command(path: Path, gpus: tuple[int, ...] | None, float16: bool, patterns: int, as_json: bool) -> None:
    """Search the same patterns on the GPU and the CPU, print every mode's speed, and fail if the answers differ."""
    with reporting() as progress:
        checks = check_gpu(open_dictionary(path), Devices.choose("gpu", gpus=gpus, float16=float16), patterns, progress)
    if as_json:
        print_json([vars(check) for check in checks])
    else:
        rows = [["search", "GPU patterns/s", "CPU patterns/s", "same best", "same neighbours", "verdict"]]
        for check in checks:
            rates = f"{check.gpu_per_second:,.0f}", f"{check.cpu_per_second:,.0f}"
            fractions = f"{check.same_best:.2%}", f"{check.same_neighbours:.2%}"
            rows.append([f"{check.mode}, {check.space}", *rates, *fractions, "good" if check.passed else "WRONG"])
        rows.append(["fast, compensated", "", f"{checks[0].fast_per_second:,.0f}", "", "", ""])
        print_columns(rows)
        click.echo(f"Quickest: {_quickest(checks)}")
    if not all(check.passed for check in checks):
        raise DeviceError("The GPU's answers differ from the CPU's. Use --device cpu, and report this output.")


def _quickest(checks: list[Check]) -> str:
    """The flags of the quickest search in compensated space, leaving out any that the GPU got wrong."""
    rates = {"--search fast": checks[0].fast_per_second}
    for check in checks:
        if check.space == "compensated":
            rates[f"--search {check.mode} --device cpu"] = check.cpu_per_second
            if check.passed:
                rates[f"--search {check.mode} --device gpu"] = check.gpu_per_second
    return max(rates, key=rates.__getitem__)
