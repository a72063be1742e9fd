"""Fitting the camera, on patterns that kikuchipy projects and SciPy distorts, and on real ones."""

import functools
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from distributed import LocalCluster

from indexsvc.forward import Detector
from indexsvc_client import (
    Camera,
    Cluster,
    Geometry,
    InputError,
    Job,
    Run,
    ScanOptions,
    Settings,
    Update,
    calibrated_geometry,
    describe,
    embed,
    load_result,
    open_scan,
)
from indexsvc_client.camera import are_close, screen_maps
from indexsvc_client.simulation import with_noise
from tests.client.ring_scans import errors
from tests.helpers import assert_same_result, run, wait_until
from tests.imperfect_cameras import after_jpeg, chip_gaps, clean_patterns, montage_centres, recorded
from tests.oracles import kikuchipy_projection, random_orientations, shared

long = pytest.mark.long
DETECTOR = Detector((48, 48), (0.47, 0.25, 0.58))
MAP = 8, 10
TRUTH = random_orientations(80, 3)
DISTORTION = 0.03


def as_map(frames, shape=MAP):
    return frames.reshape(*shape, *DETECTOR.shape)


def camera_of(result):
    return result.run_record.geometry.camera


@pytest.fixture(scope="module")
def rings(nickel_rings):
    return embed(nickel_rings, "cpu")


@pytest.fixture(scope="module")
def index(rings):
    def index(scan, geometry=None, **more):
        settings = Settings(geometry=geometry or Geometry(pc=DETECTOR.pc))
        return Run(Job(scan, settings=settings, **more), rings).execute()

    return index


@pytest.fixture(scope="module")
def flawed(master):
    """A map from a camera with a distortion and gaps between its chips."""
    return as_map(recorded(clean_patterns(master, DETECTOR, TRUTH, distortion=DISTORTION), 0.7, chip_gaps((48, 48))))


@pytest.fixture(scope="module")
def stored(index, flawed, tmp_path_factory):
    path = tmp_path_factory.mktemp("camera") / "good.h5"
    index(flawed, out=path)
    return path


def test_a_distortion_and_chip_gaps_are_found_stored_and_told(stored):
    result = load_result(stored)
    camera = camera_of(result)
    assert camera.distortion == pytest.approx(DISTORTION, abs=0.004)
    np.testing.assert_allclose(result.detector.pc, DETECTOR.pc, atol=0.002)
    apart = errors(result, TRUTH)
    assert np.median(apart) < 0.1 and np.mean(apart <= result.error_deg) >= 0.9
    is_gap = chip_gaps((48, 48)) < 1
    assert np.mean(screen_maps(camera, (48, 48)).weights[is_gap] == 0) > 0.9
    assert screen_maps(camera, (48, 48)).weights[~is_gap].all()
    assert "distortion +" in dict(describe(result))["Camera"] and "dead pixels" in dict(describe(result))["Camera"]
    assert len(json.dumps(result.summary())) < 15_000  # The screen's images are left out.


@pytest.mark.parametrize("truth", [TRUTH, TRUTH[[0] * 80], TRUTH[:9]], ids=["80 grains", "one grain", "nine patterns"])
def test_an_ideal_camera_takes_no_term_that_moves_a_band(master, index, truth):
    result = index(recorded(clean_patterns(master, DETECTOR, truth), 0.7))
    camera = camera_of(result)
    assert replace(camera, screen=None) == Camera() and not screen_maps(camera, (48, 48)).fixed.any()
    assert np.median(errors(result, truth)) < 0.1


@pytest.mark.parametrize("sharp", [True, False])
def test_the_fit_tells_whether_patterns_have_the_blur_of_their_pixels(master, index, sharp):
    clean = kikuchipy_projection(master, DETECTOR, TRUTH) if sharp else clean_patterns(master, DETECTOR, TRUTH)
    result = index(recorded(clean, 0.7))
    assert camera_of(result).sharp is sharp
    assert np.mean(errors(result, TRUTH) <= result.error_deg) >= 0.9


