"""Fitting a scan's geometry with a ring dictionary, and refusing a fit that cannot be believed."""

from dataclasses import replace

import numpy as np
import pytest

from indexsvc.dictionary import build_ring_dictionary
from indexsvc.forward import Detector, circular_mask, load_master
from indexsvc_client import (
    Geometry,
    GeometryError,
    InputError,
    ScanOptions,
    Settings,
    describe,
    embed,
    embed_phases,
    index_scan,
    open_scan,
)
from indexsvc_client.io.scans import ArrayScan
from tests.band_patterns import band_master, spot_master
from tests.client.ring_scans import errors, frames, travelling_centres
from tests.oracles import NICKEL_SCAN, orix_error_deg, random_orientations, shared, stored_nickel_euler

long = pytest.mark.long
DETECTOR = Detector((48, 48), (0.47, 0.22, 0.55))
MAP = 9, 11
TRUTH = random_orientations(99, 7)


def guessing(pc, **more):
    return Settings(refine=True, geometry=Geometry(pc=None if pc is None else tuple(pc), **more))


@pytest.fixture(scope="module")
def rings(nickel_rings):
    return embed(nickel_rings, "cpu")


@pytest.fixture(scope="module")
def plain(master):
    return frames(master, DETECTOR, TRUTH).reshape(*MAP, 48, 48)


def test_a_centre_that_is_a_little_wrong_is_put_right_and_reported(plain, rings):
    scan = ArrayScan(plain[:4])
    scan.metadata.geometry["pc"] = tuple(np.add(DETECTOR.pc, (0.03, -0.03, 0.03)))
    result = index_scan(scan, rings)
    np.testing.assert_allclose(result.pc, np.tile(DETECTOR.pc, (44, 1)), atol=0.002)
    assert np.median(errors(result, TRUTH[:44])) < 0.12 and not result.warnings
    rows = dict(describe(result))
    assert "the file's was 0.03" in rows["Stated centre"] and "70° (assumed)" in rows["Tilts"]
    assert (np.abs(result.pc[0] - DETECTOR.pc) < 4 * result.run_record.geometry.pc_error).all()


@long
@pytest.mark.parametrize(
    ("detector", "is_round", "guess"),
    [
        (Detector((48, 64), (0.56, 0.35, 0.4), camera_tilt_deg=10), False, None),
        (Detector((56, 56), (0.45, 0.12, 0.95), sample_tilt_deg=65), True, None),
        (Detector((48, 64), (0.49, 0.13, 0.82)), False, (0.5, 0.3, 0.62)),
    ],
    ids=["near and oblong", "far and round", "a poor guess"],
)
def test_any_detector_with_no_useful_centre(master, rings, detector, is_round, guess):
    patterns = frames(master, detector, TRUTH) * (circular_mask(detector.shape) if is_round else True)
    tilts = {"sample_tilt_deg": detector.sample_tilt_deg, "camera_tilt_deg": detector.camera_tilt_deg}
    result = index_scan(patterns.reshape(*MAP, *detector.shape), rings, guessing(guess, **tilts))
    np.testing.assert_allclose(result.detector.pc, detector.pc, atol=0.003)
    assert errors(result, TRUTH).max() < 0.6 and np.mean(errors(result, TRUTH) <= result.error_deg) > 0.88


@long
@pytest.mark.parametrize(
    "order", [np.s_[:, :], np.s_[::-1, ::-1], "transposed"], ids=["upwards", "downwards", "by 90°"]
)
@pytest.mark.parametrize("refine", [True, False])
def test_a_centre_that_moves_is_followed_with_no_step_or_screen_height(master, rings, order, refine):
    centres = travelling_centres(DETECTOR, MAP, 0.1)
    numbers = np.arange(99).reshape(MAP)
    numbers = numbers.T if order == "transposed" else numbers[order]
    patterns = frames(master, DETECTOR, TRUTH, centres=centres)[numbers]
    result = index_scan(patterns, rings, replace(guessing(DETECTOR.pc), refine=refine))
    np.testing.assert_allclose(result.pc, centres[numbers.ravel()], atol=0.003)
    assert np.median(errors(result, TRUTH[numbers.ravel()])) < (0.12 if refine else 0.3)
    assert result.detector.camera_tilt_deg == 0 and not result.warnings


@long
def test_the_beams_travel_corrects_a_tilt_only_where_it_determines_it(master, rings):
    tilted = replace(DETECTOR, camera_tilt_deg=9)
    results = [
        index_scan(
            frames(master, tilted, TRUTH, 0.9, travelling_centres(tilted, MAP, span)).reshape(*MAP, 48, 48),
            rings,
            guessing(DETECTOR.pc),
        )
        for span in (0.15, 0.004)
    ]
    wide, narrow = results
    assert wide.detector.camera_tilt_deg == pytest.approx(9, abs=4 * wide.run_record.geometry.tilt_error_deg)
    assert np.mean(errors(wide, TRUTH) <= wide.error_deg) > 0.9 and "camera tilt is corrected" in wide.warnings[0]
    assert narrow.detector.camera_tilt_deg == 0 and "camera 0° (assumed)" in dict(describe(narrow))["Tilts"]


@long
def test_the_bound_covers_the_error_of_a_fit_to_few_patterns(master, rings):
    truth = random_orientations(60, 3)
    pairs = frames(master, replace(DETECTOR, pc=(0.5, 0.2, 0.8)), truth, 0.6).reshape(20, 3, 48, 48)
    results = [index_scan(patterns, rings, guessing((0.5, 0.2, 0.8))) for patterns in pairs]
    found = np.concatenate([errors(result, own) for result, own in zip(results, np.split(truth, 20), strict=True)])
    assert np.mean(found <= np.concatenate([result.error_deg for result in results])) >= 0.85


