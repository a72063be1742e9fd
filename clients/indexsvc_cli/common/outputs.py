"""What is drawn beside a result."""

from pathlib import Path

from indexsvc_client import IndexResult


def draw_beside(result: IndexResult, out: Path) -> Path:
    """Write the pictures and the report, and return the report's path."""
    from indexsvc_client.pictures.figures import render_pictures, save_pictures  # matplotlib is slow to import
    from indexsvc_client.report import save_report

    pictures, report = render_pictures(result), out.with_name(f"{out.stem}.html")
    save_pictures(pictures, out)
    save_report(result, report if report != out else out.with_name(f"{out.name}.html"), pictures)
    return report
