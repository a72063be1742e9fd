"""Calibrations that could go wrong and look right: poor guesses, other phases, flips, negatives and round screens."""

import json

import h5py
import numpy as np
import pytest
from PIL import Image

from indexsvc.forward import Detector, load_master
from indexsvc_client import InputError, calibrate, describe, open_scan
from indexsvc_client.io.scans import ArrayScan
from tests.helpers import refused, run
from tests.oracles import NICKEL_MASTER, NICKEL_SCAN, kikuchipy_projection, random_orientations, shared

pytestmark = pytest.mark.long

NICKEL_PC = 0.4251, 0.2134, 0.5007  # the mean of the real scan's stored centres


def nickel_file(folder, change):
    """Three real patterns, over their background, and changed as a file might store them."""
    with h5py.File(NICKEL_SCAN) as file:
        patterns = file["Scan 1/EBSD/Data/patterns"][:3] / file["Scan 1/EBSD/Header/static_background"][()]
    np.save(folder / "scan.npy", change(patterns))
    return "calibrate", folder / "scan.npy", "--master", NICKEL_MASTER, "--out", folder / "c.json"


@pytest.mark.parametrize("seed", [1, 2])
def test_a_poor_guess_gives_no_worse_a_fit_than_none(master, seed):
    truth = Detector((60, 80), (0.49, 0.13, 0.82))
    scan = ArrayScan(kikuchipy_projection(master, truth, random_orientations(1, seed)))
    guessed = calibrate(scan, master, Detector((60, 80), (0.5, 0.3, 0.62)))
    np.testing.assert_allclose(guessed.detector.pc, truth.pc, atol=0.002)
    assert guessed.scores[0] >= calibrate(scan, master).scores[0] - 1e-3
    assert any("from the guess" in warning for warning in guessed.warnings)


def test_patterns_that_do_not_match_count_in_the_score_and_are_warned_of(master):
    patterns = kikuchipy_projection(master, Detector((60, 60), NICKEL_PC), random_orientations(6, 4))
    patterns[4:] = np.random.default_rng(0).normal(100, 10, (2, 60, 60))
    fit = calibrate(ArrayScan(patterns), master)
    assert fit.used.tolist() == [True] * 4 + [False] * 2 and "2 of the 6 patterns do not match" in fit.warnings[0]
    assert f"{fit.scores.mean():.3f}" in dict(describe(fit))["Patterns"] and fit.scores.mean() < 0.7


def test_fcc_is_not_quietly_calibrated_as_ferrite(master):
    patterns = kikuchipy_projection(master, Detector((60, 60), (0.5, 0.25, 0.65)), random_orientations(6, 2))
    fit = calibrate(ArrayScan(patterns), load_master(shared("masters/ferrite.sht")))
    assert "phase" in (fit.failure or " ".join(fit.warnings))


@pytest.mark.parametrize(
    ("change", "guess", "flip"),
    [
        (lambda patterns: patterns[:, ::-1], (), "vertical"),
        (lambda patterns: patterns[:, :, ::-1], ("--pc", "0.43,0.2,0.5", "--pc-convention", "bruker"), "horizontal"),
    ],
    ids=["upside down", "mirrored"],
)
def test_flipped_real_patterns_are_warned_of_and_put_right(tmp_path, change, guess, flip):
    command = *nickel_file(tmp_path, change), *guess
    assert f"add --flip {flip}" in run(*command).stderr
    told = run(*command, "--flip", flip).stderr
    fit = json.loads((tmp_path / "c.json").read_text())
    np.testing.assert_allclose(fit["pc"], NICKEL_PC, atol=0.01)
    assert not fit["warnings"] and told.endswith(f"--flip {flip}\n")


def test_negatives_are_named_and_put_right(tmp_path):
    command = nickel_file(tmp_path, lambda patterns: 3 - patterns)
    assert "Add --invert-contrast" in refused(*command)
    run(*command, "--invert-contrast")
    np.testing.assert_allclose(json.loads((tmp_path / "c.json").read_text())["pc"], NICKEL_PC, atol=0.01)


def test_a_drawn_mask_keeps_a_flaw_out_of_the_fit(master, tmp_path):
    truth = Detector((60, 80), (0.52, 0.3, 0.7))
    patterns = kikuchipy_projection(master, truth, random_orientations(2, 5))
    patterns[:, :, 56:] = patterns[::-1, :, 56:]  # This part of the screen shows something else.
    np.save(tmp_path / "scan.npy", patterns)
    drawn = np.full((30, 40), 255, np.uint8)
    drawn[:, 28:] = 0
    Image.fromarray(drawn).save(tmp_path / "mask.png")
    out = tmp_path / "c.json"
    run("calibrate", tmp_path / "scan.npy", "--master", NICKEL_MASTER, "--mask", tmp_path / "mask.png", "--out", out)
    fit = json.loads(out.read_text())
    np.testing.assert_allclose(fit["pc"], truth.pc, atol=0.002)
    assert min(fit["scores"]) > 0.9


@pytest.mark.parametrize(
    ("mask", "cause"),
    [(np.zeros((60, 60)), "Too few pixels"), (np.ones((30, 50)), "30×50"), (np.ones((60, 60, 3)), "one grey image")],
)
def test_a_mask_that_cannot_be_used(master, mask, cause):
    with open_scan(NICKEL_SCAN) as scan, pytest.raises(InputError, match=cause):
        calibrate(scan, master, mask=mask)


def test_real_cementite_on_a_round_screen_with_grey_corners():
    with open_scan(shared("real/cementite/fe3c_2.tif")) as scan:
        fit = calibrate(scan, load_master(shared("masters/cementite.sht")))
    assert np.isnan(fit.measured[0, [2, 2, -3, -3], [2, -3, 2, -3]]).all() and fit.scores[0] > 0.7
    np.testing.assert_allclose(fit.detector.pc, (0.4821, 0.3904, 0.5834), atol=0.02)  # as published