@long
@pytest.mark.parametrize("kind", ["noise", "blank", "another phase", "negatives"])
def test_a_fit_that_fails_falls_back_on_the_stated_centre_or_stops(plain, rings, kind):
    patterns = {
        "noise": lambda: np.random.default_rng(0).normal(100, 5, (12, 48, 48)),
        "blank": lambda: np.zeros((12, 48, 48)),
        "another phase": lambda: frames(band_master(194, (3, 3, 5, 90, 90, 120)), DETECTOR, TRUTH[:24]),
        "negatives": lambda: 255 - plain[0],
    }[kind]()
    cause = {"blank": "blank", "negatives": "`invert_contrast=True`"}.get(kind, "Check the phase")
    with pytest.raises(GeometryError, match=cause):
        index_scan(patterns, rings)
    result = index_scan(patterns, rings, guessing(DETECTOR.pc))
    assert result.detector.pc == DETECTOR.pc and "could not be fitted" in result.warnings[0]


@long
@pytest.mark.parametrize(("grains", "signal"), [(99, 0.9), (4, 0.6)])
def test_ferrite_is_not_stretched_into_nickel(rings, grains, signal):
    patterns = frames(load_master(shared("masters/ferrite.sht")), DETECTOR, TRUTH[np.arange(99) % grains], signal)
    with pytest.raises(GeometryError, match="Check the phase"):
        index_scan(patterns.reshape(*MAP, 48, 48), rings)


@long
def test_patterns_that_disagree_on_their_centre_are_not_given_their_mean(master, rings):
    centres = DETECTOR.pc + np.random.default_rng(0).normal(0, 0.02, (40, 3))
    with pytest.raises(GeometryError, match="disagree on their centre"):
        index_scan(frames(master, DETECTOR, TRUTH[:40], centres=centres), rings)


@long
def test_one_grain_and_flipped_patterns_are_fitted_with_a_warning(master, plain, rings):
    one = index_scan(frames(master, DETECTOR, TRUTH[[0] * 20]), rings)
    assert errors(one, TRUTH[[0] * 20]).max() < 0.5 and "one grain" in one.warnings[0]
    assert "`flip='vertical'`" in index_scan(ArrayScan(plain, ScanOptions(flip="vertical")), rings).warnings[0]


def test_a_given_geometry_is_used_as_it_is_and_tested(plain, rings, searcher):
    result = index_scan(plain[:4], rings, guessing((0.47, 0.76, 0.55), pc_convention="edax", fit=False))
    assert result.detector.pc == pytest.approx((0.47, 0.24, 0.55)) and "centre is off by 0.0" in result.warnings[0]
    with pytest.raises(InputError, match="does not state its pattern centre"):
        index_scan(plain, rings, guessing(None, fit=False))
    with pytest.raises(InputError, match="has its own geometry"):
        index_scan(plain, searcher, guessing(DETECTOR.pc))


CELLS = {
    (1, "C1"): (4, 5, 6, 80, 100, 110),
    (3, "C2y"): (4, 5, 6, 90, 105, 90),
    (16, "D2"): (4, 5, 6, 90, 90, 90),
    (75, "C4"): (4, 4, 6, 90, 90, 90),
    (89, "D4"): (4, 4, 6, 90, 90, 90),
    (143, "C3"): (4, 4, 6, 90, 90, 120),
    (150, "D3"): (4, 4, 6, 90, 90, 120),
    (168, "C6"): (4, 4, 6, 90, 90, 120),
    (177, "D6"): (4, 4, 6, 90, 90, 120),
    (195, "T"): (4, 4, 4, 90, 90, 90),
    (207, "O"): (4, 4, 4, 90, 90, 90),
}


@long
@pytest.mark.parametrize(("number", "group"), CELLS)
def test_every_proper_point_group(number, group, tmp_path):
    master = spot_master(number, CELLS[number, group], group)
    with embed(build_ring_dictionary(master, tmp_path / "d", grid=36)) as searcher:
        result = index_scan(frames(master, DETECTOR, TRUTH[:30], 0.9), searcher, guessing(DETECTOR.pc, fit=False))
    assert errors(result, TRUTH[:30], group).max() < 1


@long
def test_real_nickel_with_no_centre(master):
    with open_scan(NICKEL_SCAN) as scan, embed_phases(master) as searcher:
        del scan.metadata.geometry["pc"]
        scan.metadata.centres = None
        result = index_scan(scan, searcher)
    # Each stored orientation had its own fitted centre, so those of one grain scatter by 0.4° about their mean.
    error_deg = orix_error_deg(result.euler_rad, stored_nickel_euler())
    assert np.median(error_deg) < result.error_deg.min() < 1 and (error_deg < result.error_deg + 0.4).all()


@long
@pytest.mark.parametrize(
    ("path", "phase", "pc"),
    [
        ("real/iron-white-is-zero/Fe_pattern_1.tif", "ferrite", (0.487, 0.453, 0.568)),
        ("real/cementite/fe3c_2.tif", "cementite", (0.4821, 0.3904, 0.5834)),
    ],
)
def test_other_real_patterns_with_no_centre(path, phase, pc):
    with embed_phases(shared(f"masters/{phase}.sht")) as searcher:
        np.testing.assert_allclose(index_scan(shared(path), searcher).pc[0], pc, atol=0.02)
