"""What a notebook shows of a result: its verdict, a summary, its warnings, and a map or its matches."""

from html import escape

from indexsvc_client.plot.figure import png_bytes
from indexsvc_client.plot.result_maps import plot_ipf
from indexsvc_client.result.result import IndexResult
from indexsvc_client.viewer.few_patterns import has_no_map
from indexsvc_client.viewer.images import data_uri
from indexsvc_client.viewer.match_figure import match_figure
from indexsvc_client.viewer.words import main_rows

_DPI = 90
_CELL = 'style="text-align: left; vertical-align: top"'
_WARNING = 'style="border-left: 4px solid #c4320a; padding: .3em .8em"'
_VERDICT_COLOURS = {"sound": "#1a7f37", "check": "#bf8700", "unsound": "#b42318"}


def result_html(result: IndexResult) -> str:
    """The HTML of a cell's output. Users' text is escaped."""
    verdict = result.verdict
    lines = [
        f"<strong>{verdict.headline}</strong>",
        *map(escape, verdict.reasons),
        f"Next: {escape(verdict.next_step)}",
    ]
    style = f'style="border-left: 8px solid {_VERDICT_COLOURS[verdict]}; padding: .3em .8em"'
    opening = f"<p {style}>{'<br>'.join(lines)}</p>"
    warnings = "".join(f"<p {_WARNING}>{escape(warning)}</p>" for warning in result.warnings)
    rows = "".join(
        f"<tr><th {_CELL}>{escape(label)}</th><td {_CELL}>{escape(text)}</td></tr>" for label, text in main_rows(result)
    )
    if has_no_map(result):
        figure, subject = match_figure(result), "Each pattern beside its simulation"
    else:
        figure, subject = plot_ipf(result), "The inverse pole figure map"
    picture = data_uri(png_bytes(figure, _DPI, mark=None))
    return f'<div>{opening}<table>{rows}</table>{warnings}<img src="{picture}" alt="{subject}"></div>'
