"""Other phases, from the public library, on patterns that EMsoft and kikuchipy made."""

import numpy as np
import pytest
from orix.quaternion import Rotation, symmetry

from indexsvc.crystal import euler_from_quaternions
from indexsvc.dictionary import build_dictionary
from indexsvc.forward import Detector, load_master
from indexsvc_client import Settings, embed, index_scan, load_result
from indexsvc_client.simulation import with_noise
from tests.helpers import run
from tests.iron_images import iron_images, published_iron_euler
from tests.oracles import kikuchipy_projection, orix_error_deg, random_orientations, shared


@pytest.mark.long
def test_emsofts_iron_images(scratch):
    folder = shared("iron-emsoft")
    truth = published_iron_euler(folder)
    geometry = "--pc", "0.5,0.3333,0.625", "--pc-convention", "bruker", "--camera-tilt", 5, "--shape", "40x40"
    run("build", "--master", shared("masters/ferrite.sht"), *geometry, "--grid", 70, "--out", scratch / "d")
    for size in ("4x4", "8x8"):
        images = iron_images(folder, f"{size}_nonoise")
        run("index", images, "--dictionary", scratch / "d", "--out", scratch / "r.h5", "--no-pictures")
        result = load_result(scratch / "r.h5")  # Two of the small images are not published.
        assert len(result) >= 8 and orix_error_deg(result.euler_rad, truth[result.col]).max() < 1


@pytest.mark.parametrize(
    ("name", "group"), [("titanium-alpha", "D6"), ("quartz", "D3"), ("forsterite", "D2"), ("gallium-arsenide", "T")]
)
@pytest.mark.long
def test_kikuchipys_projections_of_lower_symmetries(scratch, name, group):
    master = load_master(shared(f"masters/{name}.sht"))
    detector = Detector((24, 24), (0.45, 0.3, 0.7))
    dictionary = build_dictionary(master, detector, scratch / "d", grid=56)
    # Patterns on the grid, given as one of their equivalents, need no fine dictionary to be told from their variants.
    truth = dictionary.orientations[np.random.default_rng(0).integers(dictionary.description.entries, size=40)]
    truth = (getattr(symmetry, group)[np.arange(40) % len(master.phase.symmetry)] * Rotation(truth)).data
    result = index_scan(kikuchipy_projection(master, detector, truth), embed(dictionary))
    assert orix_error_deg(result.euler_rad, euler_from_quaternions(truth), group).max() < 1
    if name == "quartz":  # Its Dauphiné twins look alike, and between entries the dictionary alone confuses them.
        truth = random_orientations(100)
        patterns = kikuchipy_projection(master, detector, truth)
        assert any("pseudosymmetric" in warning for warning in index_scan(patterns, embed(dictionary)).warnings)
        refined = index_scan(patterns, embed(dictionary), Settings(refine=True, min_significance=0))
        assert np.mean(orix_error_deg(refined.euler_rad, euler_from_quaternions(truth), group) < 1) > 0.9


@pytest.mark.long
def test_ferrite_and_austenite_in_one_search(scratch):
    masters = [load_master(shared(f"masters/{name}.sht")) for name in ("ferrite", "austenite")]
    detector = Detector((40, 40), (0.5, 0.3, 0.6))
    dictionary = build_dictionary(masters, detector, scratch / "d", grid=70)
    clean = np.stack([kikuchipy_projection(m, detector, random_orientations(150, n)) for n, m in enumerate(masters)])
    np.save(
        scratch / "s.npy", with_noise(clean.reshape(-1, 40, 40), 0.5, np.random.default_rng(0)).reshape(clean.shape)
    )
    report = run("index", scratch / "s.npy", "--dictionary", dictionary.path, "--out", scratch / "r.h5").stdout
    result = load_result(scratch / "r.h5")
    assert np.mean(result.phase == result.row) >= 0.99
    assert "alpha-iron" in report and (scratch / "r_phases.png").exists()
