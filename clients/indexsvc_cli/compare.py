"""`indexsvc compare`"""

import json
from pathlib import Path
from typing import Any

import click

from indexsvc.arrays import size_text
from indexsvc.errors import InputError
from indexsvc.files import replacing
from indexsvc_cli.common.console import note, print_columns, reporting
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH, Numbers, SearcherOptions, json_option, scan_options, searcher_options
from indexsvc_cli.common.outputs import check_ours
from indexsvc_cli.common.settings import background_option, read_background
from indexsvc_client import ScanOptions, SearchOptions, Settings, open_scan
from indexsvc_client.pictures.study import study_figures
from indexsvc_client.study import compare_searches, usual_settings
from indexsvc_client.study.trials import FORMAT

_COLUMNS = {
    "patterns/s": "{patterns_per_second:,.0f}",
    "latency": "{latency_ms:,.1f} ms",
    "memory": "{memory}",
    "recall@1": "{recall_at_1:.3f}",
    "recall@k": "{recall_at_k:.3f}",
    "same answer": "{same_answer:.1%}",
    "phase": "{same_phase:.1%}",
    "class": "{same_class:.1%}",
    "99% turn by": "{turn}",
    "Δ similarity": "{mean_similarity_change:.4f}",
}


def _cells(trial: dict[str, Any]) -> list[str]:
    turn = "-" if trial["p99_change_deg"] is None else f"≤ {trial['p99_change_deg']:.2f}°"
    values = trial | {"memory": size_text(trial["memory_bytes"]), "turn": turn}
    return [trial["flags"].removeprefix("--search "), *(cell.format(**values) for cell in _COLUMNS.values())]


@click.command(cls=Command)
@click.argument("path", metavar="SCAN", type=PATH)
@click.option(
    "--out",
    type=PATH,
    metavar="DIR",
    default="comparison",
    show_default=True,
    help="For comparison.json and its plots.",
)
@searcher_options
@click.option("--sample", metavar="POINTS", default=1000, show_default=True, help="How much of the scan to use.")
@click.option(
    "--recall",
    type=click.FloatRange(0, 1),
    default=0.98,
    show_default=True,
    help="The recall@1 and recall@k that are enough.",
)
@click.option("--effort", type=Numbers("E,E,...", float, None, "0.5,1,2"), help="For fast.  [default: 0.25 to 4]")
@click.option("--nlist", type=Numbers("N,N,...", int, None, "512,2048"), help="For ivf.  [default: two sizes]")
@click.option(
    "--nprobe", type=Numbers("N,N,...", int, None, "16,64"), help="For ivf.  [default: 1/256 to 1/4 of nlist]"
)
@click.option("-k", "--k", type=int, help="How many neighbours to find.  [default: 40]")
@background_option
@scan_options
@json_option
def command(
    path: Path,
    out: Path,
    source: SearcherOptions,
    sample: int,
    recall: float,
    effort: tuple[float, ...] | None,
    nlist: tuple[int, ...] | None,
    nprobe: tuple[int, ...] | None,
    k: int | None,
    background: str,
    scan_options: ScanOptions,
    as_json: bool,
) -> None:
    """Compare approximate with exact search on a sample of a scan, and name the quickest setting that is enough."""
    if out.exists() and not out.is_dir():
        raise InputError(f"--out is a folder, which {out} is not.")
    summary = out / "comparison.json"
    for written in (summary, *out.glob("comparison_*.png")):
        check_ours(written, FORMAT, "a comparison")
    with reporting() as progress, open_scan(path, scan_options) as scan, source.open() as searcher:
        trials = usual_settings(searcher.description, effort, nlist, nprobe)
        search = SearchOptions(k=min(40, searcher.description.entries) if k is None else k)
        settings, static = Settings(search=search, fit_background=background != "none"), read_background(background)
        study = compare_searches(scan, searcher, trials, settings, sample=sample, background=static, progress=progress)
    text, best = json.dumps(study.summary(recall), indent=2), study.quickest(recall)
    if as_json:
        click.echo(text)
    else:
        print_columns([["search", *_COLUMNS], *map(_cells, study.trials)])
        gain = best["patterns_per_second"] / study.trials[0]["patterns_per_second"]
        click.echo(
            f"\nThe quickest with a recall of {recall:g} on these {len(study.exact):,} points is {best['flags']}, at "
            f"{gain:.0f}× exact search."
        )
    with replacing(summary) as scratch:
        scratch.write_text(text, encoding="utf-8")
    for name, figure in study_figures(study, recall).items():
        with replacing(out / f"comparison_{name}.png") as scratch:
            figure.savefig(scratch, format="png", dpi=120, bbox_inches="tight", metadata={"Title": FORMAT})
    note(f"Wrote {summary}, with plots beside it.")
    for warning in study.exact.warnings:
        note(f"Warning: {warning}")
