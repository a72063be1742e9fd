"""`indexsvc compare`: compare approximate with exact search on a sample of a scan."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from indexsvc.arrays import size_text
from indexsvc_cli.common.console import note, print_columns, print_json, print_warnings, reporting
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH, Numbers, json_option, scan_options
from indexsvc_cli.common.outputs import with_flag_warnings
from indexsvc_cli.common.rings import RingOptions, opener, ring_options
from indexsvc_cli.common.searcher import SearcherOptions, searcher_options
from indexsvc_cli.common.settings import background_option, k_option, read_background, space_option
from indexsvc_client import (
    ScanOptions,
    SearchOptions,
    Settings,
    Study,
    check_output,
    compare_searches,
    open_scan,
    save_study,
    usual_trials,
)

_COLUMNS = {
    "patterns/s": "{patterns_per_second:,.0f}",
    "latency": "{latency_ms:,.1f} ms",
    "memory": "{memory}",
    "recall@1": "{recall_at_1:.3f}",
    "recall@k": "{recall_at_k:.3f}",
    "same answer": "{same_answer:.1%}",
    "phase": "{same_phase:.1%}",
    "class": "{same_class:.1%}",
    "99% rotate by": "{rotation}",
    "Δ similarity": "{mean_similarity_change:.4f}",
}


def _cells(trial: dict[str, Any]) -> list[str]:
    rotation = "-" if trial["p99_change_deg"] is None else f"≤ {trial['p99_change_deg']:.2f}°"
    values = trial | {"memory": size_text(trial["memory_bytes"]), "rotation": rotation}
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
@ring_options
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
@k_option
@space_option
@background_option
@scan_options
@json_option
def command(
    path: Path,
    out: Path,
    rings: RingOptions,
    source: SearcherOptions,
    sample: int,
    recall: float,
    effort: tuple[float, ...] | None,
    nlist: tuple[int, ...] | None,
    nprobe: tuple[int, ...] | None,
    k: int,
    space: str,
    background: str,
    scan_options: ScanOptions,
    as_json: bool,
) -> None:
    """Compare approximate with exact search on a sample of a scan, and name the quickest setting that is enough."""
    check_output(out, "study")
    settings = Settings(search=SearchOptions(k=k, space=space), geometry=rings.stated())
    job = rings.job(path, source, scan_options, background=read_background(background, scan_options))
    trials = functools.partial(usual_trials, efforts=effort, nlists=nlist, nprobes=nprobe, space=space)
    with reporting() as progress, open_scan(path, scan_options) as scan, opener(job, source, progress)() as searcher:
        study = compare_searches(
            scan, searcher, trials, settings, sample=sample, background=job.background, mask=job.mask, progress=progress
        )
    study = replace(study, exact=with_flag_warnings(study.exact))
    if as_json:
        print_json(study.summary(recall))
    else:
        _print_study(study, recall)
    note(f"Wrote {save_study(study, out, recall)}, with plots beside it.")
    print_warnings(study.exact.warnings)


def _print_study(study: Study, recall: float) -> None:
    print_columns([["search", *_COLUMNS], *map(_cells, study.trials)])
    quickest = study.quickest(recall)
    gain = quickest["patterns_per_second"] / study.trials[0]["patterns_per_second"]
    click.echo(
        f"\nThe quickest with a recall of {recall:g} on these {len(study.exact):,} points is {quickest['flags']}, at "
        f"{gain:.0f}× exact search."
    )
