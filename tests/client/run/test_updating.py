"""Changing the phases of a result, and merging two phases from a vendor. kikuchipy projects the patterns."""

from dataclasses import replace

import numpy as np
import pytest

from indexsvc.crystal import euler_from_quaternions
from indexsvc.dictionary import build_ring_dictionary
from indexsvc.forward import Detector, load_master
from indexsvc.server import Server
from indexsvc_client import (
    Geometry,
    InputError,
    MapGrid,
    OrientationMap,
    Origin,
    Settings,
    embed,
    index_scan,
    load_result,
    save_result,
)
from tests.client.ring_scans import frames
from tests.helpers import run
from tests.oracles import orix_error_deg, random_orientations, shared

pytestmark = pytest.mark.long

DETECTOR = Detector((48, 48), (0.47, 0.22, 0.55))
GIVEN = Settings(refine=True, geometry=Geometry(fit=False, pc=DETECTOR.pc))
FITTED = Settings(refine=True, geometry=Geometry(pc=(0.48, 0.21, 0.55)))
MAP = 10, 12
TRUTH = random_orientations(120, 4)
IS_TITANIUM = np.arange(120) % 12 >= 9


@pytest.fixture(scope="module")
def titanium(store):
    return build_ring_dictionary(load_master(shared("masters/titanium-alpha.sht")), store / "alpha", grid=72)


@pytest.fixture(scope="module")
def scan(master, titanium, store):
    of_titanium = frames(load_master(shared("masters/titanium-alpha.sht")), DETECTOR, TRUTH, 0.8)
    patterns = np.where(IS_TITANIUM[:, None, None], of_titanium, frames(master, DETECTOR, TRUTH, 0.8))
    np.save(store / "two_phases.npy", patterns.reshape(*MAP, 48, 48))
    return store / "two_phases.npy"


@pytest.fixture(scope="module")
def one(nickel_rings):
    return embed(nickel_rings, "cpu")


@pytest.fixture(scope="module")
def both(titanium, nickel_rings):
    """The new phase goes first, so that nickel's number and all its IDs change."""
    return embed([titanium, nickel_rings], "cpu")


@pytest.fixture(scope="module")
def before(scan, one):
    return index_scan(scan, one, GIVEN)


@pytest.fixture(scope="module")
def afresh(scan, both):
    return index_scan(scan, both, GIVEN)


def assert_true(result, limit_deg=1.0):
    np.testing.assert_array_equal(result.phase, np.where(IS_TITANIUM, 0, 1))
    for points, group in (IS_TITANIUM, "D6h"), (~IS_TITANIUM, "Oh"):
        assert orix_error_deg(result.euler_rad[points], euler_from_quaternions(TRUTH[points]), group).max() < limit_deg


def assert_same_answers(found, expected):
    np.testing.assert_array_equal(found.phase, expected.phase)
    np.testing.assert_array_equal(found.neighbor_ids[:, 0], expected.neighbor_ids[:, 0])
    np.testing.assert_allclose(found.euler_rad, expected.euler_rad, atol=1e-3)
    for name in "score", "mean_similarity", "raw_mean_similarity":
        np.testing.assert_allclose(found.arrays[name], expected.arrays[name], atol=1e-4, err_msg=name)


def test_an_added_phase_gives_the_answers_of_a_fresh_run(scan, both, before, afresh):
    result = index_scan(scan, both, GIVEN, update=before)
    assert_true(result)
    assert_same_answers(result, afresh)
    assert (result.origin[IS_TITANIUM] == Origin.THIS_RUN).all()
    assert np.mean(result.origin[~IS_TITANIUM] == Origin.EARLIER_RESULT) > 0.9
    assert result.run_record.update.added == [result.phases[0].name] and not result.warnings


def test_a_removed_phase_leaves_no_trace(scan, one, before, afresh):
    result = index_scan(scan, one, GIVEN, update=afresh)
    assert_same_answers(result, before)
    assert result.neighbor_ids.max() < one.description.entries
    assert (np.diff(np.nan_to_num(result.neighbor_scores, nan=-1)) <= 0).all()


def test_a_wrong_phase_that_matched_well_is_overtaken(scan, master, nickel_rings, titanium, store):
    """Austenite indexes nickel's patterns convincingly, so only a search can tell that nickel is better."""
    like = build_ring_dictionary(load_master(shared("masters/austenite.sht")), store / "gamma", grid=72)
    earlier = index_scan(scan, embed([titanium, like]), GIVEN)
    assert earlier.indexed.all()
    result = index_scan(scan, embed([titanium, nickel_rings, like]), GIVEN, update=earlier)
    assert_true(result)
    assert np.mean(result.origin[IS_TITANIUM] == Origin.EARLIER_RESULT) > 0.8


