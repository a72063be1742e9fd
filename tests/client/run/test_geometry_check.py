"""Every run tests its own geometry. The patterns are kikuchipy's, at centres that the dictionary does not have."""

import re
from dataclasses import replace

import numpy as np
import pytest

from indexsvc.crystal import euler_from_quaternions
from indexsvc.forward import Detector
from indexsvc_client import (
    Batch,
    Indexer,
    InputError,
    ScanOptions,
    SearchOptions,
    Settings,
    dictionary_warnings,
    embed,
    index_scan,
    load_result,
)
from indexsvc_client.io.scans import ArrayScan
from indexsvc_client.simulation import with_noise
from tests.helpers import assert_same_result, run
from tests.oracles import NICKEL_SCAN, kikuchipy_projection, orix_error_deg, random_orientations

TRUTH = random_orientations(48, 11)
long = pytest.mark.long


def errors(result):
    return orix_error_deg(result.euler_rad, euler_from_quaternions(TRUTH))


def about(result, words):
    return [warning for warning in result.warnings if words in warning]


@pytest.fixture(scope="module")
def project(master, fine):
    """Makes noisy patterns (6, 8, 32, 32) whose centre is so far from the dictionary's, in each column of the map."""
    detector = fine.description.detector

    def patterns(offsets):
        if np.ndim(offsets) == 1:
            clean = kikuchipy_projection(master, replace(detector, pc=np.add(detector.pc, offsets)), TRUTH)
        else:
            detectors = [replace(detector, pc=np.add(detector.pc, offset)) for offset in offsets]
            columns = [kikuchipy_projection(master, own, TRUTH[n::8]) for n, own in enumerate(detectors)]
            clean = np.stack(columns, axis=1).reshape(48, 32, 32)
        return (10 + with_noise(clean, 0.85, np.random.default_rng(0))).reshape(6, 8, 32, 32)

    return patterns


@pytest.fixture(scope="module")
def upright(project):
    return project((0, 0, 0))


def test_a_right_centre_is_confirmed(reference, fine):
    check = reference.run_record.geometry_check
    np.testing.assert_allclose(check.pc, fine.description.detector.pc, atol=0.003)
    assert check.rotation_deg < 0.2 and check.movement_deg is None and not about(reference, "centre")


@pytest.mark.parametrize(
    ("offset", "settings"),
    [
        ((0.02, 0.02, 0.02), Settings()),
        pytest.param((0.012, 0, 0), Settings(refine=True), marks=long),
        pytest.param((0, -0.03, 0), Settings(search=SearchOptions(k=4, mode="exact")), marks=long),
        pytest.param((-0.04, 0.04, -0.04), Settings(estimator="plain"), marks=long),
    ],
)
def test_a_wrong_centre_is_measured_with_its_cost(project, searcher, fine, offset, settings):
    result = index_scan(project(offset), searcher, settings)
    check = result.run_record.geometry_check
    np.testing.assert_allclose(check.pc, np.add(fine.description.detector.pc, offset), atol=0.003)
    assert check.rotation_deg == pytest.approx(np.nanmedian(errors(result)), rel=0.25)
    (warning,) = about(result, "pattern centre is off")
    assert f"{check.rotation_deg:.1f}°" in warning and not about(result, "lack their phase")


@long
def test_the_command_says_so_through_a_server_and_the_result_keeps_it(project, server, tmp_path):
    np.save(tmp_path / "scan.npy", project((0, 0.02, 0)))
    where = "--server", server.address, "--dictionary", "fine", "--out", tmp_path / "r.h5"
    outcome = run("index", tmp_path / "scan.npy", *where, "--no-pictures")
    assert re.search(r"off by 0\.0(19|20|21), which rotates orientations by about 1\.\d°", outcome.stderr)
    assert load_result(tmp_path / "r.h5").run_record.geometry_check.pc[1] == pytest.approx(0.27, abs=0.002)


@long
def test_a_centre_that_moves_is_warned_of_whether_or_not_the_file_says_so(project, searcher, fine):
    offsets = np.linspace((-0.02, 0, 0), (0.02, 0, 0), 8)
    scan = ArrayScan(project(offsets))
    unstated = index_scan(scan, searcher)
    assert about(unstated, "centre moves across the map")
    assert unstated.run_record.geometry_check.movement_deg == pytest.approx(np.nanmax(errors(unstated)), rel=0.35)

    scan.metadata.centres = np.tile(offsets + fine.description.detector.pc, (6, 1))
    (warning,) = about(index_scan(scan, searcher), "centre")
    assert "moves by 0.040" in warning and "`refine=True`" in warning
    followed = index_scan(scan, searcher, Settings(refine=True))
    assert not about(followed, "centre") and np.nanmedian(errors(followed)) < 0.15

    scan.metadata.centres = scan.metadata.centres[::-1]
    assert about(index_scan(scan, searcher, Settings(refine=True)), "is not theirs")


