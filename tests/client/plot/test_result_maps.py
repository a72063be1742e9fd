import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from orix.plot import IPFColorKeyTSL
from orix.quaternion import Orientation, symmetry
from PIL import Image

import indexsvc_client
from indexsvc.crystal import Phase, quaternions_from_euler
from indexsvc.crystal.rotations import multiply
from indexsvc.errors import InputError
from indexsvc_client import PixelClass, index_scan
from indexsvc_client.plot.colours import CLASS_COLOURS, NO_VALUE
from indexsvc_client.plot.ipf import ipf_colours, sector_of
from indexsvc_client.plot.pictures import render_pictures
from indexsvc_client.plot.result_maps import plot_classes, plot_map, plot_reference
from tests.oracles import NICKEL_MASTER, random_orientations


def colours(orientations, phase):
    return ipf_colours(orientations, np.zeros(len(orientations), int), [phase])


@pytest.mark.parametrize(
    "group",
    [
        "P-1",
        "P2/m",
        "P112/m",
        "Pmmm",
        "P4/m",
        "P4/mmm",
        "P-3",
        "P-3m1",
        "P-31m",
        "R-3m:R",
        "P6/m",
        "P6/mmm",
        "Pm-3",
        "Pm-3m",
        "F-43m",
    ],
)
def test_equivalent_orientations_share_a_colour_and_the_key_is_filled(group):
    phase = Phase("x", group)
    orientations = random_orientations(1500)
    expected = colours(orientations, phase)
    for operation in phase.laue_symmetry:
        np.testing.assert_allclose(colours(multiply(operation, orientations), phase), expected, atol=1e-3)
    assert all(np.abs(expected - corner).sum(axis=1).min() < 0.9 for corner in ([1, 0, 0], [0, 1, 0], [0, 0, 1]))


def test_cubic_colours_are_the_usual_ones():
    cubic = Phase("x", "Fm-3m")
    poles = quaternions_from_euler(np.radians([[0, 0, 0], [0, 45, 0], [0, 54.7356, 45]]))
    np.testing.assert_allclose(colours(poles, cubic), np.eye(3), atol=0.01)
    orientations = random_orientations(500)
    theirs = IPFColorKeyTSL(symmetry.Oh).orientation2color(Orientation(orientations, symmetry.Oh))
    assert np.corrcoef(colours(orientations, cubic).ravel(), theirs.ravel())[0, 1] > 0.85
    assert [label for _, label in sector_of(Phase("x", "P6/mmm")).corners()] == [
        "[0 0 0 1]",
        "[2 −1 −1 0]",
        "[1 0 −1 0]",
    ]


def raster_of(figure):
    return np.asarray(figure.axes[0].images[0].get_array())


def decoded(png):
    return Image.open(io.BytesIO(png))


def test_the_maps_show_the_result_the_right_way_up(reference):
    raster = raster_of(plot_classes(reference))
    assert raster.shape[:2] == (36, 44)
    for kind in (PixelClass.GRAIN_BOUNDARY, PixelClass.NOISY_BACKGROUND):
        drawn = (raster[..., :3] == CLASS_COLOURS[kind]).all(axis=-1)
        np.testing.assert_array_equal(drawn.ravel(), reference.pixel_class == kind)


@pytest.mark.long
def test_no_label_of_a_square_map_is_cut_off(scan_file, searcher):
    for name, png in render_pictures(index_scan(np.load(scan_file)[:3, :3], searcher)).items():
        image = np.asarray(decoded(png).convert("L"))
        assert image[[0, -1]].min() == image[:, [0, -1]].min() == 255, name


@pytest.mark.parametrize("case", ["one point", "line", "nothing indexed", "odd name"])
@pytest.mark.long
def test_awkward_results_are_drawn(scan_file, searcher, case):
    patterns = np.load(scan_file)
    result = index_scan(
        {"one point": patterns[0, 0], "line": patterns[0], "nothing indexed": 0 * patterns[:2]}.get(case, patterns[:3]),
        searcher,
    )
    if case == "odd name":
        dictionary = result.run["dictionary"]
        result = replace(
            result,
            run=result.run
            | {"dictionary": dictionary | {"phases": [dictionary["phases"][0] | {"name": r"$\bad{ 鎳$"}]}},
        )
    pictures = render_pictures(result)
    assert len(pictures) >= 5
    assert all(np.asarray(decoded(png)).std() > 0 for png in pictures.values())


@pytest.mark.parametrize("name", ["ipf", "similarity", "classes", "histograms", "spread", "error", "grains", "phases"])
@pytest.mark.long
def test_every_plot_offers_jupyter_a_picture(reference, name):
    figure = getattr(indexsvc_client, f"plot_{name}")(reference)
    assert np.asarray(decoded(figure._repr_png_())).std() > 0
    assert figure.canvas.manager is None  # pyplot does not hold it


@pytest.mark.long
def test_matplotlib_is_imported_late_and_pyplot_never():
    script = """
import sys
import indexsvc_client.plot.colours, indexsvc_client.plot.ipf, indexsvc_client.viewer.live_page
assert "matplotlib" not in sys.modules
from indexsvc.forward import load_master
from indexsvc_client.plot import fitted_patterns, hemispheres, result_maps, search_tradeoff
assert hemispheres.plot_master(load_master(sys.argv[1]))._repr_png_().startswith(b"\\x89PNG")
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, NICKEL_MASTER], check=True)


def test_any_number_for_each_point_is_mapped(reference):
    is_upper = reference.row < 10
    for values in (is_upper, is_upper.tolist(), 7 * is_upper, 1e-9 * is_upper):
        red = raster_of(plot_map(reference, values, colormap="gray"))[..., 0]
        np.testing.assert_array_equal(red.ravel(), 255 * is_upper)

    for values in (np.where(is_upper, np.nan, 1), np.ma.masked_where(is_upper, reference.col)):
        figure = plot_map(reference, values, title="Title", label="unit", limits=np.array([0, 2]))
        assert (raster_of(figure)[:10, :, :3] == NO_VALUE).all()
        assert figure.axes[0].get_title("left") == "Title"
        assert figure.axes[1].get_ylabel() == "unit"
        assert [text.get_text() for text in figure.axes[2].get_legend().texts] == ["no value"]
        assert figure.axes[1].get_ylim() == (0, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": np.zeros(5)}, r"1,584 points.*not \(5,\)"),
        ({"values": np.zeros((1584, 3))}, r"not \(1584, 3\)"),
        ({"values": ["a"] * 1584}, "real numbers"),
        ({"limits": (2, 1)}, "lower first"),
        ({"limits": (0, np.nan)}, "finite"),
        ({"colormap": "nickel"}, "no colour map named 'nickel'"),
    ],
)
def test_what_cannot_be_mapped_is_refused(reference, arguments, message):
    with pytest.raises(InputError, match=message):
        plot_map(reference, **{"values": reference.score} | arguments)


def test_a_missing_reference_is_named(reference):
    with pytest.raises(InputError, match="no reference map"):
        plot_reference(reference)
    with pytest.raises(InputError, match="No point"):
        plot_reference(replace(reference, reference_misorientation_deg=np.full(len(reference), np.nan)))
