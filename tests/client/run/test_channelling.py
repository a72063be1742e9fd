"""Electron channelling patterns."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from indexsvc.crystal import misorientation_deg
from indexsvc.forward import load_master, simulate_patterns
from indexsvc_client import Channelling, ChannellingRun, Job, load_result
from tests.helpers import refused, run
from tests.oracles import NICKEL_MASTER, NICKEL_SCAN, random_orientations, shared


@pytest.mark.parametrize(("tilt_deg", "rotation_deg"), [(0, 0), (5, 30), (-40, 200), (80, 90)])
def test_each_pixel_looks_back_along_its_beam(tilt_deg, rotation_deg):
    """The microscope's frame has x up the image, y to its left, and z up the column."""
    reach = np.tan(np.radians(10))
    up, left = np.meshgrid(-np.arange(-2.5, 3) * reach / 4, -np.arange(-3.5, 4) * reach / 4, indexing="ij")
    beam = np.stack([up, left, -np.ones_like(up)], axis=-1).reshape(-1, 3)
    stage = Rotation.from_euler("zy", [-rotation_deg, tilt_deg], degrees=True)
    expected = stage.inv().apply(-beam / np.linalg.norm(beam, axis=1, keepdims=True))
    directions = Channelling(20, tilt_deg, rotation_deg).detector((6, 8)).directions()
    np.testing.assert_allclose(directions.reshape(-1, 3), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--channelling 2", "7° to 60°"),
        ("--channelling nan", "7° to 60°"),
        ("--channelling 17 --stage-tilt 95", "stage's tilt"),
        ("--channelling 17 --stage-rotation inf", "stage's rotation"),
        ("--stage-tilt 5", "go with --channelling"),
        ("--channelling 17 --sample-tilt 70", "--stage-tilt"),
        ("--channelling 17 --resume", "--resume"),
        ("--channelling 17 --scheduler local", "--scheduler"),
    ],
)
def test_flags_that_do_not_suit_are_refused(flags, cause, tmp_path):
    assert cause in refused("index", NICKEL_SCAN, "--phase", "Ni", "--out", tmp_path / "r.h5", *flags.split())


@pytest.mark.long
def test_faint_patterns_of_any_orientation_are_indexed_and_noise_is_not():
    master = load_master(NICKEL_MASTER)
    truth = random_orientations(12)
    clean = simulate_patterns(master, Channelling(20, 10, 40).detector((80, 80)), truth).reshape(-1, 80, 80)
    noise = np.random.default_rng(0).normal(size=clean.shape)
    result = ChannellingRun(Job(clean / clean.std() + noise + 10, master), Channelling(18, 10, 40)).execute()
    assert (misorientation_deg(result.orientations, truth, master.phase.symmetry) < result.error_deg).all()
    assert result.run["scan"]["channelling"]["fitted_width_deg"] == pytest.approx(20, abs=0.2)
    assert result.verdict == "check" and np.median(result.error_deg) < 1

    blank = ChannellingRun(Job(noise[:4] + 10, master), Channelling(18)).execute()
    assert not blank.indexed.any() and blank.verdict == "unsound" and "width_deg" in blank.verdict.next_step


@pytest.mark.long
def test_real_silicon_follows_the_stage(tmp_path):
    folder = shared("real/channelling-silicon")
    flags = "--phase", "Si", "--kv", 20, "--channelling", 16
    printed = run("index", folder, *flags, "--out", tmp_path / "all.h5").stdout
    together = load_result(tmp_path / "all.h5")
    assert together.indexed.all() and "Si_5tilt_0rot_004.png" in printed and (tmp_path / "all_match.png").exists()
    assert json.loads(run("info", tmp_path / "all.h5", "--json").stdout)["kv"] == 20

    stage = "--stage-tilt", -5, "--stage-rotation", 30
    run("index", folder / "Si_-5tilt_30rot_006.png", *flags, *stage, "--out", tmp_path / "one.h5", "--no-pictures")
    moved = load_result(tmp_path / "one.h5")
    miss_deg = misorientation_deg(moved.orientations, together.orientations[:1], moved.phases[0].symmetry)[0]
    assert miss_deg < np.hypot(moved.error_deg[0], together.error_deg[0]) < 1
