import json
import re
import shutil

import h5py
import numpy as np
import pytest

from indexsvc.crystal import load_structure, read_cif
from indexsvc.dictionary import open_dictionary
from indexsvc.forward import Detector, ForwardModel, MasterPattern, load_master, simulate_patterns
from indexsvc.forward.dynamical import MasterSettings, cached_master
from indexsvc.forward.gradients import blurred
from indexsvc.forward.projection import sample_hemispheres
from indexsvc_client import load_result
from tests.crystals import GALLIUM_ARSENIDE, THERMAL, write_cif
from tests.helpers import refused, run
from tests.oracles import (
    NICKEL_MASTER,
    NICKEL_SCAN,
    ROOT,
    correlations,
    orix_error_deg,
    random_orientations,
    shared,
    stored_nickel_euler,
    unit_rows,
)

QUICK = "--electrons", 20_000
GEOMETRY = "--shape", "16x16", "--pc", "0.5,0.3,0.6", "--pc-convention", "bruker", "--grid", 8
DIRECTIONS = unit_rows(np.random.default_rng(0).normal(size=(5000, 3)))


def simulate(crystal, out, side=241, kv=20, energies=6, strong=0.02):
    settings = "--side", side, "--kv", kv, "--energies", energies, "--strong-beams", strong
    run("master", crystal, "--out", out, *settings, *QUICK)
    return load_master(out)


def smoothed(master):
    return sample_hemispheres(blurred(master, 0.5).hemispheres, np.stack([DIRECTIONS, -DIRECTIONS]))


def test_nickel_is_emsofts(own_nickel, master):
    ours, theirs = (sample_hemispheres(m.hemispheres, DIRECTIONS) for m in (load_master(own_nickel), master))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.9
    summary = json.loads(run("info", own_nickel, "--json").stdout)
    assert (summary["kind"], summary["voltage_kv"], summary["sample_tilt_deg"]) == ("master", 20, 70)


@pytest.mark.long
def test_real_patterns_index_as_well_as_with_emsofts(own_nickel, nickel, tmp_path):
    run("build", "--master", own_nickel, "--like", NICKEL_SCAN, "--out", tmp_path / "own", "--grid", 56)
    scores = []
    for dictionary in (tmp_path / "own", nickel):
        run("index", NICKEL_SCAN, "--dictionary", dictionary, "--out", tmp_path / "r.h5", "--no-pictures", "--audit", 0)
        result = load_result(tmp_path / "r.h5")
        assert orix_error_deg(result.euler_rad, stored_nickel_euler()).max() < 1.5
        scores.append(result.score)
    assert (scores[0] / scores[1]).min() > 0.95
    shutil.rmtree(tmp_path / "own")


@pytest.mark.long
def test_the_documented_commands_of_the_papers_procedure(scratch, monkeypatch):
    """They run to the letter, on kikuchipy's real nickel patterns."""
    monkeypatch.chdir(scratch)
    page = (ROOT / "docs/masters.md").read_text(encoding="utf-8").replace("\\\n", "")
    build, index = (line.split() for line in re.findall(r"^    indexsvc (.* paper.*)", page, re.MULTILINE))
    names = {"scan.h5oina": NICKEL_SCAN}
    run(*(names.get(word, word) for word in build))
    run(*(names.get(word, word) for word in index))
    result = load_result("paper.h5")
    assert result.run_record.settings.paper and result.run_record.settings.estimator == "plain"
    assert orix_error_deg(result.euler_rad, stored_nickel_euler()).max() < 1.5


@pytest.mark.long
def test_the_papers_procedure_indexes_real_patterns_once_the_black_level_is_fitted(own_nickel, tmp_path):
    build = "build", "--master", own_nickel, "--like", NICKEL_SCAN, "--mask", "circle", "--out", tmp_path / "d"
    assert "Fitted a black level" in run(*build, "--grid", 56, "--mc-background", "--black-level", "fit").stderr
    paper = "--background", "none", "--highpass", 0, "--search", "exact", "--min-significance", 0
    run("index", NICKEL_SCAN, "--dictionary", tmp_path / "d", *paper, "--out", tmp_path / "r.h5", "--no-pictures")
    assert orix_error_deg(load_result(tmp_path / "r.h5").euler_rad, stored_nickel_euler()).max() < 1.5
    shutil.rmtree(tmp_path / "d")
    assert "needs --mc-background" in refused(*build, "--black-level", "fit")
    assert "Add --mc-background" in refused(*build, "--black-level", 0.3)
    assert "a number or fit" in refused(*build, "--black-level", "auto")


@pytest.mark.parametrize(
    ("crystal", "name"), [("ferrite", "ferrite"), ("Si", "silicon"), ("alpha-Ti", "titanium-alpha")]
)
@pytest.mark.long
def test_built_in_phases_are_the_librarys(tmp_path, crystal, name):
    theirs = load_master(shared(f"masters/{name}.sht"))
    assert correlations(smoothed(simulate(crystal, tmp_path / "m.h5")), smoothed(theirs)).min() > 0.9


