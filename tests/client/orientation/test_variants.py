"""Near-symmetries, and the probability of the variant that is chosen."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from indexsvc.crystal import misorientation_deg
from indexsvc.crystal.rotations import multiply
from indexsvc.forward import Detector, load_master
from indexsvc.forward.gradients import evenly_blurred_along
from indexsvc.forward.lambert import sphere_directions
from indexsvc.forward.projection import sample_hemispheres
from indexsvc_client import Geometry, Settings, describe, embed_phases, index_scan
from indexsvc_client.orientation.refinement import Refiner
from indexsvc_client.orientation.variants import Variants
from indexsvc_client.simulation import with_noise
from tests.band_patterns import band_master, spot_master
from tests.client.ring_scans import errors, frames
from tests.oracles import kikuchipy_projection, random_orientations, shared, unit_rows

DETECTOR = Detector((48, 48), (0.45, 0.25, 0.55), camera_tilt_deg=5)
GIVEN = Settings(refine=True, geometry=Geometry(fit=False, pc=DETECTOR.pc, camera_tilt_deg=5), audit=0)
TRUTH = random_orientations(300)
HALF_TURN = Rotation.from_rotvec([0, 0, np.pi])


def rotated(master, rotation):
    """The hemispheres whose value along `rotation` · d is the master's along d."""
    directions = sphere_directions(master.hemispheres.shape[1])
    return sample_hemispheres(master.hemispheres, directions @ rotation.as_matrix())


def quaternion(rotation):
    return np.roll(rotation.as_quat(), 1)


def nearly(master, rotation, likeness):
    return replace(master, hemispheres=master.hemispheres + likeness * rotated(master, rotation))


@pytest.fixture(scope="module")
def trigonal():
    return spot_master(152, (4.9, 4.9, 5.4, 90, 90, 120), "D3")


def test_nickel_has_none(master):
    assert not Variants.find([master])


@pytest.mark.long
def test_a_half_turn_about_any_axis_is_found():
    rotation = Rotation.from_rotvec(np.pi * unit_rows([0.3, -0.5, 0.8]))
    triclinic = nearly(spot_master(1, (4, 5, 6, 80, 95, 100), "C1"), rotation, 0.5)
    ((variant,),) = Variants.find([triclinic]).by_phase
    assert misorientation_deg(np.array(variant.rotation), quaternion(rotation), triclinic.phase.symmetry) < 0.2
    assert variant.correlation == pytest.approx(2 * 0.5 / (1 + 0.5**2), abs=0.05)


def test_a_nearly_cubic_crystal_has_its_c_axis_along_either_other_axis():
    tetragonal = band_master(123, (4, 4, 4.08, 90, 90, 90))
    (found,) = Variants.find([tetragonal]).by_phase
    rotations = Rotation.from_quat(np.roll([variant.rotation for variant in found], -1, axis=1))
    np.testing.assert_allclose(
        np.sort(np.abs(rotations.inv().apply([0, 0, 1])), axis=0), [[0, 0, 0], [1, 1, 0]], atol=0.02
    )


def test_a_phase_on_other_axes_is_alike(master, trigonal):
    rotation = Rotation.from_euler("ZXZ", [20, 35, 70], degrees=True)
    triclinic = replace(
        trigonal, phase=replace(trigonal.phase, space_group="P 1"), hemispheres=rotated(trigonal, rotation)
    )
    variants = Variants.find([trigonal, master, triclinic])
    assert np.argwhere(variants.alike()).tolist() == [[0, 2], [2, 0]]
    phases, orientations = variants.of(np.array([0, 1, -1]), TRUTH[:3])
    assert (phases[0] == 2).sum() == 6 and (phases[1:] == -1).all()
    apart_deg = misorientation_deg(orientations[0, :6], multiply(quaternion(rotation), TRUTH[0]), np.eye(4)[:1])
    assert apart_deg.min() < 0.2


