"""The ring dictionary: what its entries are, how evenly they lie, and how it is stored."""

import json
import pickle
import shutil

import numpy as np
import pytest
from orix.quaternion import Rotation
from orix.quaternion import symmetry as orix_symmetry
from orix.vector import Vector3d

from indexsvc.crystal import Phase, misorientation_deg
from indexsvc.dictionary import build_ring_dictionary, open_dictionary
from indexsvc.dictionary.rings.cache import cached_rings
from indexsvc.dictionary.rings.joining import join_dictionaries
from indexsvc.dictionary.rings.sector import sector_directions
from indexsvc.dictionary.rings.spectra import Spectra
from indexsvc.errors import FormatError, InputError
from indexsvc.forward import MasterPattern
from indexsvc.forward.cap import Cap
from indexsvc.forward.lambert import sphere_directions
from tests.helpers import refused, run
from tests.oracles import NICKEL_MASTER, correlations, unit_rows

#: A space group of each proper point group, and orix's name for that group.
PROPER_GROUPS = {
    1: "C1",
    3: "C2y",
    16: "D2",
    75: "C4",
    89: "D4",
    143: "C3",
    150: "D3",
    168: "C6",
    177: "D6",
    195: "T",
    207: "O",
}


def smooth(directions):
    """A function on the sphere that has no symmetry, and no detail that a cap could miss."""
    x, y, z = np.moveaxis(directions, -1, 0)
    return 3 + np.sin(5 * x + 1) * np.cos(4 * y) + np.sin(6 * z + 2 * x * y)


@pytest.fixture(scope="module")
def triclinic(store):
    master = MasterPattern(Phase.from_number("smooth", 1), smooth(sphere_directions(151)).reshape(2, 151, 151), 15)
    return build_ring_dictionary(master, store / "smooth", grid=24)


@pytest.mark.parametrize(("number", "name"), PROPER_GROUPS.items())
def test_the_directions_and_their_copies_cover_the_sphere_evenly(number, name):
    directions = sector_directions(Phase.from_number("", number).symmetry, 6)
    copies = getattr(orix_symmetry, name).outer(Vector3d(directions)).data.reshape(-1, 3)
    assert len(copies) == pytest.approx(4 * np.pi / np.radians(6) ** 2, rel=0.04)
    anywhere = unit_rows(np.random.default_rng(0).normal(size=(3000, 3)))
    assert np.degrees(np.arccos((anywhere @ copies.T).max(axis=1))).max() < 0.85 * 6
    assert np.degrees(np.arccos(np.sort(copies @ copies.T, axis=1)[:, -2])).min() > 0.6 * 6


@pytest.mark.parametrize("cap", [Cap(28, 8), Cap(50, 22)])
def test_a_spectrum_is_the_rings_fourier_transform(cap):
    layout = Spectra(cap)
    values = np.random.default_rng(0).normal(size=(3, cap.size))
    spectra = layout.of(values)
    np.testing.assert_allclose(layout.values(spectra), values, atol=1e-5)
    np.testing.assert_allclose(spectra @ spectra.T, values @ values.T, rtol=1e-5, atol=1e-3)
    expected = np.sqrt(2) * np.fft.rfft(values[:, cap.starts[-2] :], norm="ortho")[:, 1:16]
    last_ring = spectra.reshape(3, -1, 2, 16)[:, cap.rings - 1, :, 1:]
    np.testing.assert_allclose(last_ring[:, 0] - 1j * last_ring[:, 1], expected, atol=1e-5)


def test_an_entry_is_the_master_pattern_along_its_rotated_cap(triclinic):
    ids = np.random.default_rng(0).integers(triclinic.description.entries, size=50)
    in_crystal = Rotation(triclinic.orientations[ids]).outer(Vector3d(triclinic.description.cap.directions()))
    assert correlations(triclinic.patterns(ids), smooth(-in_crystal.data)).min() > 0.9995  # the physical polarity
    np.testing.assert_allclose(np.linalg.norm(triclinic.raw(ids), axis=1), 1, atol=5e-5)


def test_a_link_leads_to_a_near_orientation_across_the_sectors_edges_too(small_rings):
    angles = small_rings.angles
    own = angles * np.arange(len(small_rings.arrays["links"]))[:, None] + 5
    linked = angles * small_rings.arrays["links"] + (5 + small_rings.arrays["link_turns"]) % angles
    table = small_rings.orientations
    apart_deg = misorientation_deg(table[own], table[linked], small_rings.description.phases[0].symmetry)
    assert apart_deg.max() < 2 * small_rings.description.spacing_deg


def test_what_is_projected_out_is_the_first_principal_component(small_rings):
    raw = small_rings.raw(slice(None)).astype(float)
    first = np.linalg.eigh(raw.T @ raw)[1][:, -1]
    assert np.abs(small_rings.compensated(slice(None)) @ first).max() < 0.005
    np.testing.assert_allclose(small_rings.description.mean_pattern[0], raw.mean(axis=0), rtol=0.02)


def test_it_is_stored_whole_with_a_version_and_a_fingerprint(master, small_rings, small, tmp_path):
    assert (small_rings.manifest["format_version"], small.manifest["format_version"]) == (2, 1)
    again = build_ring_dictionary(master, tmp_path / "again", grid=24)
    assert again.description.fingerprint == small_rings.description.fingerprint
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(again)).patterns([7]), small_rings.patterns([7]))

    with (tmp_path / "again/spectra.npy").open("r+b") as file:
        file.seek(5000)
        file.write(bytes(1000))
    with pytest.raises(FormatError, match="damaged"):
        open_dictionary(tmp_path / "again")


def test_the_cache_has_one_for_each_master_and_mends_itself(master, tmp_path, monkeypatch):
    monkeypatch.setenv("INDEXSVC_CACHE", str(tmp_path))
    first = cached_rings(master, 20)
    written = (first.path / "manifest.json").stat().st_mtime_ns
    assert cached_rings(master, 20).path == first.path and (first.path / "manifest.json").stat().st_mtime_ns == written
    assert cached_rings(MasterPattern(master.phase, master.hemispheres, 30), 20).path != first.path
    (first.path / "manifest.json").write_text("{")
    assert cached_rings(master, 20).description.fingerprint == first.description.fingerprint


def test_joined_dictionaries_keep_their_entries(small_rings, triclinic):
    joined = join_dictionaries([triclinic, small_rings])
    first = triclinic.description.entries
    assert joined.description.phase_entries == (first, small_rings.description.entries)
    np.testing.assert_array_equal(joined.patterns([first + 99]), small_rings.patterns([99]))
    np.testing.assert_array_equal(joined.orientations[first:], small_rings.orientations)
    assert [joined.master(phase).voltage_kv for phase in (0, 1)] == [15, 20]


def test_what_cannot_be_joined(small_rings, small, nickel_rings):
    for other, cause in ((small, "one detector"), (nickel_rings, "differ in grid"), (small_rings, "twice")):
        with pytest.raises(InputError, match=cause):
            join_dictionaries([small_rings, other])


def test_the_command_builds_one_and_takes_no_geometry(tmp_path):
    command = "build", "--master", NICKEL_MASTER, "--any-detector", "--out", tmp_path / "d"
    assert "any" in run(*command, "--grid", 20).stdout
    assert json.loads(run("info", tmp_path / "d", "--json").stdout)["cap"] == {"bandwidth": 24, "rings": 8}
    assert "finds its geometry" in refused(*command, "--shape", "60x60")
    assert "between 20 and 200" in refused(*command, "--grid", 8)
    shutil.rmtree(tmp_path / "d")
