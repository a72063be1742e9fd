"""A layer of a map: a colour for each point, and the key that says what the colours mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc_client.io.vendor_maps.scan_rotation import direction_words
from indexsvc_client.plot.colours import (
    CLASS_COLOURS,
    HIGH_IS_GOOD,
    NO_VALUE,
    NOT_INDEXED,
    NOT_SEARCHED,
    as_bytes,
    colour_table,
    css,
    phase_colours,
)
from indexsvc_client.plot.ipf import ipf_colours
from indexsvc_client.plot.percentages import CLASS_NAMES, Percentages

_SCALE_PERCENTILES = (0.5, 99.5)  # the ends of a colour scale that has no limits given
_NARROWEST_SCALE = 1e-3  # the span of the colour scale of a map whose values are all alike


class Swatch(NamedTuple):
    """One colour of a key, as "#rrggbb", with its meaning and perhaps its percentage of the points."""

    label: str
    colour: str
    percent: str = ""


class Scale(NamedTuple):
    """A colour bar. `mark` is a value at which a line is drawn across it."""

    low: float
    high: float
    colormap: str
    label: str
    mark: float | None = None


@dataclass(frozen=True, eq=False)
class Layer:
    """A map's colours and their key.

    Attributes:
        title: What it shows.
        rgb: uint8 (points, 3).
        swatches: The single colours of its key.
        scale: The colour bar, if the layer shows numbers.
        ipf_phases: The numbers of the phases whose IPF colour keys it needs.
        values: The numbers (points,), if the layer shows numbers.
    """

    title: str
    rgb: Array
    swatches: tuple[Swatch, ...] = ()
    scale: Scale | None = None
    ipf_phases: tuple[int, ...] = ()
    values: Array | None = None


def absent(rgb: Array, is_absent: Array, indexed: Array | None, label: str = "no value") -> tuple[Swatch, ...]:
    """Colour the points that a layer has nothing for, in place: black if they are not indexed, and otherwise grey."""
    black = np.zeros(len(rgb), bool) if indexed is None else is_absent & ~indexed
    swatches = []
    for points, meaning, colour in ((black, "not indexed", NOT_INDEXED), (is_absent & ~black, label, NO_VALUE)):
        if points.any():
            rgb[points] = colour
            swatches.append(Swatch(meaning, css(colour)))
    return tuple(swatches)


def with_unsearched(layer: Layer, indexed: Array, is_vendors: Array) -> Layer:
    """A layer of numbers, with a key that tells apart why points have none. The masks are bool (points,).

    A vendor's point was not searched. If points that are not indexed have values, black is for unusable patterns alone.
    """
    assert layer.values is not None
    unknown = ~np.isfinite(layer.values)
    shows_unindexed = (~unknown & ~indexed).any()
    unsearched = unknown & is_vendors & (indexed | shows_unindexed)
    layer.rgb[unsearched] = NOT_SEARCHED
    is_left = {css(NOT_INDEXED): unknown & ~unsearched & ~indexed, css(NO_VALUE): unknown & ~unsearched & indexed}
    swatches = [
        swatch._replace(label="blank or saturated") if shows_unindexed and swatch.colour == css(NOT_INDEXED) else swatch
        for swatch in layer.swatches
        if is_left[swatch.colour].any()
    ]
    if unsearched.any():
        swatches.append(Swatch("vendor's, not searched", css(NOT_SEARCHED)))
    return replace(layer, swatches=tuple(swatches))


def usual_limits(values: Array) -> tuple[float, float]:
    """The ends of a colour scale that covers all but the extreme values."""
    known = values[np.isfinite(values)]
    if not len(known):
        return 0, 1
    low, high = np.percentile(known, _SCALE_PERCENTILES)
    return float(low), float(high)


def number_layer(title: str, values: Array, scale: Scale, indexed: Array | None, unknown: str = "no value") -> Layer:
    """The layer of a number for each point. Values beyond the scale have its ends' colours, and NaN is `unknown`."""
    if scale.high == scale.low:
        scale = scale._replace(high=scale.low + _NARROWEST_SCALE)
    known = np.isfinite(values)
    levels = (np.where(known, values, scale.low) - scale.low) * (256 / (scale.high - scale.low))
    rgb = colour_table(scale.colormap)[np.clip(levels, 0, 255).astype(np.uint8)]
    return Layer(title, rgb, absent(rgb, ~known, indexed, unknown), scale, values=values)


def category_layer(title: str, category: Array, colours: Array, labels: Sequence[str]) -> Layer:
    """The layer of each point's category, numbered from 0. Its key gives the percentage of the points in each."""
    percentages = Percentages(category, len(labels))
    swatches = (Swatch(label, css(colours[number]), percentages.of(number)) for number, label in enumerate(labels))
    return Layer(title, colours[category], tuple(swatches))


def ipf_layer(orientations: Array, phase: Array, phases: Sequence[Phase], axis: int, scan_rotation_deg: float) -> Layer:
    """The crystal direction along the sample's X, Y or Z, for quaternions (points, 4) and phase numbers (points,)."""
    rgb = as_bytes(ipf_colours(orientations, phase, phases, axis))
    found = np.flatnonzero(np.bincount(phase + 1)[1:]).tolist()
    swatches = absent(rgb, phase < 0, phase >= 0)
    direction = "the normal" if axis == 2 else direction_words(scan_rotation_deg + 90 * axis)
    return Layer(f"Crystal direction along {'XYZ'[axis]}, {direction}", rgb, swatches, ipf_phases=tuple(found))


def phase_layer(phase: Array, phases: Sequence[Phase]) -> Layer:
    """The layer of phase numbers (points,)."""
    names = ["not indexed", *(name_with_hand(each) for each in phases)]
    return category_layer("Phases", phase + 1, phase_colours(len(phases)), names)


def name_with_hand(phase: Phase) -> str:
    """A phase's name, with its space group if it has a hand, since both hands may have one name."""
    return f"{phase.name} [{phase.space_group}]" if phase.is_chiral else phase.name


def similarity_layer(similarity: Array, indexed: Array) -> Layer:
    """The layer of neighbourhood similarities (points,)."""
    scale = Scale(0, 1, HIGH_IS_GOOD, "fraction of matches in common")
    return number_layer("Neighbourhood similarity", similarity, scale, indexed)


def class_layer(pixel_class: Array) -> Layer:
    """The layer of each point's `PixelClass`."""
    return category_layer("Classes", pixel_class, CLASS_COLOURS, CLASS_NAMES)