def test_a_result_calibrates_a_scan_of_one_grain_that_cannot_show_its_distortion(master, index, stored):
    truth = random_orientations(1, 5)[[0] * 9]
    frames = recorded(clean_patterns(master, DETECTOR, truth, distortion=DISTORTION), 0.7, chip_gaps((48, 48)), seed=1)
    alone, calibrated = index(frames), index(frames, calibrated_geometry(stored))
    assert (
        camera_of(alone).distortion == 0
        and camera_of(calibrated).distortion == camera_of(load_result(stored)).distortion
    )
    assert np.median(errors(calibrated, truth)) < np.median(errors(alone, truth))
    assert (errors(calibrated, truth) <= calibrated.error_deg).all()
    assert calibrated.refined_score.mean() > alone.refined_score.mean()
    assert (errors(alone, truth) <= alone.error_deg).all()


@long
def test_a_calibration_of_another_camera_is_overruled(master, index, stored):
    result = index(as_map(recorded(clean_patterns(master, DETECTOR, TRUTH), 0.7)), calibrated_geometry(stored))
    assert abs(camera_of(result).distortion) < 0.004 and screen_maps(camera_of(result), (48, 48)).weights.all()
    assert np.median(errors(result, TRUTH)) < 0.1


@long
def test_the_command_takes_a_result_as_a_calibration(stored, flawed, nickel_rings, tmp_path):
    np.save(tmp_path / "next.npy", flawed[:1, :2])
    source = "--dictionary", nickel_rings.path, "--calibration", stored
    run("index", tmp_path / "next.npy", *source, "--out", tmp_path / "next.h5")
    assert camera_of(load_result(tmp_path / "next.h5")).distortion == pytest.approx(DISTORTION, abs=0.004)


def test_what_cannot_calibrate_and_a_calibration_given_as_a_scan_are_refused(index, tmp_path):
    noise = np.random.default_rng(0).integers(90, 110, (4, 48, 48)).astype("u1")
    index(noise, Geometry(pc=DETECTOR.pc, fit=False), out=tmp_path / "noise.h5")
    with pytest.raises(InputError, match="unsound, so it cannot calibrate"):
        calibrated_geometry(tmp_path / "noise.h5")
    (tmp_path / "fit.json").write_text(json.dumps({"format": "indexsvc calibration"}, indent=2))
    with pytest.raises(InputError, match="a calibration, not a scan"):
        open_scan(tmp_path / "fit.json")


@long
def test_a_given_centre_is_kept_with_a_fitted_camera_and_its_error_is_in_the_bound(index, flawed):
    right = index(flawed, Geometry(pc=DETECTOR.pc, fit=False))
    assert right.detector.pc == DETECTOR.pc and camera_of(right).distortion == pytest.approx(DISTORTION, abs=0.004)
    assert np.median(errors(right, TRUTH)) < 0.1 and np.median(right.error_deg) < 0.2
    wrong = index(flawed, Geometry(pc=(0.475, 0.25, 0.58), fit=False))
    assert wrong.detector.pc == (0.475, 0.25, 0.58) and np.median(errors(wrong, TRUTH)) > 0.25
    assert np.mean(errors(wrong, TRUTH) <= wrong.error_deg) >= 0.9


@long
@pytest.mark.parametrize("flaw", ["blur", "JPEG", "weak with gaps", "weak with a mottled screen"])
def test_other_flaws_with_no_centre_given(master, index, flaw):
    truth = random_orientations(200, 4)
    clean = clean_patterns(master, DETECTOR, truth, blur_px=0.8 * (flaw == "blur"))
    mottle = 1 + 0.1 * np.random.default_rng(0).standard_normal((48, 48))
    frames, most_deg = {
        "blur": (recorded(clean, 0.7), 0.15),
        "JPEG": (after_jpeg(recorded(clean, 0.7), 75), 0.15),
        "weak with gaps": (recorded(clean, 0.3, chip_gaps((48, 48))), 0.25),
        "weak with a mottled screen": (recorded(clean, 0.3, 0.8 * mottle), 0.25),
    }[flaw]
    result = index(frames, Geometry())
    apart = errors(result, truth)
    assert np.mean(apart < 1.5) > 0.98 and np.nanmedian(apart) < most_deg
    assert np.mean(apart <= result.error_deg) >= 0.9


