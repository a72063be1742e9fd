"""Patterns that hold two crystals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from indexsvc.crystal import euler_from_quaternions
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.forward import Detector, load_master
from indexsvc_client import Geometry, Settings, connect, embed, embed_phases, index_scan, load_result
from indexsvc_client.simulation import camera_background, expose, with_noise
from tests.client.ring_scans import errors
from tests.helpers import run
from tests.oracles import NICKEL_SCAN, kikuchipy_binned, orix_error_deg, random_orientations, shared

DETECTOR = Detector((60, 60), (0.45, 0.25, 0.5), camera_tilt_deg=3)
OVERLAP = Settings(refine=True, overlap=True, geometry=Geometry(fit=False, pc=DETECTOR.pc, camera_tilt_deg=3), audit=0)
FIRST, SECOND = random_orientations(200), random_orientations(200, seed=1)


def exposed(clean, signal=0.5):
    return expose(with_noise(clean, signal, np.random.default_rng(0)), camera_background(clean.shape[1:]))


def second_errors(result, truth, group="Oh"):
    return orix_error_deg(result.second_euler_rad, euler_from_quaternions(truth), group)


@pytest.fixture(scope="module")
def rings(nickel_rings):
    return embed(nickel_rings, "cpu")


@pytest.fixture(scope="module")
def clean(master):
    return kikuchipy_binned(master, DETECTOR, FIRST), kikuchipy_binned(master, DETECTOR, SECOND)


def test_a_second_grain_is_found_with_its_fraction(clean, rings):
    result = index_scan(exposed(0.7 * clean[0] + 0.3 * clean[1]), rings, OVERLAP)
    assert (errors(result, FIRST) < 0.5).all() and np.mean(second_errors(result, SECOND) < 1) >= 0.95
    assert np.median(result.second_fraction) == pytest.approx(0.3, abs=0.02)
    assert np.mean(errors(result, FIRST) <= result.error_deg) >= 0.88


@pytest.mark.parametrize("signal", [0.5, pytest.param(0.95, marks=pytest.mark.long)])
def test_none_is_invented_and_single_patterns_keep_their_answers(clean, rings, signal):
    patterns = exposed(clean[0], signal)
    patterns[3] = 0
    result = index_scan(patterns, rings, OVERLAP)
    single = result.second_phase < 0
    assert single.mean() >= 0.99 and np.isnan(result.second_euler_rad[single]).all()
    np.testing.assert_array_equal(result.second_fraction[single], np.where(result.indexed, 0, np.nan)[single])
    usual = index_scan(patterns, rings, replace(OVERLAP, overlap=False))
    np.testing.assert_array_equal(result.euler_rad[single], usual.euler_rad[single])
    assert usual.second_phase is None


@pytest.mark.parametrize(("blur_px", "signal"), [(1, 0.9), pytest.param(1.5, 0.6, marks=pytest.mark.long)])
def test_none_is_invented_in_blurred_patterns(clean, rings, blur_px, signal):
    result = index_scan(exposed(gaussian_filter(clean[0], (0, blur_px, blur_px)), signal), rings, OVERLAP)
    assert result.indexed.all() and np.mean(result.second_phase >= 0) <= 0.01


def test_a_scan_of_blank_patterns_has_none(rings):
    result = index_scan(np.zeros((3, 60, 60), np.uint8), rings, replace(OVERLAP, refine_shape="full"))
    assert result.second_phase.tolist() == [-1] * 3 and np.isnan(result.blur_deg).all()


@pytest.mark.long
def test_a_twin_shares_bands_with_its_parent_and_is_found_all_the_same(master, clean, rings):
    twin = multiply(quaternions_from_vectors(np.radians(60) * np.ones(3) / 3**0.5), FIRST)
    result = index_scan(exposed(0.65 * clean[0] + 0.35 * kikuchipy_binned(master, DETECTOR, twin)), rings, OVERLAP)
    assert np.mean(second_errors(result, twin) < 1) >= 0.95
    assert np.median(result.second_fraction) == pytest.approx(0.35, abs=0.02)


@pytest.mark.long
def test_the_stronger_of_two_phases_comes_first():
    masters = [load_master(shared(f"masters/{name}.sht")) for name in ("ferrite", "titanium-alpha")]
    iron, titanium = (
        kikuchipy_binned(own, DETECTOR, truth) / own.hemispheres.std()
        for own, truth in zip(masters, (FIRST, SECOND), strict=True)
    )
    with embed_phases(masters) as searcher:
        result = index_scan(exposed(0.35 * iron + 0.65 * titanium), searcher, OVERLAP)
    assert np.mean((result.phase == 1) & (errors(result, SECOND, "D6") < 1)) >= 0.98
    assert np.mean((result.second_phase == 0) & (second_errors(result, FIRST) < 1)) >= 0.95
    assert np.median(result.second_fraction) == pytest.approx(0.35, abs=0.04)


@pytest.mark.long
def test_a_fixed_dictionary_on_a_server_gives_the_embedded_answer_in_any_order(master, searcher, server):
    detector = searcher.description.detector
    mixed = 0.6 * kikuchipy_binned(master, detector, FIRST[:40]) + 0.4 * kikuchipy_binned(master, detector, SECOND[:40])
    settings = Settings(refine=True, overlap=True)
    embedded = index_scan(exposed(mixed, 0.9), searcher, settings)
    assert np.mean(second_errors(embedded, SECOND[:40]) < 1) > 0.9
    with connect(server.address, "fine") as client:
        remote = index_scan(exposed(mixed, 0.9)[:20:-1], client, settings)
    np.testing.assert_allclose(remote.second_euler_rad, embedded.second_euler_rad[:20:-1], atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", ["si_in", "si_out5mm", "si_out10mm"])
def test_a_real_single_crystal_holds_one(tmp_path, name):
    master = shared("masters/silicon.sht")
    run(
        "index",
        shared(f"silicon/{name}.h5"),
        "--phase",
        master,
        "--overlap",
        "--out",
        tmp_path / "r.h5",
        "--no-pictures",
    )
    assert load_result(tmp_path / "r.h5").second_phase.tolist() == [-1]


@pytest.mark.long
@pytest.mark.parametrize("live", [(), ("--follow", "--idle-timeout", 0.3)])
def test_the_command_stores_and_draws_them(nickel_rings, tmp_path, live):
    output = run(
        "index", NICKEL_SCAN, "--dictionary", nickel_rings.path, "--overlap", "--out", tmp_path / "r.h5", *live
    )
    assert "Overlaps" in output.stdout and (tmp_path / "r_overlap.png").exists()
    # The middle column of this real map lies on the boundary between the grains of the other two.
    result = load_result(tmp_path / "r.h5")
    paired = np.flatnonzero(result.second_phase == 0)
    assert {1, 4, 7} <= set(paired) and len(paired) <= 4
    from_grains = [orix_error_deg(result.second_euler_rad[paired], result.euler_rad[[side]]) for side in (0, 2)]
    assert np.fmin(*from_grains).max() < 1