@pytest.mark.long
def test_gallium_arsenide_has_the_librarys_polarity(tmp_path):
    theirs = smoothed(load_master(shared("masters/gallium-arsenide.sht")))
    ours = smoothed(simulate(write_cif(tmp_path, *GALLIUM_ARSENIDE), tmp_path / "m.h5"))
    assert correlations(ours, theirs).min() > 0.85  # on this coarse grid
    assert np.corrcoef(ours[0] - ours[1], theirs[0] - theirs[1])[0, 1] > 0.6


@pytest.fixture(scope="module")
def polar(tmp_path_factory):
    """One crystal with no inversion centre, in the standard setting and with its axes permuted."""
    folder = tmp_path_factory.mktemp("polar")
    standard = write_cif(folder, (3, 3.5, 4), "P m m 2", "Ga 0 0 0 0.5; N 0.5 0.5 0.3 0.5", THERMAL, name="standard")
    permuted = write_cif(folder, (4, 3, 3.5), "P 2 m m", "Ga 0 0 0 0.5; N 0.3 0.5 0.5 0.5", THERMAL, name="permuted")
    return (
        folder,
        simulate(standard, folder / "standard.h5", 161, 6, 3, 0.04),
        simulate(permuted, folder / "permuted.h5", 161, 6, 3, 0.04),
    )


@pytest.mark.long
def test_another_setting_keeps_its_axes(polar):
    _, standard, permuted = polar
    assert (permuted.phase.name, permuted.phase.space_group) == ("permuted", "P 2 m m")
    first = sample_hemispheres(blurred(standard, 2).hemispheres, np.stack([DIRECTIONS, -DIRECTIONS]))
    second = sample_hemispheres(blurred(permuted, 2).hemispheres, DIRECTIONS[:, [2, 0, 1]])
    same, opposite = (np.corrcoef(side, second)[0, 1] for side in first)
    assert same > 0.95 and same > opposite + 0.02


def test_kikuchipy_opens_it(polar):
    import kikuchipy
    from orix.quaternion import Rotation

    path = polar[0] / "standard.h5"
    lambert = kikuchipy.load(path, projection="lambert", hemisphere="both")
    assert lambert.data.shape == (2, 3, 161, 161) and list(lambert.axes_manager["energy"].axis) == [3, 4.5, 6]
    phase = lambert.phase
    assert (phase.name, phase.space_group.number, phase.structure.lattice.c) == ("standard", 25, pytest.approx(0.4))
    assert [(atom.element, atom.Bisoequiv) for atom in phase.structure] == [
        (31, pytest.approx(0.5)),
        (7, pytest.approx(0.5)),
    ]

    master, orientations = load_master(path, by_energy=True), random_orientations(4)
    top = MasterPattern(master.phase, master.energies.hemispheres[-1])
    detector = kikuchipy.detectors.EBSDDetector((20, 24), pc=(0.4, 0.3, 0.6))
    theirs = lambert.get_patterns(Rotation(orientations), detector, energy=6, compute=True, show_progressbar=False)
    assert (
        correlations(
            simulate_patterns(top, Detector((20, 24), (0.4, 0.3, 0.6)), orientations, ForwardModel(invert=False)),
            theirs.data,
        ).min()
        > 0.999
    )

    # kikuchipy shows the stereographic projection with y upward.
    stereographic = kikuchipy.load(path, hemisphere="both", energy=6).data[:, ::-1]
    for (row, col), (x, y, z) in {(80, 120): (0.8, 0, 0.6), (40, 80): (0, -0.8, 0.6)}.items():
        expected = sample_hemispheres(top.hemispheres, np.array([[x, y, z], [x, y, -z]]))
        np.testing.assert_allclose(stereographic[:, row, col], expected, rtol=1e-3)


@pytest.mark.parametrize("kind", [GEOMETRY, ("--any-detector", "--grid", 20)])
@pytest.mark.parametrize(
    ("flags", "sign"), [((), -1), (("--invert",), -1), (("--polarity", "physical"), -1), (("--polarity", "emsoft"), 1)]
)
def test_a_dictionary_has_the_physical_sign_and_its_master_file_has_emsofts(polar, tmp_path, kind, flags, sign):
    built = run("build", "--master", polar[0] / "standard.h5", *kind, *flags, "--out", tmp_path / "d")
    assert ("has EMsoft's polarity" in built.stderr) == (sign == 1)
    assert re.search(r"Polarity +" + ("EMsoft's" if sign == 1 else "physical"), run("info", tmp_path / "d").stdout)
    stored = open_dictionary(tmp_path / "d").master(0).hemispheres
    np.testing.assert_allclose(
        sample_hemispheres(stored, DIRECTIONS), sample_hemispheres(polar[1].hemispheres, sign * DIRECTIONS), atol=1e-3
    )