def test_another_master_pattern_of_the_same_name_is_another_phase(scan, master, titanium, afresh, store):
    changed = build_ring_dictionary(replace(master, hemispheres=master.hemispheres**1.2), store / "other", grid=72)
    result = index_scan(scan, embed([titanium, changed]), GIVEN, update=afresh)
    assert (result.origin[~IS_TITANIUM] == Origin.THIS_RUN).all()
    assert result.run_record.update.added == result.run_record.update.removed == [afresh.phases[1].name]


def test_a_fitted_geometry_is_kept_and_counted_once(scan, one, both):
    earlier = index_scan(scan, one, FITTED)
    stages = set()
    result = index_scan(scan, both, FITTED, update=earlier, progress=lambda stage, *_: stages.add(stage))
    assert stages == {"Trying the new phases", "Indexing", "Classifying"}
    assert_true(result)
    kept = result.origin == Origin.EARLIER_RESULT
    assert result.run_record.geometry == earlier.run_record.geometry and kept.any()
    np.testing.assert_array_equal(result.error_deg[kept], earlier.error_deg[kept])
    np.testing.assert_array_equal(result.precision_deg[kept], earlier.precision_deg[kept])
    assert (result.precision_deg < result.error_deg)[result.indexed].all()

    same = index_scan(scan, both, FITTED, update=result)
    assert (same.origin == Origin.EARLIER_RESULT).all()
    np.testing.assert_array_equal(same.euler_rad, result.euler_rad)


def test_another_geometry_keeps_nothing(scan, both, before):
    tilted = replace(GIVEN, geometry=replace(GIVEN.geometry, sample_tilt_deg=68))
    assert (index_scan(scan, both, tilted, update=before).origin == Origin.THIS_RUN).all()


def test_other_patterns_settings_or_kinds_of_dictionary_are_refused(scan, both, before, searcher, reference):
    with pytest.raises(InputError, match="refine = True, not False"):
        index_scan(scan, both, replace(GIVEN, refine=False), update=before)
    with pytest.raises(InputError, match="not made from the patterns"):
        index_scan(np.load(scan)[::-1], both, GIVEN, update=before)
    for dictionary, earlier in (searcher, before), (both, reference):
        with pytest.raises(InputError, match="ring dictionaries"):
            index_scan(scan, dictionary, update=earlier)


def test_the_command_updates_through_a_server_and_keeps_the_old_file(scan, nickel_rings, titanium, before, tmp_path):
    path = tmp_path / "r.h5"
    save_result(before, path)
    with Server([nickel_rings.path, titanium.path], "127.0.0.1:0") as server:
        phases = "--server", server.address, "--phase", "alpha", "--phase", "Ni"
        geometry = "--geometry", "given", "--pc", "0.47,0.22,0.55", "--pc-convention", "bruker"
        printed = run("index", scan, *phases, *geometry, "--update", path, "--out", path, "--no-pictures").stdout
    assert "of r.h5: added" in printed
    result = load_result(path)
    assert_true(result)
    assert np.mean(result.origin == Origin.EARLIER_RESULT) > 0.6
    assert len(load_result(tmp_path / "r.backup-1.h5").phases) == 1


@pytest.fixture(scope="module")
def aztec():
    """Oxford's frames take 90° from φ1, and add 30° to a hexagonal φ2. Its phases are in the other order."""
    euler = euler_from_quaternions(TRUTH) + np.radians(np.where(IS_TITANIUM[:, None], [-90, 0, 30], [-90, 0, 0]))
    phase = np.where(np.arange(120) % 7 == 0, -1, np.where(IS_TITANIUM, 2, 1))
    return OrientationMap("aztec.ctf", "oxford", MapGrid.full(MAP), phase, euler)


def test_two_phases_of_a_vendor_are_paired_and_converted(scan, both, aztec):
    result = index_scan(scan, both, GIVEN, reference=aztec, only="unindexed")
    assert_true(result)
    np.testing.assert_array_equal(result.origin == Origin.VENDOR, aztec.phase >= 0)


def test_a_merged_map_can_be_given_the_phase_that_it_lacked(scan, one, both, aztec):
    earlier = index_scan(scan, one, GIVEN, reference=aztec, only="unindexed")
    result = index_scan(scan, both, GIVEN, update=earlier)
    assert_true(result)
    np.testing.assert_array_equal(result.origin == Origin.VENDOR, aztec.phase == 1)
    assert not result.warnings


def test_the_update_of_a_region_stays_in_it(scan, one, both):
    earlier = index_scan(scan, one, GIVEN, region=np.s_[2:5, 7:])
    result = index_scan(scan, both, GIVEN, update=earlier)
    np.testing.assert_array_equal(result.phase, np.tile([1, 1, 0, 0, 0], 3))
    assert result.run_record.region == earlier.run_record.region and not result.warnings
