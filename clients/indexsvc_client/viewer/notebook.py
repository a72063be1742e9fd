"""What a notebook shows of a result: its warnings, a summary and a map."""

from html import escape

from indexsvc_client.plot.figure import png_bytes
from indexsvc_client.plot.result_maps import plot_ipf
from indexsvc_client.result.result import IndexResult
from indexsvc_client.viewer.images import data_uri
from indexsvc_client.viewer.words import describe

_DPI = 90
_CELL = 'style="text-align: left; vertical-align: top"'
_WARNING = 'style="border-left: 4px solid #c4320a; padding: .3em .8em"'


def result_html(result: IndexResult) -> str:
    """The HTML of a cell's output. Users' text is escaped."""
    warnings = "".join(f"<p {_WARNING}>{escape(warning)}</p>" for warning in result.warnings)
    rows = "".join(
        f"<tr><th {_CELL}>{escape(label)}</th><td {_CELL}>{escape(text)}</td></tr>" for label, text in describe(result)
    )
    picture = data_uri(png_bytes(plot_ipf(result), _DPI, mark=None))
    return f'<div>{warnings}<table>{rows}</table><img src="{picture}" alt="The inverse pole figure map"></div>'
