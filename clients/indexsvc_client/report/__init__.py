"""One self-contained HTML report of a result."""

from indexsvc_client.report.html import save_report

__all__ = ["save_report"]
