"""Refinement on the camera's own pixels."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.errors import InputError
from indexsvc.forward import Detector, circular_mask
from indexsvc_client import Geometry, Settings, embed, index_scan, kernel_average_misorientation, load_result
from indexsvc_client.simulation import camera_background, expose, with_noise
from tests.client.ring_scans import errors
from tests.helpers import refused, run
from tests.oracles import NICKEL_SCAN, kikuchipy_projection, random_orientations

DETECTOR = Detector((240, 240), (0.45, 0.25, 0.5), camera_tilt_deg=3)
GIVEN = Settings(refine=True, geometry=Geometry(fit=False, pc=DETECTOR.pc, camera_tilt_deg=3), audit=0)
FULL = replace(GIVEN, refine_shape="full")
TRUTH = random_orientations(40)


def exposed(clean, signal=0.8):
    return expose(with_noise(clean, signal, np.random.default_rng(0)), camera_background(clean.shape[1:]))


@pytest.fixture(scope="module")
def rings(nickel_rings):
    return embed(nickel_rings, "cpu")


@pytest.fixture(scope="module")
def clean(master):
    return kikuchipy_projection(master, DETECTOR, TRUTH)


def test_a_hundredth_of_a_degree(clean, rings):
    patterns = exposed(clean)
    patterns[5] = 0
    result = index_scan(patterns, rings, FULL)
    assert np.nanmedian(errors(result, TRUTH)) < 0.012 < np.nanmedian(errors(index_scan(patterns, rings, GIVEN), TRUTH))
    assert np.mean(errors(result, TRUTH) <= result.error_deg) > 0.8 and np.nanmedian(result.error_deg) < 0.025
    assert np.nanmedian(result.blur_deg) < 0.1 and np.flatnonzero(np.isnan(result.blur_deg)).tolist() == [5]


@pytest.mark.long
@pytest.mark.parametrize("blur_px", [1.0, 2.5])
def test_the_blur_is_found(clean, rings, blur_px):
    result = index_scan(exposed(gaussian_filter(clean, (0, blur_px, blur_px))), rings, FULL)
    assert np.median(result.blur_deg) == pytest.approx(blur_px * DETECTOR.pixel_deg(), rel=0.25)
    assert np.median(errors(result, TRUTH)) < 0.03 and np.mean(errors(result, TRUTH) <= result.error_deg) > 0.8


@pytest.mark.long
def test_a_boundary_of_a_tenth_of_a_degree_shows(master, rings):
    col = np.arange(48) % 8
    turned = multiply(quaternions_from_vectors(np.outer(col >= 4, [0, np.radians(0.1), 0])), TRUTH[0])
    patterns = exposed(kikuchipy_projection(master, DETECTOR, turned)).reshape(6, 8, 240, 240)
    kam = kernel_average_misorientation(index_scan(patterns, rings, FULL))
    beside = (col == 3) | (col == 4)
    assert kam.angle_deg[beside].min() > 1.5 * kam.angle_deg[~beside].max()
    assert kam.angle_deg[~beside].mean() == pytest.approx(kam.floor_deg.mean(), rel=0.4)


@pytest.mark.long
@pytest.mark.parametrize("background", ["auto", "mean"])
def test_a_fractional_binning_of_a_round_screen_with_dead_pixels(master, rings, background):
    detector = replace(DETECTOR, shape=(192, 256))
    truth = random_orientations(120)
    patterns = exposed(kikuchipy_projection(master, detector, truth)) * circular_mask(detector.shape)
    patterns[:, 90:93, 100:103] = 255
    result = index_scan(patterns, rings, replace(GIVEN, refine_shape=(150, 200)), background=background)
    assert result.run_record.settings.refine_shape == "150x200"
    assert np.median(errors(result, truth)) < 0.03


@pytest.mark.long
def test_the_command_refines_with_a_fixed_dictionary_too(master, fine, tmp_path):
    np.save(
        tmp_path / "s.npy",
        exposed(kikuchipy_projection(master, replace(fine.description.detector, shape=(128, 128)), TRUTH)),
    )
    command = "index", tmp_path / "s.npy", "--dictionary", fine.path, "--out", tmp_path / "r.h5"
    assert "on 64×64 pixels" in run(*command, "--refine-shape", "64x64").stdout
    assert np.median(errors(load_result(tmp_path / "r.h5"), TRUTH)) < 0.04 and (tmp_path / "r_blur.png").exists()
    assert "Already finished" in run(*command, "--refine-shape", "64x64", "--resume").stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--refine-shape", "120x120"), "because they are smaller"),
        (("--refine-shape", "30x60"), "aspect ratio"),
        (("--refine-shape", "8x8"), "sides of at least 16"),
        (("--refine-shape", "all"), "is not ROWSxCOLS"),
        (("--refine-shape", "full", "--no-refine"), "--refine-shape is part of refinement"),
        (("--overlap", "--nlpar"), "--overlap works on each point's own pattern"),
    ],
)
def test_what_cannot_be_refined_is_refused(nickel_rings, tmp_path, flags, message):
    assert message in refused(
        "index", NICKEL_SCAN, "--dictionary", nickel_rings.path, "--out", tmp_path / "r.h5", *flags
    )
    assert not list(tmp_path.iterdir())


def test_a_shape_is_two_numbers_or_full():
    with pytest.raises(InputError, match="refine_shape"):
        Settings(refine=True, refine_shape="half")
