"""The maps of a result, as figures."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc_client.plot.drawing import layer_figure
from indexsvc_client.plot.layer import Scale, number_layer, usual_limits
from indexsvc_client.plot.layers import LAYERS
from indexsvc_client.result.result import IndexResult

_IPF_LAYERS = {"x": "ipf_x", "y": "ipf_y", "z": "ipf"}


def plot_layer(result: IndexResult, name: str) -> Figure:
    """Draw one of `LAYERS`."""
    return layer_figure(result.grid, LAYERS[name].make(result), result.phases)


def plot_ipf(result: IndexResult, axis: str = "z") -> Figure:
    """Draw the inverse pole figure (IPF) map: the crystal direction along a sample axis at each point.

    Each phase that was found has its colour key beside the map. In this and the other maps, points that are not
    indexed are black, those that have no value for another reason are grey, and holes are blank.

    Args:
        result: An indexed map.
        axis: "z" for the sample's normal, "x" for the axis that points downhill, or "y" for the tilt axis. Unless
            the scan is rotated, they point up the map and to the left. The title says where they point.

    Returns:
        A matplotlib figure. Jupyter shows it when it is the last value of a cell, and its `savefig` writes it to a
        file. pyplot does not know of it, so it opens no window and need not be closed.

    Raises:
        InputError: `axis` is another word.

    Example:
        >>> from indexsvc_client import load_result, plot_ipf
        >>> figure = plot_ipf(load_result("result.h5"))
        >>> figure.savefig("ipf.png", dpi=150, bbox_inches="tight")
    """
    if axis not in _IPF_LAYERS:
        raise InputError(f"The axis of an IPF map is 'x', 'y' or 'z', not {axis!r}.")
    return plot_layer(result, _IPF_LAYERS[axis])


def plot_similarity(result: IndexResult) -> Figure:
    """Draw the map of `result.neighborhood_similarity`, from 0 to 1. It is high in grains and low on their boundaries.

    Args:
        result: An indexed map.

    Returns:
        A matplotlib figure, as from `plot_ipf`.
    """
    return plot_layer(result, "similarity")


def plot_classes(result: IndexResult) -> Figure:
    """Draw the map of `result.pixel_class`, with a legend that gives the fraction of the points in each class.

    Args:
        result: An indexed map.

    Returns:
        A matplotlib figure, as from `plot_ipf`.
    """
    return plot_layer(result, "classes")


def plot_spread(result: IndexResult) -> Figure:
    """Draw the map of `result.spread_deg`: how widely the orientations of each point's best matches are spread.

    Args:
        result: An indexed map.

    Returns:
        A matplotlib figure, as from `plot_ipf`. The scale is in degrees.
    """
    return plot_layer(result, "spread")


def plot_error(result: IndexResult) -> Figure:
    """Draw the map of `result.error_deg`: the 95% bound on the error of each point's orientation.

    Args:
        result: An indexed map.

    Returns:
        A matplotlib figure, as from `plot_ipf`. The scale is in degrees.
    """
    return plot_layer(result, "error")


def plot_grains(result: IndexResult) -> Figure:
    """Draw each grain in a colour of its own. The colours only tell grains apart. Points in no grain are grey.

    Args:
        result: An indexed map.

    Returns:
        A matplotlib figure, as from `plot_ipf`.
    """
    return plot_layer(result, "grains")


def plot_phases(result: IndexResult) -> Figure:
    """Draw the map of `result.phase`, with a legend that gives the fraction of the points in each phase.

    Args:
        result: An indexed map.

    Returns:
        A matplotlib figure, as from `plot_ipf`. Points that are not indexed are black.
    """
    return plot_layer(result, "phases")


def plot_kam(result: IndexResult) -> Figure:
    """Draw the map of `kernel_average_misorientation`, with its median noise floor marked on the colour bar.

    Args:
        result: An indexed map.

    Returns:
        A matplotlib figure, as from `plot_ipf`. The scale is in degrees.
    """
    return plot_layer(result, "kam")


def plot_grod(result: IndexResult) -> Figure:
    """Draw the map of `grain_reference_deviation`, with its median noise floor marked on the colour bar.

    Args:
        result: An indexed map.

    Returns:
        A matplotlib figure, as from `plot_ipf`. The scale is in degrees.
    """
    return plot_layer(result, "grod")


def plot_quality(result: IndexResult) -> Figure:
    """Draw the map of `result.pattern_quality`. Clear patterns are bright.

    Args:
        result: An indexed map.

    Returns:
        A matplotlib figure, as from `plot_ipf`.

    Raises:
        InputError: The result is from a release that did not store it.
    """
    if result.pattern_quality is None:
        raise InputError("This result is too old to hold its pattern quality. Index the scan again.")
    return plot_layer(result, "quality")


def plot_reference(result: IndexResult) -> Figure:
    """Draw the map of `result.reference_misorientation_deg`: the misorientation to a reference, such as a vendor's map.

    Args:
        result: An indexed map that has been compared with a reference.

    Returns:
        A matplotlib figure, as from `plot_ipf`. The scale is in degrees, from 0 to twice the 90th percentile but
        ending between 1° and 65°. Points that could not be compared are grey.

    Raises:
        InputError: The result has no reference, or no point of it could be compared.
    """
    angles_deg = result.reference_misorientation_deg
    if angles_deg is None:
        raise InputError("This result has no reference map to be drawn against. Add one with `compare_with()`.")
    if not np.isfinite(angles_deg).any():
        raise InputError("No point of this result could be compared with its reference, so there is nothing to draw.")
    return plot_layer(result, "reference")


def plot_map(
    result: IndexResult,
    values: ArrayLike,
    *,
    title: str = "",
    label: str = "",
    limits: tuple[float, float] | None = None,
    colormap: str = "viridis",
) -> Figure:
    """Draw any number for each point as a map, with a colour bar.

    Args:
        result: The indexed map, which says where its points lie.
        values: Numbers or booleans (points,), in the order of the result's arrays. Those that are NaN, infinite or
            masked are drawn grey.
        title: Shown above the map.
        label: Shown beside the colour bar, such as the unit of the values.
        limits: The values at the bottom and the top of the colour scale. By default these are the 0.5th and the
            99.5th percentile.
        colormap: The name of a matplotlib colour map.

    Returns:
        A matplotlib figure, as from `plot_ipf`.

    Raises:
        InputError: `values` is not one number for each point, `limits` are not finite and in order, or matplotlib
            has no such colour map.

    Example:
        >>> from indexsvc_client import load_result, plot_map
        >>> result = load_result("result.h5")
        >>> figure = plot_map(result, result.score, title="Best match", label="dot product")
        >>> figure.savefig("score.png", bbox_inches="tight")
    """
    numbers = _one_number_a_point(values, len(result))
    if colormap not in colormaps:
        raise InputError(f"matplotlib has no colour map named {colormap!r}. Set `colormap` to one such as 'viridis'.")
    if limits is None:
        limits = usual_limits(numbers)
    elif np.shape(limits) != (2,) or not -np.inf < limits[0] <= limits[1] < np.inf:
        raise InputError(f"`limits` must be two finite numbers, with the lower first, not {limits}.")
    scale = Scale(float(limits[0]), float(limits[1]), colormap, label)
    return layer_figure(result.grid, number_layer(title, numbers, scale, indexed=None), result.phases)


def _one_number_a_point(values: ArrayLike, points: int) -> Array:
    """The values as floats (points,), with NaN for any that are masked."""
    array: Array = np.ma.asarray(values)
    if array.dtype.kind not in "buif":
        raise InputError(f"`values` must be real numbers or booleans, not of type {array.dtype}.")
    if array.shape != (points,):
        raise InputError(
            f"`values` must have one number for each of the result's {points:,} points, so the shape ({points},), "
            f"not {array.shape}."
        )
    if array.dtype.kind != "f":
        array = array.astype(float)
    return np.ma.filled(array, np.nan)
