import io
from dataclasses import replace

import numpy as np
import pytest
from orix.crystal_map import Phase as OrixPhase
from orix.quaternion import Rotation
from orix.vector import Miller
from PIL import Image

from indexsvc.crystal import Phase, matrices_from_quaternions, quaternions_from_euler
from indexsvc.errors import InputError
from indexsvc_client import MapGrid, Thresholds, classify, plot_ipf
from indexsvc_client.plot.decisions import ThresholdTrial, decisions
from indexsvc_client.plot.drawing import layer_figure
from indexsvc_client.plot.layer import Layer
from indexsvc_client.plot.layers import LAYERS
from indexsvc_client.plot.percentages import Percentages
from indexsvc_client.plot.pictures import render_pictures
from indexsvc_client.plot.pole_figures import pole_density
from tests.oracles import random_orientations


def test_percentages_add_up_and_never_hide_a_point():
    rng = np.random.default_rng(0)
    for _ in range(200):
        category = rng.choice(5, rng.integers(1, 900), p=rng.dirichlet([0.5] * 5))
        parts = Percentages(category, 5)
        shown = np.array([float(parts.of(part).rstrip("%")) for part in range(5)])
        assert shown.sum() == pytest.approx(100)
        assert np.abs(shown - 100 * parts.counts / len(category)).max() <= 0.1
        assert parts.of(0) == Percentages((category > 0).astype(int), 2).of(0)
    rare = Percentages(np.arange(100_000).clip(max=1), 3)
    assert [rare.of(0), rare.of(1), rare.of(2), rare.of(0, 1)] == ["<0.1%", ">99.9%", "0.0%", "100.0%"]


@pytest.mark.parametrize("paper", [False, True])
def test_dragged_thresholds_give_the_classes_of_classify(reference, paper):
    result = replace(reference, run=reference.run | {"settings": reference.run["settings"] | {"paper": paper}})
    mean = result.raw_mean_similarity if paper else result.mean_similarity
    trial = ThresholdTrial(result)
    for quantile, boundary in ((0.02, 0.3), (0.3, 0.6), (0.3, 0.8), (0, 0.5)):
        shifted = float(np.quantile(mean, quantile / 2)) if paper else 0.4
        thresholds = Thresholds(anomaly=float(np.quantile(mean, quantile)), shifted=shifted, boundary=boundary)
        arguments = {"smooth_share": result.smooth_share, "paper": paper, "indexed": result.indexed}
        expected, _ = classify(mean, result.neighbor_ids, result.grid, ceiling=1, thresholds=thresholds, **arguments)
        np.testing.assert_array_equal(trial.classes(thresholds), expected)
        first, second, _ = decisions(result, thresholds, expected)
        assert (first.counts.sum(), second.counts.sum()) == (len(result), np.count_nonzero(expected >= 3))


@pytest.mark.parametrize(("name", "euler_deg"), [("ipf", (20, 0, 0)), ("ipf_x", (0, 30, 0)), ("ipf_y", (90, 30, 0))])
def test_each_ipf_layer_is_red_where_a_cube_axis_lies_along_its_own_axis(reference, name, euler_deg):
    result = replace(reference, euler_rad=np.tile(np.radians(euler_deg), (len(reference), 1)))
    for other in ("ipf", "ipf_x", "ipf_y"):
        is_red = (LAYERS[other].make(result).rgb[result.indexed] == [255, 0, 0]).all()
        assert is_red == (other == name)
    with pytest.raises(InputError, match="'x', 'y' or 'z'"):
        plot_ipf(result, "normal")


@pytest.mark.parametrize(
    ("group", "number", "cell", "hkl"),
    [
        ("Fm-3m", 225, (3.5, 3.5, 3.5, 90, 90, 90), (1, 1, 1)),
        ("P63/mmc", 194, (2.95, 2.95, 4.68, 90, 90, 120), (1, 0, 0)),
        ("P-1", 2, (4, 5, 7, 80, 100, 110), (0, 1, 0)),
    ],
)
def test_poles_lie_where_orix_puts_them(group, number, cell, hkl):
    from diffpy.structure import Lattice, Structure

    euler_rad = np.radians([[25, 40, 70]])
    theirs = OrixPhase(space_group=number, structure=Structure(lattice=Lattice(*cell)))
    poles = (~Rotation.from_euler(euler_rad) * Miller(hkl=hkl, phase=theirs).symmetrise(unique=True)).unit.data
    x, y, z = poles[poles[:, 2] > 0].T
    phase = Phase("x", group, cell)
    density = pole_density(matrices_from_quaternions(quaternions_from_euler(euler_rad)), phase, hkl)
    row, col = ((1 - np.array([x, y]) / np.sqrt(1 + z)) * len(density) / 2).astype(int)  # X is up, and Y to the left.
    assert density[row, col].min() > 0.8 * density.max() > 0.5 / len(x) / np.radians(4) ** 2

    random = pole_density(matrices_from_quaternions(random_orientations(20_000)), phase, hkl)
    assert np.median(random) == pytest.approx(1, abs=0.05)


def test_a_figure_draws_hexagons_and_holes():
    full = MapGrid.staggered((5, 6))
    grid = MapGrid(np.delete(full.row, 8), np.delete(full.col, 8), hexagonal=True)
    rgb = np.random.default_rng(0).integers(0, 256, (len(grid), 3), np.uint8)
    image = layer_figure(grid, Layer("", rgb), []).axes[0].images[0]
    left, right, bottom, top = image.get_extent()
    raster = np.asarray(image.get_array())
    x, y = full.coordinates()
    for angle in np.radians(np.arange(30, 360, 60)):  # Near its corners, a hexagon reaches beyond a square.
        across = (x + 0.55 * np.cos(angle) - left) / (right - left) * raster.shape[1]
        down = ((y + 0.55 * np.sin(angle)) / (3**0.5 / 2) - top) / (bottom - top) * raster.shape[0]
        inner = (full.row > 0) & (full.row < 4)
        drawn = raster[down[inner].astype(int), across[inner].astype(int)]
        np.testing.assert_array_equal(drawn, np.insert(np.c_[rgb, [255] * len(rgb)], 8, 0, axis=0)[inner])


@pytest.mark.long
def test_the_maps_of_a_result_are_aligned(reference):
    def outline(png):
        is_dark = np.asarray(Image.open(io.BytesIO(png)).convert("L"))[:, :860] < 60
        return np.flatnonzero(is_dark.sum(axis=1) > 700)[[0, -1]].tolist(), Image.open(io.BytesIO(png)).size

    outlines = [outline(png) for name, png in render_pictures(reference).items() if name != "histograms"]
    assert len(outlines) >= 9 and all(each == outlines[0] for each in outlines)
