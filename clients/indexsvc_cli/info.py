"""`indexsvc info`"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from indexsvc.arrays import shape_text, size_text
from indexsvc.dictionary import open_dictionary
from indexsvc.dictionary.store import MANIFEST
from indexsvc_cli.common.console import print_table
from indexsvc_cli.common.options import PATH, json_option, scan_options
from indexsvc_cli.common.summaries import Rows, dictionary_rows, result_rows
from indexsvc_client import ScanOptions, load_result, open_scan
from indexsvc_client.results.journal import journal_path
from indexsvc_client.results.storage import is_result


def _dictionary(path: Path, verify: bool) -> tuple[dict[str, Any], Rows]:
    dictionary = open_dictionary(path)
    if verify:
        dictionary.verify()
    summary = {"kind": "dictionary", **dictionary.description.summary()}
    summary |= {"format_version": dictionary.manifest["format_version"], "size_bytes": dictionary.size_bytes}
    size = size_text(dictionary.size_bytes) + (", all checksums right" if verify else "")
    return summary, [*dictionary_rows(summary), ("Size", size)]


def _result(path: Path) -> tuple[dict[str, Any], Rows]:
    summary = {"kind": "result", **load_result(path).summary()}
    return summary, result_rows(summary) + [("Warning", warning) for warning in summary["warnings"]]


def _scan(path: Path, options: ScanOptions) -> tuple[dict[str, Any], Rows]:
    with open_scan(path, options) as scan:
        grid, metadata = scan.grid, scan.metadata
    summary = {
        "kind": "scan",
        "format": scan.format,
        "points": len(scan),
        "map_shape": list(grid.shape),
        "hexagonal": grid.hexagonal,
        "step_um": grid.step_um,
        "pattern_shape": list(scan.pattern_shape),
        "dtype": scan.dtype.name,
        "detector": metadata.detector and asdict(metadata.detector),
        "static_background": metadata.static_background is not None,
        "notes": metadata.notes,
    }
    layout = f"on a {shape_text(grid.shape)} {'hexagonal' if grid.hexagonal else 'square'} grid"
    step = f", {grid.step_um[0]:g} by {grid.step_um[1]:g} µm apart" if grid.step_um else ""
    return summary, [
        ("Format", scan.format),
        ("Points", f"{len(scan):,} {layout if scan.mapped else 'with no map shape'}{step}"),
        ("Patterns", f"{shape_text(scan.pattern_shape)}, {scan.dtype.name}"),
        ("Detector", str(metadata.detector or "not stated")),
        ("Static background", "not stored" if metadata.static_background is None else "stored"),
        *(("Note", text) for text in metadata.notes),
    ]


@click.command()
@click.argument("path", metavar="DICT|SCAN|RESULT", type=PATH)
@json_option
@click.option("--verify", is_flag=True, help="Read all of a dictionary, and check its checksums.")
@scan_options
def command(path: Path, as_json: bool, verify: bool, scan_options: ScanOptions) -> None:
    """Describe a dictionary, a scan or a result."""
    if verify or (path / MANIFEST).exists() or (path / "entry_codes.npy").exists():
        summary, rows = _dictionary(path, verify)
    elif is_result(path) or (not path.exists() and journal_path(path).exists()):
        summary, rows = _result(path)
    else:
        summary, rows = _scan(path, scan_options)
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    else:
        print_table([(summary["kind"].capitalize(), str(path)), *rows])
