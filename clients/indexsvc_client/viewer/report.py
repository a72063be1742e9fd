"""The report of a result: one self-contained HTML page."""

from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from indexsvc import __version__
from indexsvc_client.classification.decision_tree import PixelClass
from indexsvc_client.plot.colours import CLASS_COLOURS, css
from indexsvc_client.plot.percentages import CLASS_NAMES, Percentages
from indexsvc_client.result.result import IndexResult
from indexsvc_client.viewer.images import data_uri, pattern_uri
from indexsvc_client.viewer.words import detail_rows, dictionary_rows, main_rows


def report_page(result: IndexResult, pictures: Mapping[str, bytes], wording: Callable[[str], str]) -> str:
    """The page's HTML, with these PNG pictures inside it. `wording` rewrites messages. Users' text is escaped."""
    record = result.run_record
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(template).render(
        title=record.scan.name or "Indexed map",
        summary=result.summary(),
        verdict=result.verdict,
        wording=wording,
        rows=main_rows(result),
        details=detail_rows(result),
        dictionary=dictionary_rows(record.dictionary),
        settings=record.settings.single_values(),
        pictures={name: data_uri(png) for name, png in pictures.items()},
        PixelClass=PixelClass,
        class_names=CLASS_NAMES,
        colours=[css(colour) for colour in CLASS_COLOURS],
        percentages=Percentages(result.pixel_class, len(PixelClass)),
        examples=_examples(result),
        version=__version__,
    )


def _examples(result: IndexResult) -> list[dict[str, Any]]:
    examples = result.examples
    if examples is None:
        return []
    rows = zip(examples.point, examples.measured, examples.prepared, examples.best_match, strict=True)
    return [
        {
            "label": CLASS_NAMES[result.pixel_class[point]],
            "row": result.row[point],
            "col": result.col[point],
            "score": result.score[point] if np.isfinite(result.score[point]) else None,
            "indexed": result.phase[point] >= 0,
            "images": [pattern_uri(image) for image in images],
        }
        for point, *images in rows
    ]
