"""The pictures that a result gets."""

from indexsvc_client.plot.figure import figure_bytes, png_bytes
from indexsvc_client.plot.histograms import plot_histograms
from indexsvc_client.plot.layers import LAYERS, layers_of
from indexsvc_client.plot.result_maps import plot_layer
from indexsvc_client.result.diagnosis import SURE_PROBABILITY
from indexsvc_client.result.result import IndexResult

_DPI = 150


def render_pictures(result: IndexResult) -> dict[str, bytes]:
    """Each figure that tells something about a result, as a PNG image, by its name. The maps are all of one size."""
    dull = set()
    if not result.run_record.settings.refine:  # These would show the dictionary's grid.
        dull |= {"kam", "grod"}
    if result.probability is None or not (result.probability < SURE_PROBABILITY).any():
        dull.add("probability")
    if len(result.phases) == 1:
        dull.add("phases")
    names = [name for name in layers_of(result) if name in LAYERS and name not in dull]
    maps = {name: figure_bytes(plot_layer(result, name), "png", _DPI, cropped=False) for name in names}
    return maps | {"histograms": png_bytes(plot_histograms(result), _DPI)}
