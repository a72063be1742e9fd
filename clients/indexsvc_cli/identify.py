"""`indexsvc identify`: find which of many phases a scan holds."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from indexsvc.dictionary.rings.joining import MAX_PHASES
from indexsvc.errors import InputError
from indexsvc.files import reading
from indexsvc.forward.io.loading import is_master
from indexsvc_cli.common.console import note, print_json, print_table, print_warnings, reporting
from indexsvc_cli.common.flags import with_flags
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH, json_option, scan_options
from indexsvc_cli.common.rings import RingOptions, opener, ring_options
from indexsvc_cli.common.searcher import SearcherOptions, searcher_options
from indexsvc_cli.common.settings import background_option, read_background
from indexsvc_client import ScanOptions, identify_phases, open_scan

_MOST_POINTS = 5000


@click.command(cls=Command)
@click.argument("path", metavar="SCAN", type=PATH)
@ring_options
@searcher_options
@click.option(
    "--points", type=click.IntRange(1, _MOST_POINTS), default=400, show_default=True, help="How many to sample."
)
@background_option
@scan_options
@json_option
def command(
    path: Path,
    rings: RingOptions,
    source: SearcherOptions,
    points: int,
    background: str,
    scan_options: ScanOptions,
    as_json: bool,
) -> None:
    """Find which phases a scan holds, from a sample of its patterns.

    A --phase may also be a folder of master patterns and CIF files. With --server and no --phase, every phase there is
    tried. No pattern centre is needed.
    """
    geometry = rings.stated()
    with open_scan(path, scan_options) as scan, reporting() as progress:
        if source.server and not source.dictionary:
            library = _on_server(source, rings.phases)
            names = tuple(dict.fromkeys(library))
        else:
            names = tuple(name for given in rings.phases for name in _in_folder(given))
            library = list(names)
        if len(names) > MAX_PHASES:
            raise InputError(f"That is {len(names)} phases. At most {MAX_PHASES} can be tried at once.")
        job = replace(rings, phases=names).job(path, source, scan_options)
        with opener(job, source, progress)() as searcher:
            static = read_background(background, scan_options)
            identified = identify_phases(
                scan, searcher, geometry, points=points, background=static, mask=job.mask, progress=progress
            )
    if rings.both_hands:
        library += [name for name, phase in zip(names, identified.candidates, strict=False) if phase.is_chiral]

    summary = identified.summary(library)
    if as_json:
        print_json(summary | {"warnings": list(map(with_flags, identified.warnings))})
    else:
        print_table(_rows(summary))
    print_warnings(identified.warnings)


def _in_folder(name: str) -> list[str]:
    """The master patterns and CIF files in a folder. Any other name stands for itself."""
    folder = Path(name)
    if not folder.is_dir():
        return [name]
    with reading(folder, "a folder"):
        files = sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    phases = [str(path) for path in files if path.suffix.lower() == ".cif" or is_master(path)]
    if not phases:
        raise InputError(f"{folder} holds no master pattern and no CIF file.")
    note(f"Found in {folder}: {len(phases)} phases.")
    return phases


def _on_server(source: SearcherOptions, names: tuple[str, ...]) -> list[str]:
    """For each phase, the name of its dictionary. With no names, those are all that can be searched together."""
    with source.access.connect(str(source.server), None, source.patience) as client:
        descriptions = {name: client.using(name).description for name in names or client.dictionaries()}
    if not names:
        for_any_detector = {name: one.grid for name, one in descriptions.items() if one.grid and not one.detector}
        grids = Counter(for_any_detector.values())
        if not grids:
            raise InputError(f"{source.server} has no dictionary from indexsvc build --any-detector.")
        names = tuple(name for name, grid in for_any_detector.items() if grid == grids.most_common(1)[0][0])
        if left_out := [name for name in descriptions if name not in names]:
            note(f"Not tried, being for one detector or of another grid: {', '.join(left_out)}.")
    return [name for name in names for _ in descriptions[name].phases]


def _rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    def named(phase: dict[str, Any]) -> str:
        origin = "" if phase["source"] == phase["name"] else f", from {phase['source']}"
        return f"{phase['name']}, {phase['space_group']}{origin}"

    rows = []
    for phase in summary["phases"]:
        error = f" ± {phase['fraction_error']:.1%}" if phase["fraction_error"] else ""
        rows.append(
            (
                "Phase",
                f"{named(phase)}: {phase['fraction']:.1%}{error}; it explains {phase['explained']:.0%} of their bands",
            )
        )
        rows += [("  or, alike", named(other)) for other in phase["alike"]]
    centre = f"{', '.join(f'{value:.4f}' for value in summary['pc'])} (Bruker)" if summary["pc"] else "not known"
    return [
        *(rows or [("Phase", "none of the candidates")]),
        ("Unexplained", f"{summary['unexplained']:.1%}"),
        ("No bands", f"{summary['no_bands']:.1%}"),
        ("Sample", f"{summary['points']:,} of the points"),
        ("Pattern centre", centre),
    ]
