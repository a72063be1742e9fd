"""Calibration, on real patterns and on those of EMsoft and kikuchipy."""

import json

import numpy as np
import pytest
from PIL import Image

from indexsvc.crystal import euler_from_quaternions
from indexsvc.dictionary import open_dictionary
from indexsvc.forward import load_master
from indexsvc_client import calibrate, open_scan
from tests.helpers import refused, run
from tests.oracles import NICKEL_MASTER, NICKEL_SCAN, orix_error_deg, shared, stored_nickel_euler

BRUKER = "--pc-convention", "bruker"


def fitted(scan, master, out, *options):
    run("calibrate", scan, "--master", master, "--out", out, *options)
    return json.loads(out.read_text())


@pytest.mark.long
def test_real_nickel_with_a_wrong_centre_and_tilt(tmp_path):
    guess = "--pc", "0.47,0.26,0.45", *BRUKER, "--camera-tilt", 4
    fit = fitted(NICKEL_SCAN, NICKEL_MASTER, tmp_path / "c.json", *guess, "--fit-tilt")
    np.testing.assert_allclose(fit["pc"], (0.4251, 0.2134, 0.5007), atol=0.006)  # the mean of the stored ones
    assert abs(fit["camera_tilt_deg"]) < 0.3 and 0 < max(fit["pc_error"]) < 0.004
    assert orix_error_deg(np.array(fit["euler_rad"]), stored_nickel_euler()[fit["points"]]).max() < 1
    assert np.asarray(Image.open(tmp_path / "c.png")).std() > 20

    assert b"indexsvc calibration" in (tmp_path / "c.png").read_bytes()[:400]  # so that it may be replaced

    like = "--like", NICKEL_SCAN, "--calibration", tmp_path / "c.json"
    run("build", "--master", NICKEL_MASTER, *like, "--grid", 8, "--out", tmp_path / "d")
    detector = open_dictionary(tmp_path / "d").description.detector
    assert (list(detector.pc), detector.camera_tilt_deg) == (fit["pc"], fit["camera_tilt_deg"])


@pytest.mark.long
def test_emsofts_iron_from_a_guess_far_off(tmp_path):
    images = shared("iron-emsoft") / "Fe_bcc_*_4x4_nonoise.png"
    guess = "--pc", "0.55,0.2833,0.675", *BRUKER
    fit = fitted(images, shared("masters/ferrite.sht"), tmp_path / "c.json", *guess, "--patterns", 4)
    np.testing.assert_allclose(fit["pc"], (0.5, 1 / 3, 0.625), atol=0.003)
    assert "cannot determine the tilts" in fit["notes"][0]


@pytest.mark.long
def test_real_silicon_with_no_guess():
    master = load_master(shared("masters/silicon.sht"))
    fits = []
    for name in ("in", "out5mm", "out10mm"):
        with open_scan(shared(f"silicon/si_{name}.h5")) as scan:
            fits.append(calibrate(scan, master))
    assert not any(fit.failure for fit in fits)
    euler = euler_from_quaternions(np.concatenate([fit.orientations for fit in fits]))
    assert orix_error_deg(euler, np.roll(euler, 1, axis=0)).max() < 1
    first, second = np.diff([fit.detector.pc[2] for fit in fits])
    assert first > 0.1 and second == pytest.approx(first, rel=0.05)


@pytest.mark.long
def test_noise_fails_and_leaves_nothing_to_build_on(tmp_path):
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).normal(100, 5, (2, 40, 40)))
    out = tmp_path / "c.json"
    assert "The fit failed" in refused("calibrate", tmp_path / "noise.npy", "--master", NICKEL_MASTER, "--out", out)
    assert not out.exists() and out.with_suffix(".failed.png").exists()


@pytest.mark.long
def test_another_phase_that_fits_one_grain_is_refused(tmp_path):
    guess = "--pc", "0.47,0.24,0.36", *BRUKER, "--out", tmp_path / "c.json"
    assert "Check the phase" in refused("calibrate", NICKEL_SCAN, "--master", shared("masters/ferrite.sht"), *guess)


def test_a_users_picture_is_not_replaced(tmp_path):
    Image.fromarray(np.eye(60, dtype=np.uint8)).save(tmp_path / "p.png")
    command = "calibrate", tmp_path / "p.png", "--master", NICKEL_MASTER, "--out", tmp_path / "p.json"
    assert "p.png exists and is not from a calibration" in refused(*command)
