"""`indexsvc info`"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import numpy as np

from indexsvc.arrays import shape_text, size_text
from indexsvc.dictionary import open_dictionary
from indexsvc.dictionary.store import MANIFEST
from indexsvc.forward import load_master
from indexsvc.forward.master_files import is_master
from indexsvc_cli.common.console import print_table
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH, json_option, scan_options
from indexsvc_client import MapGrid, ScanOptions, load_result, open_scan, read_map
from indexsvc_client.maps import is_map
from indexsvc_client.results.journal import journal_path
from indexsvc_client.results.storage import is_result
from indexsvc_client.results.summaries import Rows, dictionary_rows, phase_rows, result_rows


def _dictionary(path: Path, verify: bool) -> tuple[dict[str, Any], Rows]:
    dictionary = open_dictionary(path)
    if verify:
        dictionary.verify()
    summary = {"kind": "dictionary", **dictionary.description.summary()}
    summary |= {"format_version": dictionary.manifest["format_version"], "size_bytes": dictionary.size_bytes}
    size = size_text(dictionary.size_bytes) + (", all checksums right" if verify else "")
    return summary, [*dictionary_rows(summary), ("Size", size)]


def _master(path: Path) -> tuple[dict[str, Any], Rows]:
    master = load_master(path, by_energy=True)
    side, energies = master.hemispheres.shape[1], master.energies
    summary = {"kind": "master", "phase": asdict(master.phase), "voltage_kv": master.voltage_kv, "side": side}
    summary |= {"energies": energies and len(energies.counts), "sample_tilt_deg": energies and energies.sample_tilt_deg}
    return summary, [
        *phase_rows(master.phase),
        ("Voltage", f"{master.voltage_kv:g} kV" if master.voltage_kv else "not stated"),
        ("Hemispheres", shape_text((side, side))),
        (
            "Monte Carlo",
            "energies: {energies}; sample tilt: {sample_tilt_deg:g}°".format(**summary) if energies else "not stored",
        ),
    ]


def _result(path: Path) -> tuple[dict[str, Any], Rows]:
    summary = {"kind": "result", **load_result(path).summary()}
    return summary, result_rows(summary) + [("Warning", warning) for warning in summary["warnings"]]


def _grid(grid: MapGrid) -> tuple[dict[str, Any], str]:
    summary = {"points": len(grid), "map_shape": list(grid.shape), "hexagonal": grid.hexagonal, "step_um": grid.step_um}
    step = f", {grid.step_um[0]:g} by {grid.step_um[1]:g} µm apart" if grid.step_um else ""
    return (
        summary,
        f"{len(grid):,} on a {shape_text(grid.shape)} {'hexagonal' if grid.hexagonal else 'square'} grid{step}",
    )


def _map(path: Path) -> tuple[dict[str, Any], Rows]:
    found = read_map(path)
    layout, points = _grid(found.grid)
    numbers, counts = np.unique(found.phase[found.phase >= 0], return_counts=True)
    phases = [
        {"name": found.phase_names.get(n, str(n)), "points": count}
        for n, count in zip(numbers.tolist(), counts.tolist(), strict=True)
    ]
    summary = {"kind": "map", "frame": found.frame, **layout, "indexed": int(counts.sum()), "phases": phases}
    rows = [
        ("Points", points),
        ("Frame", found.frame),
        *(("Phase", "{name}: {points:,} points".format(**phase)) for phase in phases),
    ]
    return summary | {"stated_geometry": found.geometry}, rows


def _scan(path: Path, options: ScanOptions) -> tuple[dict[str, Any], Rows]:
    with open_scan(path, options) as scan:
        (layout, points), metadata = _grid(scan.grid), scan.metadata
    summary = {
        "kind": "scan",
        "format": scan.format,
        **layout,
        "pattern_shape": list(scan.pattern_shape),
        "dtype": scan.dtype.name,
        "detector": scan.detector and asdict(scan.detector),
        "static_background": metadata.static_background is not None,
        "stated_geometry": metadata.geometry,
        "voltage_kv": metadata.voltage_kv,
        "orientations": metadata.reference is not None,
        "notes": metadata.notes,
    }
    return summary, [
        ("Format", scan.format),
        ("Points", points if scan.mapped else f"{len(scan):,}, with no map shape"),
        ("Patterns", f"{shape_text(scan.pattern_shape)}, {scan.dtype.name}"),
        ("Detector", str(scan.detector or "no pattern centre is stated")),
        ("Voltage", f"{metadata.voltage_kv:g} kV" if metadata.voltage_kv else "not stated"),
        ("Static background", "not stored" if metadata.static_background is None else "stored"),
        ("Orientations", f"from {metadata.reference.source}" if metadata.reference else "not stored"),
        *(("Note", text) for text in metadata.notes + metadata.warnings),
    ]


@click.command(cls=Command)
@click.argument("path", metavar="PATH", type=PATH)
@json_option
@click.option("--verify", is_flag=True, help="Read all of a dictionary, and check its checksums.")
@scan_options
def command(path: Path, as_json: bool, verify: bool, scan_options: ScanOptions) -> None:
    """Describe a scan, a master pattern, a dictionary, a result, or an .ang or .ctf map."""
    if verify or (path / MANIFEST).exists() or (path / "entry_codes.npy").exists():
        summary, rows = _dictionary(path, verify)
    elif is_result(path) or (not path.exists() and journal_path(path).exists()):
        summary, rows = _result(path)
    elif is_master(path):
        summary, rows = _master(path)
    elif path.is_file() and is_map(path):
        summary, rows = _map(path)
    else:
        summary, rows = _scan(path, scan_options)
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    else:
        print_table([(summary["kind"].capitalize(), str(path)), *rows])
