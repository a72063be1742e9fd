"""The sign of crystals with no centre of inversion. Files have EMsoft's, and a camera sees the inverse."""

from dataclasses import replace

import numpy as np
import pytest

from indexsvc.crystal import Phase, load_structure, misorientation_deg
from indexsvc.dictionary import build_dictionary, build_ring_dictionary, open_dictionary
from indexsvc.errors import InputError
from indexsvc.forward import Detector, ForwardModel, load_master, simulate_patterns
from indexsvc.forward.dynamical import MasterSettings, cached_master
from indexsvc_client import Geometry, Settings, calibrate, embed, embed_phases, index_scan, load_result, open_scan
from tests.band_patterns import spot_master
from tests.client.ring_scans import frames
from tests.crystals import THERMAL, write_cif
from tests.helpers import refused, run
from tests.oracles import NICKEL_MASTER, NICKEL_SCAN, correlations, kikuchipy_projection, random_orientations, shared

DETECTOR = Detector((40, 40), (0.46, 0.27, 0.55))
GIVEN = Settings(refine=True, geometry=Geometry(fit=False, pc=DETECTOR.pc), audit=0)
TRUTH = random_orientations(12)


@pytest.fixture(scope="module")
def chiral():
    return spot_master(181, (5, 5, 5.5, 90, 90, 120), "D6")


def test_patterns_and_dictionaries_have_the_physical_sign_unless_told(chiral, tmp_path):
    seen = kikuchipy_projection(chiral, DETECTOR, TRUTH)
    assert correlations(simulate_patterns(chiral, DETECTOR, TRUTH), seen).min() > 0.999
    emsofts = simulate_patterns(chiral, DETECTOR, TRUTH, ForwardModel(invert=False))
    assert correlations(emsofts, kikuchipy_projection(chiral, DETECTOR, TRUTH, as_stored=True)).min() > 0.999

    for invert in (True, False):
        built = build_dictionary(
            chiral, DETECTOR, tmp_path / "d", grid=6, model=None if invert else ForwardModel(invert=False)
        )
        stored = open_dictionary(built.path).master(0)
        assert stored.polarity == built.description.model.polarity == ("physical" if invert else "emsoft")
        np.testing.assert_array_equal(
            stored.hemispheres, chiral.hemispheres[::-1, ::-1, ::-1] if invert else chiral.hemispheres
        )
        assert correlations(simulate_patterns(stored, DETECTOR, TRUTH), seen).min() > 0.999


@pytest.mark.parametrize(("polarity", "expected"), [("physical", 0), ("emsoft", 1)])
def test_two_hands_compete(chiral, polarity, expected):
    with embed_phases([chiral, chiral.other_hand()], grid=36, polarity=polarity) as searcher:
        result = index_scan(frames(chiral, DETECTOR, TRUTH), searcher, GIVEN)
    assert [phase.space_group for phase in result.phases] == ["P 64 2 2", "P 62 2 2"]
    assert (result.phase == expected).all()
    assert any("EMsoft's polarity" in warning for warning in result.warnings) == (polarity == "emsoft")


def test_only_a_chiral_crystal_has_another_hand():
    pairs = {76: 78, 91: 95, 92: 96, 144: 145, 151: 153, 152: 154, 169: 170, 171: 172, 178: 179, 180: 181, 212: 213}
    pairs |= {second: first for first, second in pairs.items()}
    phases = [Phase.from_number("any", number) for number in range(1, 231)]
    others = {phase.space_group_number: phase.other_hand().space_group_number for phase in phases if phase.is_chiral}
    assert len(others) == 65 and others == {number: pairs.get(number, number) for number in others}
    with pytest.raises(InputError, match="no other hand"):
        phases[215].other_hand()


def test_dictionaries_of_opposite_signs_are_joined_only_if_that_cannot_matter(chiral, master, tmp_path):
    def rings(name, own, polarity):
        return build_ring_dictionary(own, tmp_path / name, grid=20, polarity=polarity)

    physical = rings("a", chiral, "physical")
    with embed([rings("b", master, "emsoft"), physical], "cpu") as searcher:
        assert searcher.description.model.polarity == "physical"
    with pytest.raises(InputError, match="same `polarity`"):
        embed([physical, rings("c", chiral, "emsoft")], "cpu")


def test_flags_that_contradict_are_refused(small_rings, tmp_path):
    out = "--out", tmp_path / "out.h5"
    build = "build", "--master", NICKEL_MASTER, "--any-detector", *out
    assert "cannot go with" in refused(*build, "--invert", "--polarity", "emsoft")
    assert "None of these phases" in refused(*build, "--both-hands")
    assert "give them to build" in refused(
        "index", NICKEL_SCAN, "--dictionary", small_rings.path, "--polarity", "emsoft", *out
    )


@pytest.mark.long
def test_calibration_and_indexing_find_the_polarity(tmp_path):
    cif = write_cif(
        tmp_path,
        (3.19, 3.19, 5.19, 90, 90, 120),
        "P 63 m c",
        "Ga 0.3333 0.6667 0 0.5; N 0.3333 0.6667 0.377 0.5",
        THERMAL,
    )
    path = cached_master(load_structure(cif), MasterSettings(side=201, energies=2, electrons=50_000, strong_beams=0.04))
    polar = load_master(path)
    np.save(tmp_path / "s.npy", frames(polar, replace(DETECTOR, shape=(60, 60)), TRUTH, 0.8))
    with open_scan(tmp_path / "s.npy") as scan:
        fit = calibrate(scan, polar)
    assert misorientation_deg(fit.orientations, TRUTH[fit.points], polar.phase.symmetry).max() < 1

    for flags, is_right in (((), True), (("--polarity", "emsoft"), False)):
        run("index", tmp_path / "s.npy", "--phase", path, "--out", tmp_path / "r.h5", "--no-pictures", *flags)
        found = load_result(tmp_path / "r.h5").orientations
        assert ((misorientation_deg(found, TRUTH, polar.phase.symmetry) < 1) == is_right).all()
        assert misorientation_deg(found, TRUTH, polar.phase.laue_symmetry).max() < 1


@pytest.mark.long
def test_real_tellurium_has_the_hand_that_its_authors_found(tmp_path):
    quick = MasterSettings(voltage_kv=15, side=241, energies=2, electrons=50_000, strong_beams=0.04)
    left = cached_master(load_structure(shared("real/tellurium/Te_P3221.cif")), quick)
    pattern = shared("real/tellurium/pattern.png")
    output = run("index", pattern, "--phase", left, "--both-hands", "--out", tmp_path / "r.h5", "--no-pictures").stdout
    result = load_result(tmp_path / "r.h5")
    assert result.phases[result.phase[0]].space_group == "P 31 2 1" and result.probability[0] > 0.95
    assert "[P 31 2 1]" in output
