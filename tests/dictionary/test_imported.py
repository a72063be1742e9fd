import h5py
import numpy as np
import pytest

from indexsvc.crystal import Phase, euler_from_quaternions
from indexsvc.crystal.rotations import conjugate
from indexsvc.dictionary import import_dictionary, import_emsoft_dictionary
from indexsvc.errors import InputError
from indexsvc.forward import Detector, circular_mask
from indexsvc_client import embed
from tests.helpers import refused, run
from tests.oracles import NICKEL_MASTER, BruteForce, kikuchipy_patterns, random_orientations

NICKEL = Phase("Ni", "Fm-3m")
ORIENTATIONS = random_orientations(300)
EMSOFT_PC = (30.0, 50.0, 7000.0)
DETECTOR = Detector.from_convention((30, 41), EMSOFT_PC, "emsoft", pixel_um=50, binning=8, camera_tilt_deg=6)


@pytest.fixture(scope="module")
def patterns():
    geometry = {"shape": (30, 41), "pc": EMSOFT_PC, "convention": "emsoft", "px_size": 50, "binning": 8, "tilt": 6}
    return kikuchipy_patterns(NICKEL_MASTER, ORIENTATIONS, **geometry)


def test_arrays_with_a_background_search_like_brute_force(patterns, tmp_path):
    shaded = patterns * np.linspace(0.2, 1, 41, dtype=np.float32)
    euler_rad = euler_from_quaternions(ORIENTATIONS)
    dictionary = import_dictionary(shaded, euler_rad, NICKEL, tmp_path / "d", detector=DETECTOR)
    np.testing.assert_allclose(np.abs(np.sum(dictionary.orientations * ORIENTATIONS, axis=1)), 1)
    expected = BruteForce(shaded, dictionary.description.mask).scores(shaded[:9])
    np.testing.assert_array_equal(embed(dictionary).search(shaded[:9], 5, "exact").ids, np.argsort(-expected)[:, :5])


def test_patterns_centred_on_zero_keep_their_bands(patterns, tmp_path):
    centred = patterns - patterns.mean(axis=(1, 2), keepdims=True)
    hits = embed(import_dictionary(centred, ORIENTATIONS, NICKEL, tmp_path / "d")).search(patterns[:9], 1)
    assert hits.ids[:, 0].tolist() == list(range(9)) and hits.scores.min() > 0.97


def test_mistakes_that_would_give_wrong_orientations_are_refused(patterns, tmp_path):
    spoiled = patterns.copy()
    spoiled[7, 3, 3] = np.nan
    for images, orientations, cause in (
        (patterns[:, ::-1], ORIENTATIONS, "do not fit"),
        (patterns, conjugate(ORIENTATIONS), "do not fit"),
        (patterns, np.degrees(euler_from_quaternions(ORIENTATIONS)), "radians"),
        (patterns, ORIENTATIONS[1:], "300 patterns"),
        (patterns, 2 * ORIENTATIONS, "not unit"),
        (spoiled, ORIENTATIONS, "Pattern 7 "),
    ):
        with pytest.raises(InputError, match=cause):
            import_dictionary(images, orientations, NICKEL, tmp_path / "d", detector=DETECTOR)
    assert not list(tmp_path.iterdir())


def write_emsoft(path, patterns, angles, xpc):
    with h5py.File(path, "w") as file, h5py.File(NICKEL_MASTER) as master:
        master.copy("CrystalData", file)
        file["EMData/EBSD/EBSDPatterns"] = patterns
        file["EMData/EBSD/Eulerangles"] = angles
        settings = {
            "numsx": 328,
            "numsy": 240,
            "binning": 8,
            "xpc": xpc,
            "ypc": 50,
            "L": 7000,
            "delta": 50,
            "thetac": 6,
        }
        for name, value in settings.items():
            file[f"NMLparameters/EBSDNameList/{name}"] = [value]
    return path


@pytest.mark.parametrize("variant", ["images", "other xpc sign", "upside down", "flat and masked"])
@pytest.mark.long
def test_emsoft_output(patterns, tmp_path, variant):
    stored = patterns[:, ::-1] if variant == "upside down" else patterns
    mask = np.ones((30, 41), bool)
    if variant == "flat and masked":
        mask = circular_mask((30, 41))
        stored = np.pad((patterns * mask).reshape(300, -1), ((0, 0), (0, 2)))
    xpc = -30 if variant == "other xpc sign" else 30
    path = write_emsoft(tmp_path / "em.h5", stored, euler_from_quaternions(ORIENTATIONS), xpc)
    dictionary = import_emsoft_dictionary(path, tmp_path / "d")
    assert dictionary.description.detector == DETECTOR
    assert dictionary.description.phases[0].space_group_number == 225
    np.testing.assert_allclose(dictionary.raw(slice(None)), BruteForce(patterns, mask).raw, atol=4e-6)


def test_import_on_the_command_line(patterns, tmp_path):
    np.save(tmp_path / "p.npy", patterns)
    np.save(tmp_path / "o.npy", np.degrees(euler_from_quaternions(ORIENTATIONS)))
    command = "build", "--import", tmp_path / "p.npy", "--orientations", tmp_path / "o.npy", "--out", tmp_path / "d"
    assert "--space-group" in refused(*command)
    assert "radians" in refused(*command, "--point-group", "m-3m")
    assert "300 (imported" in run(*command, "--space-group", 225, "--degrees").stdout
    path = write_emsoft(tmp_path / "em.h5", patterns, euler_from_quaternions(ORIENTATIONS[::-1]), 30)
    assert "cannot be shown to fit" in refused("build", "--import", path, "--out", tmp_path / "e")