@pytest.mark.parametrize(
    ("stored", "options", "advice"),
    [
        pytest.param(lambda images: images[..., ::-1, :], {"flip": "vertical"}, "`flip='vertical'`", marks=long),
        pytest.param(lambda images: images[..., ::-1], {"flip": "horizontal"}, "`flip='horizontal'`", marks=long),
        pytest.param(lambda images: images[..., ::-1, ::-1], {"flip": "both"}, "`flip='both'`", marks=long),
        pytest.param(lambda images: -images, {"invert_contrast": True}, "Add `invert_contrast=True`", marks=long),
    ],
)
def test_flips_and_negatives_are_named_and_put_right(upright, searcher, stored, options, advice):
    assert about(index_scan(stored(upright), searcher), advice)
    mended = index_scan(ArrayScan(stored(upright), ScanOptions(**options)), searcher)
    assert_same_result(mended, index_scan(upright, searcher))
    assert np.nanmedian(errors(mended)) < 0.5


@long
def test_a_flip_too_many_and_a_centre_in_the_wrong_convention_are_told_apart_by_no_pattern(project, upright, searcher):
    assert about(index_scan(ArrayScan(upright, ScanOptions(flip="both")), searcher), "leave out `flip`")
    (warning,) = about(index_scan(project((0, 0.5, 0)), searcher), "upside down")
    assert "convention" in warning and "(0.4500, 0.7500, 0.7000)" in warning


@long
def test_noise_is_blamed_on_no_flip_and_no_centre(searcher):
    result = index_scan(np.random.default_rng(0).normal(100, 5, (4, 4, 32, 32)), searcher)
    (warning,) = result.warnings
    assert "mostly noise" in warning and "flip" not in warning and "invert" not in warning


@long
def test_real_patterns_at_their_stored_centre_have_no_warning_of_it(nickel):
    with embed(nickel) as searcher:
        assert not about(index_scan(NICKEL_SCAN, searcher), "centre")


def test_an_unknown_flip_is_refused():
    with pytest.raises(InputError, match="vertical, horizontal, both"):
        ScanOptions(flip="sideways")


@pytest.mark.parametrize(
    ("pc", "tilts", "words"),
    [
        ((0.43, 0.21, 0.5), (0, 0), "edge-on"),
        ((0.5, 0.5, 0.6), (0, 6), "edge-on"),
        ((0.5, 0.79, 0.5), (70, 0), "upside down"),
        ((0.5, 0.1, 0.36), (70, 0), None),
        ((0.5, -0.1, 0.6), (-20, 0), None),  # transmission, off the axis
        ((0.5, 0.5, 0.6), (0, -90), None),  # and on it
    ],
)
def test_a_geometry_that_no_microscope_has(small, pc, tilts, words):
    warnings = dictionary_warnings(replace(small.description, detector=Detector((20, 26), pc, *tilts)))
    about_geometry = [warning for warning in warnings if "coarse" not in warning]
    assert [words in warning for warning in about_geometry] == ([True] if words else [])


def test_a_files_edge_on_geometry_is_not_recommended(upright, searcher):
    scan = ArrayScan(upright[:1])
    scan.metadata.geometry = {"sample_tilt_deg": 0.0}
    (warning,) = about(index_scan(scan, searcher), "geometry differs")
    assert "edge-on" in warning and "Build one" not in warning


def test_patterns_that_are_handed_over_are_tested_as_they_come_and_in_any_order(project, searcher):
    patterns = project((0.02, 0, 0))
    rows = [Batch(np.full(8, row), np.arange(8), patterns[row]) for row in range(6)]
    results = []
    for batches in (rows, rows[::-1]):
        with Indexer(searcher, grid=(6, 8), live=True) as indexer:
            warned = [any("centre is off" in text for text in update.warnings) for update in indexer.run(batches)]
            results.append(indexer.finish())
        assert warned == [False] * 3 + [True] * 3
    assert about(results[0], "centre is off by 0.02")
    assert results[0].run_record.geometry_check == results[1].run_record.geometry_check
