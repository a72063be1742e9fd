"""The files that commands write beside their main output."""

from pathlib import Path

from indexsvc.errors import InputError
from indexsvc.files import first_bytes
from indexsvc_client import IndexResult


def check_ours(path: Path, mark: str, command: str) -> None:
    """Refuse to replace a file that does not have `mark` near its start, as those that `command` writes do."""
    if path.exists() and mark.encode() not in first_bytes(path, 400):
        raise InputError(f"{path} is not from {command}, so it is left as it is. Choose another --out.")


def draw_beside(result: IndexResult, out: Path) -> Path:
    """Write the pictures and the report, and return the report's path."""
    from indexsvc_client.pictures.figures import render_pictures, save_pictures  # matplotlib is slow to import
    from indexsvc_client.report import save_report

    pictures, report = render_pictures(result), out.with_name(f"{out.stem}.html")
    save_pictures(pictures, out)
    save_report(result, report if report != out else out.with_name(f"{out.name}.html"), pictures)
    return report
