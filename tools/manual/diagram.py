"""Draw docs/geometry.svg: `python -m tools.manual.diagram`.

The side view is computed from `Detector`, and the tests hold `CONVENTIONS` against it.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array
from indexsvc.forward import Detector

PATH = Path(__file__).parents[2] / "docs/geometry.svg"
DETECTOR = Detector((120, 160), pc=(0.34, 0.24, 0.9), sample_tilt_deg=70, camera_tilt_deg=12)

_INK = "#1b1f24"
_GREY = "#6e7781"
_BLUE = "#0b5cad"
_RED = "#c4320a"
_SCREEN_FILL = "#eaf3e6"
_SIDE_VIEW_HEIGHT = 230  # of the screen, in the drawing's units


@dataclass(frozen=True)
class Convention:
    """How a program measures the pattern centre.

    Attributes:
        name: The convention's value of `--pc-convention`.
        title: The heading of its panel.
        origin: Where x and y start, as fractions of the screen from its left and from its top.
        signs: 1 if x runs to the right, and 1 if y runs down; otherwise −1.
        units: The units of x, y and z.
    """

    name: str
    title: str
    origin: tuple[float, float]
    signs: tuple[int, int]
    units: tuple[str, str, str]


CONVENTIONS = (
    Convention("bruker", "bruker (as stored)", (0, 0), (1, 1), ("widths", "heights", "heights")),
    Convention("tsl", "tsl, edax", (0, 1), (1, -1), ("widths", "heights", "shorter sides")),
    Convention("oxford", "oxford", (0, 1), (1, -1), ("widths", "widths", "widths")),
    Convention("emsoft5", "emsoft, emsoft5", (0.5, 0.5), (-1, -1), ("unbinned pixels", "unbinned pixels", "µm")),
)


def _by(right: float, down: float) -> Array:
    return np.array([right, down])


def _xy(point: Array) -> str:
    return f"{point[0]:.1f},{point[1]:.1f}"


def _line(start: Array, end: Array, colour: str = _INK, width: float = 1.5, dashed: bool = False) -> str:
    dashes = ' stroke-dasharray="5 4"' if dashed else ""
    return f'<path d="M{_xy(start)} L{_xy(end)}" stroke="{colour}" stroke-width="{width}"{dashes}/>'


def _arrow(start: Array, end: Array, colour: str) -> str:
    along = (end - start) / np.linalg.norm(end - start)
    across = np.array([-along[1], along[0]])
    neck = end - 9 * along
    head = f'<path d="M{_xy(end)} L{_xy(neck + 4 * across)} L{_xy(neck - 4 * across)}Z" fill="{colour}"/>'
    return _line(start, neck, colour, 2) + head


def _text(at: Array, words: str, colour: str = _INK, anchor: str = "start", bold: bool = False) -> str:
    weight = ' font-weight="bold"' if bold else ""
    return f'<text x="{at[0]:.1f}" y="{at[1]:.1f}" fill="{colour}" text-anchor="{anchor}"{weight}>{words}</text>'


def _circle(at: Array, radius: float, fill: str, stroke: str = "none") -> str:
    return f'<circle cx="{at[0]:.1f}" cy="{at[1]:.1f}" r="{radius}" fill="{fill}" stroke="{stroke}"/>'


def _arc(centre: Array, start: Array, end: Array, radius: float) -> str:
    """An arc that runs clockwise from one unit direction to another."""
    path = f"M{_xy(centre + radius * start)} A{radius},{radius} 0 0 1 {_xy(centre + radius * end)}"
    return f'<path d="{path}" fill="none" stroke="{_GREY}" stroke-width="1.5"/>'


def _side_view(source: Array) -> list[str]:
    """The sample and the screen, seen along the sample's y. The page's second coordinate runs down."""
    tilt = math.radians(DETECTOR.sample_tilt_deg)
    sample_x = np.array([math.cos(tilt), math.sin(tilt)])
    sample_z = np.array([math.sin(tilt), -math.cos(tilt)])
    _, up, away = (np.column_stack([sample_x, np.zeros(2), sample_z]) @ DETECTOR.to_sample()).T
    _, pc_y, pc_z = DETECTOR.pc
    centre = source + _SIDE_VIEW_HEIGHT * pc_z * away
    top = centre + _SIDE_VIEW_HEIGHT * pc_y * up
    bottom = top - _SIDE_VIEW_HEIGHT * up
    level = np.array([1.0, 0.0])
    beneath = source - 5 * sample_z
    return [
        f'<path d="M{_xy(source)} L{_xy(top)} L{_xy(bottom)}Z" fill="{_SCREEN_FILL}"/>',
        _line(beneath - 105 * sample_x, beneath + 130 * sample_x, "#afb8c1", 10),
        _text(beneath + 120 * sample_x + _by(-14, 4), "sample", anchor="end"),
        _arrow(source - _by(0, 125), source - _by(0, 6), _INK),
        _text(source + _by(8, -112), "electron beam"),
        _line(source - 110 * level, source + 200 * level, _GREY, 1, dashed=True),
        _arc(source, -level, -sample_x, 55),
        _text(source + _by(-54, -32), "sample tilt", _GREY, "end"),
        _arc(source, level, away, 150),
        _text(source + _by(112, -7), "camera tilt", _GREY),
        _arrow(source, source + 80 * sample_x, _BLUE),
        _text(source + 80 * sample_x + _by(10, 8), "X", _BLUE, bold=True),
        _arrow(source, source + 80 * sample_z, _BLUE),
        _text(source + 80 * sample_z + _by(5, -2), "Z", _BLUE, bold=True),
        _line(top, bottom, _INK, 4),
        _text(top + _by(10, 6), "top of the screen: row 0"),
        _arrow(source, centre, _RED),
        _text((source + centre) / 2 + _by(0, 20), "z", _RED, bold=True),
        _circle(centre, 4.5, _RED),
        _text(centre + _by(12, 5), "pattern centre", _RED),
        _circle(source, 3.5, _INK),
        _arrow(centre - 75 * up + 100 * away, centre - 75 * up + 20 * away, _GREY),
        _text(centre - 75 * up + 100 * away + _by(8, 6), "the view in the panels below", _GREY),
        _text(source + _by(400, -112), "The sample frame", _BLUE, bold=True),
        _text(source + _by(400, -92), "X runs down the slope", _BLUE),
        _text(source + _by(400, -72), "Y is the tilt axis, into the page", _BLUE),
        _text(source + _by(400, -52), "Z is the surface's normal", _BLUE),
    ]


def _panel(convention: Convention, corner: Array) -> list[str]:
    """The screen, with the pattern centre as one convention measures it."""
    rows, cols = DETECTOR.shape
    size = np.array([cols, rows])
    origin = corner + size * convention.origin
    centre = corner + size * DETECTOR.pc[:2]
    x_end = origin + _by(60 * convention.signs[0], 0)
    y_end = origin + _by(0, 48 * convention.signs[1])
    units = zip("xyz", convention.units, strict=True)
    return [
        _text(corner + _by(0, -26), convention.title, bold=True),
        f'<path d="M{_xy(corner)} h{cols} v{rows} h-{cols}Z" fill="{_SCREEN_FILL}" stroke="{_GREY}"/>',
        _line(centre, np.array([centre[0], origin[1]]), _RED, 1, dashed=True),
        _line(centre, np.array([origin[0], centre[1]]), _RED, 1, dashed=True),
        _arrow(origin, x_end, _RED),
        _text(x_end + _by(6 * convention.signs[0], -6), "x", _RED, "middle", bold=True),
        _arrow(origin, y_end, _RED),
        _text(y_end + _by(7, 5), "y", _RED, bold=True),
        _circle(origin, 3.5, "white", _RED),
        _circle(centre, 4.5, _RED),
        *(_text(corner + _by(0, rows + 24 + 19 * n), f"{axis} in {unit}") for n, (axis, unit) in enumerate(units)),
    ]


def drawing() -> str:
    """The whole diagram, as SVG."""
    shapes = _side_view(np.array([170.0, 140.0]))
    for number, convention in enumerate(CONVENTIONS):
        shapes += _panel(convention, np.array([25.0 + 200 * number, 420.0]))
    shapes.append(_text(np.array([625.0, 621.0]), "emsoft4: x to the right", _GREY))
    return "\n".join(
        [
            '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 820 636" width="820" height="636" '
            'font-family="Helvetica, Arial, sans-serif" font-size="15">',
            "<title>The sample, the screen, and each convention for the pattern centre</title>",
            '<rect width="820" height="636" fill="white"/>',
            *shapes,
            "</svg>\n",
        ]
    )


if __name__ == "__main__":
    PATH.write_text(drawing(), encoding="utf-8")
