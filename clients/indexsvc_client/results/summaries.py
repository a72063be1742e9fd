"""Dictionaries and results as lines of text."""

from typing import Any

from indexsvc.arrays import shape_text
from indexsvc.crystal import Phase
from indexsvc.forward import Detector, ForwardModel

Rows = list[tuple[str, str]]


def phase_rows(phase: Phase) -> Rows:
    lengths, angles = (", ".join(f"{value:g}" for value in part) for part in (phase.cell[:3], phase.cell[3:]))
    return [
        ("Phase", f"{phase.name}, {phase.space_group} (number {phase.space_group_number})"),
        ("Cell", f"{lengths} Å and {angles}°" if phase.lattice else "not known"),
    ]


def dictionary_rows(summary: dict[str, Any]) -> Rows:
    """From `Description.summary`."""
    origin = f"grid {summary['grid']}" if summary["grid"] else "imported"
    rows = [("Entries", f"{summary['entries']:,} ({origin}, {summary['spacing_deg']:.2f}° apart)")]
    rows += [
        (f"Phase {number}", f"{phase['name']}, {phase['space_group']}, {phase['entries']:,} entries")
        for number, phase in enumerate(summary["phases"])
    ]
    return [
        *rows,
        ("Patterns", f"{shape_text(summary['shape'])}, of which {summary['pixels']:,} pixels are matched"),
        ("Detector", str(Detector(**summary["detector"])) if summary["detector"] else "not known"),
        ("Model", str(ForwardModel(**summary["model"])) if summary["model"] else "not known"),
        ("Fingerprint", summary["fingerprint"]),
    ]


def result_rows(summary: dict[str, Any]) -> Rows:
    """From `IndexResult.summary`."""
    points, settings, dictionary = summary["points"], summary["settings"], summary["dictionary"]
    rows = [
        (
            "Points",
            f"{points:,} on a {shape_text(summary['map_shape'])} map; {summary['indexed'] / points:.1%} indexed",
        ),
        ("Search", f"{settings['search_mode']} on the {summary['device'].upper()}, k = {settings['k']}"),
        (
            "Dictionary",
            f"{dictionary['name']}, {dictionary['entries']:,} entries, fingerprint {dictionary['fingerprint'][:12]}",
        ),
    ]
    if summary["indexed"]:
        rows.append(
            ("Median match", f"score {summary['median_score']:.3f}, significance {summary['median_significance']:.1f}")
        )
        refined = "refined" if settings["refine"] else "not refined"
        rows.append(
            (
                "Error bound",
                f"median {summary['median_error_deg']:.2f}° at 95%, {refined}; it leaves out errors of geometry",
            )
        )
    if audit := summary.get("audit"):
        low, high = audit["same_answer_interval"]
        share = f"{audit['same_answer']:.1%} of {audit['points']} sampled points"
        rows.append(("Audit", f"exact search agrees on {share} (95% interval {low:.1%} to {high:.1%})"))
    if len(dictionary["phases"]) > 1:
        shares = zip(dictionary["phases"], summary["phase_points"], strict=True)
        rows.append(("Phases", ", ".join(f"{phase['name']} {count / points:.1%}" for phase, count in shares)))
    classes = [f"{name.replace('_', ' ')} {count / points:.1%}" for name, count in summary["classes"].items() if count]
    limits = [f"{name} {'none' if value is None else f'{value:.4g}'}" for name, value in summary["thresholds"].items()]
    rows += [("Classes", ", ".join(classes)), ("Thresholds", ", ".join(limits))]
    rows.append(("Grains", f"{summary['grains']:,}, parted by more than {settings['grain_angle_deg']:g}°"))
    if (reference := summary.get("reference")) and reference["points"]:
        agreeing = reference["within_2_deg"] / reference["points"]
        rows.append(
            ("Reference", f"median {reference['median_deg']:.2f}° from {reference['source']}; {agreeing:.1%} within 2°")
        )
    return rows
