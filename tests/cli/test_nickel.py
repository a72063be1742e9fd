"""kikuchipy's nine real nickel patterns, from their file to orientations."""

import json
import shutil

import h5py
import numpy as np
import pytest
from scipy.ndimage import zoom

from indexsvc.forward import circular_mask
from indexsvc.server import Server
from indexsvc_client import load_result
from tests.helpers import run
from tests.oracles import KIKUCHIPY_DATA, NICKEL_MASTER, NICKEL_SCAN, orix_error_deg, stored_nickel_euler


def worst_error(scan, out, *options):
    run("index", scan, "--out", out, "--no-pictures", *options)
    with h5py.File(out) as file:
        assert (file["phase"][()] == 0).all()
        return orix_error_deg(file["euler_rad"][()], stored_nickel_euler()).max()


@pytest.mark.parametrize("mode", ["exact", pytest.param("ivf", marks=pytest.mark.long), "fast"])
def test_every_mode_through_a_server(nickel, tmp_path, mode):
    with Server([nickel], "127.0.0.1:0") as server:
        assert worst_error(NICKEL_SCAN, tmp_path / "r.h5", "--server", server.address, "--search", mode) < 1.5
    summary = json.loads(run("info", tmp_path / "r.h5", "--json").stdout)
    assert (summary["settings"]["search_mode"], summary["scan"]["static_background"]) == (mode, "file")
    assert summary["classes"]["noisy_background"] == summary["classes"]["shifted_background"] == 0


def test_with_no_static_background(nickel, tmp_path):
    with h5py.File(NICKEL_SCAN) as file:
        np.save(tmp_path / "bare.npy", file["Scan 1/EBSD/Data/patterns"])
        np.save(tmp_path / "static.npy", file["Scan 1/EBSD/Header/static_background"])
    command = tmp_path / "bare.npy", tmp_path / "r.h5", "--dictionary", nickel
    assert worst_error(*command) < 1.5
    estimated = load_result(tmp_path / "r.h5").score.mean()
    assert worst_error(*command, "--background", tmp_path / "static.npy") < 1.5
    assert load_result(tmp_path / "r.h5").score.mean() > estimated


@pytest.mark.long
def test_patterns_that_kikuchipy_has_corrected(nickel, tmp_path):
    import kikuchipy

    signal = kikuchipy.load(NICKEL_SCAN)
    signal.remove_static_background(show_progressbar=False)
    signal.remove_dynamic_background(show_progressbar=False)
    signal.save(tmp_path / "corrected.h5")
    assert worst_error(tmp_path / "corrected.h5", tmp_path / "r.h5", "--dictionary", nickel) < 1.5
    assert load_result(tmp_path / "r.h5").run["scan"]["static_background"] == "none"


def test_another_geometry_in_the_file_is_pointed_out(nickel, tmp_path):
    path = shutil.copyfile(NICKEL_SCAN, tmp_path / "tilted.h5")
    with h5py.File(path, "r+") as file:
        file["Scan 1/EBSD/Header/elevation_angle"][0] = 5
    outcome = run("index", path, "--dictionary", nickel, "--out", tmp_path / "r.h5", "--no-pictures")
    assert "geometry differs from the dictionary's by 4." in outcome.stderr


def test_flags_override_the_file(tmp_path):
    command = "build", "--master", NICKEL_MASTER, "--like", NICKEL_SCAN, "--out", tmp_path / "d", "--grid", 5
    outcome = run(*command, "--shape", "20x20", "--pc", "0.4,0.8,0.5", "--pc-convention", "TSL", "--mask", "circle")
    assert "sample tilt, camera tilt" in outcome.stderr
    summary = json.loads(run("info", tmp_path / "d", "--json", "--verify").stdout)
    assert (summary["shape"], summary["pixels"]) == ([20, 20], 316)
    np.testing.assert_allclose(summary["detector"]["pc"], [0.4, 0.2, 0.5])


@pytest.mark.parametrize(
    "name",
    [
        "edax_binary/edax_binary.up1",
        "edax_binary/edax_binary.up2",
        "oxford_binary/patterns.ebsp",
        "nordif",
        "edax_h5ebsd/patterns.h5",
    ],
)
@pytest.mark.long
def test_every_format_gives_the_same_orientations(nickel, tmp_path, name):
    with h5py.File(NICKEL_SCAN) as file:
        np.save(tmp_path / "static.npy", file["Scan 1/EBSD/Header/static_background"])
    same = "--dictionary", nickel, "--background", tmp_path / "static.npy"
    assert worst_error(KIKUCHIPY_DATA / name, tmp_path / "defaults.h5", "--dictionary", nickel) < 1.5
    worst_error(KIKUCHIPY_DATA / name, tmp_path / "theirs.h5", *same)
    worst_error(NICKEL_SCAN, tmp_path / "r.h5", *same)
    np.testing.assert_array_equal(
        load_result(tmp_path / "theirs.h5").euler_rad, load_result(tmp_path / "r.h5").euler_rad
    )


@pytest.mark.parametrize("corners", [0, 128])
def test_a_circular_screen_dead_pixels_and_a_size_that_bins_unevenly(nickel, tmp_path, corners):
    with h5py.File(NICKEL_SCAN) as file:
        patterns = zoom(
            file["Scan 1/EBSD/Data/patterns"][()].astype(np.float32), (1, 2.35, 2.35), grid_mode=True, mode="nearest"
        )
    flaws = np.random.default_rng(0).random(patterns.shape[1:])
    patterns[:, flaws < 0.002], patterns[:, flaws > 0.999], patterns[:, ~circular_mask(flaws.shape)] = 0, 255, corners
    np.save(tmp_path / "s.npy", patterns)
    assert worst_error(tmp_path / "s.npy", tmp_path / "r.h5", "--dictionary", nickel) < 1.5
    like = "--like", tmp_path / "s.npy", "--pc", "0.4,0.2,0.5", "--pc-convention", "bruker"
    outcome = run("build", "--master", NICKEL_MASTER, *like, "--grid", 5, "--out", tmp_path / "d")
    assert "Found a screen" in outcome.stderr and "Assumed: sample tilt 70°, camera tilt 0°" in outcome.stderr
    assert "60×60, of which 2," in outcome.stdout and "The dictionary is coarse" in outcome.stderr


def test_the_files_own_orientations_are_compared(nickel, tmp_path):
    outcome = run("index", NICKEL_SCAN, "--dictionary", nickel, "--out", tmp_path / "r.h5", "--no-pictures")
    result = load_result(tmp_path / "r.h5")
    assert "from the scan's file; 100.0% within 2°" in outcome.stdout
    np.testing.assert_allclose(
        result.reference_misorientation_deg, orix_error_deg(result.euler_rad, stored_nickel_euler()), atol=1e-3
    )