def test_build_simulates_once_and_mends_a_damaged_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("INDEXSVC_CACHE", str(tmp_path))
    quick = {"side": 61, "energies": 2, "electrons": 20_000}
    monkeypatch.setattr("indexsvc_cli.common.masters.MasterSettings", lambda **given: MasterSettings(**quick, **given))
    command = "build", "--master", "Ni", "--like", NICKEL_SCAN, "--grid", 8, "--out", tmp_path / "d"
    first, second = run(*command), run(*command, "--mc-background")
    assert "patterns.h5: 20 kV" in first.stderr and "will take" in first.stderr and "will take" not in second.stderr
    assert "Monte Carlo background" in second.stdout
    (cached,) = (tmp_path / "masters").iterdir()
    with h5py.File(cached) as file:
        place = file["EMData/EBSDmaster/mLPNH"].id.get_chunk_info(0).byte_offset
    with cached.open("r+b") as file:
        file.seek(place + 100)
        file.write(b"rot")
    third = run(*command)
    assert "will take" in third.stderr and third.stdout.splitlines()[:-1] == first.stdout.splitlines()[:-1]
    assert "is for 15 kV" in run(*command, "--kv", 15).stderr and len(list(cached.parent.iterdir())) == 2


def test_the_cache_tells_structures_apart(tmp_path, monkeypatch):
    monkeypatch.setenv("INDEXSVC_CACHE", str(tmp_path))
    settings = MasterSettings(side=21, energies=2, electrons=10_000)
    crystals = (read_cif(write_cif(tmp_path, (3.5,) * 3, "F m -3 m", f"Ni 0 0 0 {b}", THERMAL)) for b in (1, 2, 1))
    first, second, third = (cached_master(crystal, settings) for crystal in crystals)
    assert first == third != second


def test_a_large_cell_gets_an_estimate_before_any_work(tmp_path):
    out = "--out", tmp_path / "m.h5"
    large = write_cif(tmp_path, (9, 10, 11, 80, 85, 95), "P 1", "Si 0 0 0; O 0.1 0.1 0.1; O2 0.5 0.2 0.7")
    assert "will take about" in run("master", large, "--estimate").stderr
    message = refused("master", large, *out, "--side", 2001, "--time-limit", 0.1)
    assert "would take about" in message and "--time-limit" in message
    huge = write_cif(tmp_path, (80, 90, 100), "P 1", "C 0 0 0")
    assert re.search("would take about .* The limits are 300,000 reflections", refused("master", huge, *out))
    assert [path.name for path in tmp_path.iterdir()] == ["crystal.cif"]


def test_a_coarse_pattern_is_warned_of_and_still_opens(tmp_path):
    made = run("master", "Al", "--side", 51, "--energies", 3, "--out", tmp_path / "al.h5", *QUICK)
    assert "wider than the edges" in made.stderr and load_master(tmp_path / "al.h5").phase.name == "Al"


def test_heavy_crystals_get_more_beams():
    spacings = {name: MasterSettings().resolved(load_structure(name)).min_spacing for name in ("Zr", "W")}
    assert spacings == {"Zr": 0.5, "W": 0.35}
    assert MasterSettings(min_spacing=0.6).resolved(load_structure("W")).min_spacing == 0.6


def test_build_refuses_before_it_simulates(tmp_path):
    (tmp_path / "file").touch()
    silicon, out = write_cif(tmp_path, (5.431,) * 3, "F d -3 m", "Si 0 0 0"), ("--out", tmp_path / "d")
    for arguments, message in [
        (("--master", "Zr", "--out", tmp_path / "file/d"), "is not a folder"),
        (("--master", "Zr", "--master", "zirconium", *out), "given twice"),
        (("--master", silicon, *out), "belongs to indexsvc master"),
    ]:
        printed = refused("build", *arguments, *GEOMETRY)
        assert message in printed and "Timing" not in printed


def test_refusals(tmp_path):
    out = tmp_path / "m.h5"
    for arguments, message in [
        (("Unobtainium", "--out", out), "no built-in phase"),
        (("Ni",), "Give --out"),
        (("Ni", "--out", tmp_path / "m.sht"), "must be a .h5"),
        (("Ni", "--out", out, "--kv", 20_000), "5 to 40 kV"),
        (("Ni", "--out", out, "--kv", "nan"), "5 to 40 kV"),
        (("Ni", "--out", out, "--side", 100), "odd"),
        (("Ni", "--out", out, "--b-factor", 1), "for a CIF file"),
        (("Ni", "--out", out, "--min-spacing", 1.5), "too few planes over 1.5 Å apart. Lower --min-spacing."),
        ((NICKEL_MASTER, "--out", out), "master pattern already"),
    ]:
        assert message in refused("master", *arguments)
    shutil.copyfile(NICKEL_MASTER, out)
    assert "left as it is" in refused("master", "Ni", "--out", out) and out.read_bytes() == NICKEL_MASTER.read_bytes()
    (tmp_path / "other.png").write_bytes(b"a photograph")
    assert "left as it is" in refused("master", "Ni", "--out", tmp_path / "other.h5")
    assert "own voltage" in refused("build", "--master", out, "--kv", 30, *GEOMETRY, "--out", tmp_path / "d")
    assert "no built-in phase" in refused("build", "--master", "Nickle", *GEOMETRY, "--out", tmp_path / "d")