@long
def test_a_stitched_map_gets_each_fields_movement(master, index):
    shape = 12, 24
    truth = random_orientations(288, 6)
    centres = montage_centres(DETECTOR, shape, (12, 8), 0.02)
    result = index(as_map(recorded(clean_patterns(master, DETECTOR, truth, centres), 0.7), shape))
    assert (
        result.run_record.geometry.seams.field_size == [8, 0]
        and "every 8 columns" in dict(describe(result))["Movement"]
    )
    np.testing.assert_allclose(result.pc, centres, atol=0.0015)
    assert np.median(errors(result, truth)) < 0.1 and np.mean(errors(result, truth) <= result.error_deg) >= 0.9


@long
def test_a_montages_own_centres_are_followed(rings):
    path = shared("cases/montage/montage-400um.h5oina")
    result = Run(Job(path), rings).execute()
    with open_scan(path) as scan:
        np.testing.assert_allclose(result.pc, scan.metadata.centres, atol=0.001)
    assert result.run_record.reference.median_deg < 0.1


@long
def test_a_movement_that_the_step_rules_out_is_not_fitted(master, index):
    centres = montage_centres(DETECTOR, MAP, MAP, 0.004)
    frames = as_map(recorded(clean_patterns(master, DETECTOR, TRUTH, centres), 0.7))
    assert np.ptp(index(frames, options=ScanOptions(step_um=10)).pc[:, 0]) == pytest.approx(0.0036, abs=0.0015)
    assert not np.ptp(index(frames, options=ScanOptions(step_um=0.1)).pc, axis=0).any()


@long
def test_the_centre_is_found_on_even_mixtures(master, index):
    first, second = (
        clean_patterns(master, DETECTOR, TRUTH),
        clean_patterns(master, DETECTOR, random_orientations(80, 9)),
    )
    rng = np.random.default_rng(0)
    result = index(as_map(recorded(with_noise(first, 1, rng) + with_noise(second, 1, rng), 0.8)), Geometry())
    np.testing.assert_allclose(result.detector.pc, DETECTOR.pc, atol=0.004)


@long
def test_a_live_run_that_starts_in_one_grain_ends_as_an_offline_one(master, rings, tmp_path):
    truth = np.concatenate([TRUTH[[0] * 20], TRUTH[20:]])
    frames = recorded(clean_patterns(master, DETECTOR, truth, distortion=DISTORTION), 0.7, chip_gaps((48, 48)))
    np.save(tmp_path / "whole.npy", as_map(frames))
    content = (tmp_path / "whole.npy").read_bytes()
    (tmp_path / "live.npy").write_bytes(content[: 128 + 20 * 48 * 48])
    job = Job(tmp_path / "live.npy", settings=Settings(geometry=Geometry(pc=DETECTOR.pc)), follow=True)
    told = []
    with ThreadPoolExecutor() as pool:
        future = pool.submit(Run(job, rings, on_event=told.append).execute)
        wait_until(lambda: future.done() or any(isinstance(event, Update) for event in told), 120)
        with job.scan.open("ab") as file:
            file.write(content[file.tell() :])
        live = future.result(300)
    offline = Run(replace(job, follow=False), rings).execute()
    assert are_close(camera_of(live), camera_of(offline)) and camera_of(live).distortion > 0.025
    np.testing.assert_allclose(live.refined_score[:20], offline.refined_score[:20], atol=1e-3)
    assert np.median(errors(live, truth)[:20]) < 0.12


@long
def test_a_cluster_uses_the_heads_camera(rings, nickel_rings, flawed, tmp_path):
    np.save(tmp_path / "scan.npy", flawed)
    job = Job(tmp_path / "scan.npy", settings=Settings(geometry=Geometry(pc=DETECTOR.pc)))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as workers,
        Cluster(workers.scheduler_address, functools.partial(embed, nickel_rings.path)) as cluster,
    ):
        spread = Run(job, rings, cluster=cluster).execute()
    assert camera_of(spread).screen
    assert_same_result(spread, Run(job, rings).execute())