def test_a_damaged_cache_gives_the_same_variants(trigonal, tmp_path, monkeypatch):
    monkeypatch.setenv("INDEXSVC_CACHE", str(tmp_path))
    masters = [nearly(trigonal, HALF_TURN, 0.5)]
    first = Variants.find(masters)
    (cached,) = (tmp_path / "variants").iterdir()
    assert first and Variants.find(masters) == first
    cached.write_bytes(cached.read_bytes().replace(b"0.", b"1."))
    assert Variants.find(masters) == first


def test_the_true_variant_wins_though_the_search_did_not_offer_it(trigonal):
    master = nearly(trigonal, HALF_TURN, 0.5)
    queries = 1000 * with_noise(
        kikuchipy_projection(master, DETECTOR, TRUTH[:30], as_stored=True), 0.5, np.random.default_rng(0)
    )
    offered = np.zeros((30, 1), int), multiply(quaternion(HALF_TURN), TRUTH[:30])[:, None], np.ones((30, 1))
    refine = Refiner([master], DETECTOR, np.ones(DETECTOR.shape, bool))
    for variants, is_right in ((None, False), (Variants.find([master]), True)):
        found = refine(queries.astype(np.int16), *offered, variants=variants).outcome([master.phase], 1)
        assert ((misorientation_deg(found.orientation, TRUTH[:30], master.phase.symmetry) < 1) == is_right).all()


def assert_calibrated(result, is_right):
    probability = result.probability[result.indexed]
    is_right = is_right[result.indexed]
    assert result.indexed.mean() > 0.9
    assert -0.05 < is_right.mean() - probability.mean() < 0.1  # It allows for errors that these master patterns lack.
    assert np.sum(~is_right & (probability >= 0.95)) <= 1 + 0.05 * np.sum(probability >= 0.95)


def test_variants_that_cannot_be_told_apart_get_low_probabilities(trigonal):
    master = nearly(trigonal, HALF_TURN, 0.93)
    with embed_phases(master, grid=40) as searcher:
        result = index_scan(frames(master, DETECTOR, TRUTH, 0.5), searcher, GIVEN)
    is_right = errors(result, TRUTH, "D3") < 2
    assert 0.6 < is_right.mean() < 0.95
    assert_calibrated(result, is_right)
    assert any("another phase or variant fits nearly as well" in warning for warning in result.warnings)
    assert "In doubt" in dict(describe(result))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "group", "signal", "least_right"),
    [("quartz", "D3", 0.5, 0.99), ("sigma", "D4", 0.5, 0.99), ("gallium-arsenide", "T", 0.7, 0.7)],
)
def test_the_librarys_pseudosymmetric_phases(name, group, signal, least_right):
    master = load_master(shared(f"masters/{name}.sht"))
    with embed_phases(master) as searcher:
        result = index_scan(frames(master, DETECTOR, TRUTH, signal), searcher, GIVEN)
    is_right = errors(result, TRUTH, group) < 2
    assert is_right.mean() >= least_right
    assert_calibrated(result, is_right)


@pytest.mark.long
def test_weak_patterns_are_still_indexed_when_two_hands_compete():
    quartz = load_master(shared("masters/quartz.sht"))
    with embed_phases([quartz, quartz.other_hand()]) as searcher:
        result = index_scan(frames(quartz, DETECTOR, TRUTH, 0.3), searcher, GIVEN)
    assert_calibrated(result, (result.phase == 0) & (errors(result, TRUTH, "D3") < 2))


def test_the_blur_of_a_table_is_gaussian_in_every_direction(master):
    """A blur of σ keeps exp(−k²σ²/2) of a ripple of wavenumber k."""
    for axis in unit_rows(np.random.default_rng(0).normal(size=(4, 3))):
        ripple = replace(master, hemispheres=np.cos(60 * sphere_directions(401) @ axis))
        on_crest = unit_rows(np.cross(axis, np.eye(3)))
        np.testing.assert_allclose(
            evenly_blurred_along(ripple, np.degrees(1.5 / 60), on_crest), np.exp(-(1.5**2) / 2), atol=0.015
        )
