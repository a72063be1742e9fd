from dataclasses import replace

import numpy as np
import pytest
from orix.plot import IPFColorKeyTSL
from orix.quaternion import Orientation, symmetry
from PIL import Image

from indexsvc.crystal import Phase, quaternions_from_euler
from indexsvc.crystal.rotations import multiply
from indexsvc_client import PixelClass, index_scan
from indexsvc_client.pictures.colours import CLASS_COLOURS
from indexsvc_client.pictures.figures import figures, render_pictures, save_pictures
from indexsvc_client.pictures.ipf import ipf_colours, sector_of
from tests.oracles import random_orientations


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
    phase, orientations = Phase("x", group), random_orientations(1500)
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


def test_the_maps_show_the_result_the_right_way_up(reference):
    raster = np.asarray(figures(reference)["classes"]().axes[0].images[0].get_array())
    assert raster.shape[:2] == (36, 44)
    for kind in (PixelClass.GRAIN_BOUNDARY, PixelClass.NOISY_BACKGROUND):
        drawn = (raster[..., :3] == np.rint(255 * CLASS_COLOURS[kind])).all(axis=-1)
        np.testing.assert_array_equal(drawn.ravel(), reference.pixel_class == kind)


def test_no_label_of_a_square_map_is_cut_off(scan_file, searcher, tmp_path):
    for path in save_pictures(render_pictures(index_scan(np.load(scan_file)[:3, :3], searcher)), tmp_path / "r.h5"):
        image = np.asarray(Image.open(path).convert("L"))
        assert image[[0, -1]].min() == image[:, [0, -1]].min() == 255, path.name


@pytest.mark.parametrize("case", ["one point", "line", "nothing indexed", "odd name"])
def test_awkward_results_are_drawn(scan_file, searcher, tmp_path, case):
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
    paths = save_pictures(render_pictures(result), tmp_path / "r.h5")
    assert len(paths) >= 5 and all(np.asarray(Image.open(path)).std() > 0 for path in paths)
