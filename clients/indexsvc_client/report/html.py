"""Filling in the report's template."""

import base64
import io
from collections.abc import Mapping
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from PIL import Image

from indexsvc import __version__
from indexsvc.arrays import Array
from indexsvc.files import PathLike, replacing
from indexsvc_client.analysis.classifier import PixelClass
from indexsvc_client.pictures.colours import CLASS_COLOURS, css
from indexsvc_client.pictures.figures import render_pictures
from indexsvc_client.results import IndexResult
from indexsvc_client.results.summaries import dictionary_rows, result_rows


def _data_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _pattern_uri(pattern: Array) -> str | None:
    """A pattern in grey, stretched between its extremes but for the last per cent. NaN is transparent."""
    known = np.isfinite(pattern)
    if not known.any():
        return None
    low, high = np.percentile(pattern[known].astype(float), [0.5, 99.5])
    level = np.clip((np.where(known, pattern, low) - low) / max(high - low, 1e-30), 0, 1)
    buffer = io.BytesIO()
    Image.fromarray(np.rint(255 * np.dstack([level, known])).astype(np.uint8)).save(buffer, "PNG")
    return _data_uri(buffer.getvalue())


def _examples(result: IndexResult) -> list[dict[str, Any]]:
    if (examples := result.examples) is None:
        return []
    return [
        {
            "label": PixelClass(result.pixel_class[point]).label,
            "row": result.row[point],
            "col": result.col[point],
            "score": result.score[point] if np.isfinite(result.score[point]) else None,
            "indexed": result.phase[point] >= 0,
            "images": [
                _pattern_uri(images[n]) for images in (examples.measured, examples.prepared, examples.best_match)
            ],
        }
        for n, point in enumerate(examples.point)
    ]


def save_report(result: IndexResult, path: PathLike, pictures: Mapping[str, bytes] | None = None) -> None:
    """Write the report. It loads nothing and runs no script. `pictures` saves drawing them again."""
    summary = result.summary()
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    settings = {name: value for name, value in summary["settings"].items() if not isinstance(value, dict)}
    page = environment.from_string(template).render(
        title=summary["scan"].get("name") or "Indexed map",
        summary=summary,
        rows=result_rows(summary),
        dictionary=dictionary_rows(summary["dictionary"]),
        settings={name: value for name, value in settings.items() if value is not None},
        pictures={name: _data_uri(png) for name, png in (pictures or render_pictures(result)).items()},
        colours={kind.name.lower(): css(CLASS_COLOURS[kind]) for kind in PixelClass},
        examples=_examples(result),
        version=__version__,
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
