"""A ring dictionary's fingerprint, and the caches' keys, follow what they are made from and not how it was rounded."""

import json
import pickle
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest

from indexsvc.crystal import Phase, Site, Structure, load_structure
from indexsvc.dictionary import build_ring_dictionary, open_dictionary
from indexsvc.dictionary.rings import build
from indexsvc.dictionary.rings.cache import cached_rings
from indexsvc.dictionary.rings.joining import join_dictionaries
from indexsvc.dictionary.store import manifest_fingerprint
from indexsvc.errors import FormatError
from indexsvc.forward import load_master
from indexsvc.forward.dynamical import MasterSettings, recipe, simulate_master, simulation
from indexsvc.forward.dynamical.cache import cache_path
from indexsvc.forward.gradients import blurred
from indexsvc.forward.io import loading, sht
from indexsvc.server import Server
from indexsvc_client import connect
from tests.forward.master_files import write_sht

QUICK = MasterSettings(side=41, energies=2, electrons=10_000, min_spacing=0.8, strong_beams=0.05)
NICKEL = load_structure("Ni")
#: A crystal that is chiral, and whose two hands have the same space group.
CHIRAL = Structure(
    Phase("FeSi", "P 21 3", (4.48, 4.48, 4.48, 90, 90, 90)),
    (Site("Fe", (0.137,) * 3, b_factor=0.4), Site("Si", (0.842,) * 3, b_factor=0.5)),
)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("INDEXSVC_CACHE", str(tmp_path / "cache"))


def round_otherwise(monkeypatch):
    """Change the last digits of the simulation and of the ring build, as another processor does."""
    for module, name in ((simulation, "_yields_on_all_cores"), (build, "axis_orientations")):
        usual = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *arguments, usual=usual: usual(*arguments) * (1 + 1e-6))


@pytest.fixture(scope="module")
def chiral_file(tmp_path_factory):
    return simulate_master(CHIRAL, tmp_path_factory.mktemp("chiral") / "master.h5", QUICK)


def fingerprint(master, grid=20, polarity="physical"):
    return cached_rings(master, grid, polarity=polarity).description.fingerprint


def test_the_same_phases_on_two_computers_are_replicas(tmp_path, monkeypatch):
    def build_on(computer):
        folder = tmp_path / computer
        nickel, chiral = (
            load_master(simulate_master(crystal, folder / f"{crystal.phase.name}.h5", QUICK))
            for crystal in (NICKEL, CHIRAL)
        )
        phases = {"Ni": nickel, "both": [nickel, nickel], "left": chiral, "right": chiral.other_hand()}
        return [build_ring_dictionary(masters, folder / name, grid=20) for name, masters in phases.items()]

    here = build_on("here")
    round_otherwise(monkeypatch)
    there = build_on("there")
    for own, other in zip(here, there, strict=True):
        assert not np.array_equal(own.arrays["master_0"], other.arrays["master_0"])
        assert own.description.fingerprint == other.description.fingerprint
    joined = [join_dictionaries(parts).description.fingerprint for parts in (here, there, here[::-1])]
    assert joined[0] == joined[1]
    assert len({*joined, *(dictionary.description.fingerprint for dictionary in here)}) == 6

    with (
        Server([here[0].path], "127.0.0.1:0") as first,
        Server([there[0].path], "127.0.0.1:0") as second,
        connect([first.address, second.address]) as client,
    ):
        for _ in range(4):
            assert client.search(here[0].patterns([5, 500])).ids[:, 0].tolist() == [5, 500]


def test_a_pattern_that_is_simulated_again_finds_its_cached_rings(chiral_file, tmp_path, monkeypatch):
    first = cached_rings(load_master(chiral_file), 20)
    round_otherwise(monkeypatch)
    again = load_master(simulate_master(CHIRAL, tmp_path / "again.h5", QUICK), by_energy=True)
    second = cached_rings(pickle.loads(pickle.dumps(again)), 20)
    assert (second.path, second.manifest) == (first.path, first.manifest)


def test_every_input_changes_the_fingerprint(chiral_file, monkeypatch):
    master = load_master(chiral_file)
    edited = load_master(chiral_file)
    edited.hemispheres[0, 3, 4] += 1
    others = [
        edited,
        edited.inverted(),
        master.inverted(),
        master.other_hand(),
        blurred(master, 2),
        replace(master, hemispheres=master.hemispheres**2),
        replace(master, voltage_kv=30),
        replace(master, polarity="physical"),
        replace(master, phase=replace(master.phase, name="Fe-Si")),
    ]
    found = [*map(fingerprint, [master, *others]), fingerprint(master, 21), fingerprint(master, polarity="emsoft")]
    monkeypatch.setattr(build, "BUILD_VERSION", build.BUILD_VERSION + 1)
    found.append(fingerprint(master))
    assert len(set(found)) == len(found)


def test_changes_that_cancel_keep_the_fingerprint(chiral_file):
    master = load_master(chiral_file)
    unchanged = master.with_polarity("physical"), master.inverted().inverted()
    assert {fingerprint(one) for one in unchanged} == {fingerprint(master)}


@pytest.mark.parametrize("dataset", ["EBSDmaster/mLPNH", "EBSDmaster/mLPSH", "MCOpenCL/accum_e", "EBSDmaster/EkeVs"])
def test_an_edited_file_has_another_fingerprint(chiral_file, tmp_path, dataset):
    copy = shutil.copyfile(chiral_file, tmp_path / "copy.h5")
    assert fingerprint(load_master(copy)) == fingerprint(load_master(chiral_file))
    with h5py.File(copy, "r+") as file:
        values = file["EMData"][dataset][...]
        values.flat[-1] += 1
        file["EMData"][dataset][...] = values
    assert fingerprint(load_master(copy)) != fingerprint(load_master(chiral_file))


def test_a_file_of_harmonics_counts_by_its_bytes(tmp_path, monkeypatch):
    coefficients = np.triu(np.random.default_rng(0).normal(size=(9, 9)))
    path = write_sht(tmp_path / "m.sht", coefficients)
    usual = load_master(path)
    monkeypatch.setattr(sht, "_CONTRAST", sht._CONTRAST * (1 + 1e-4))
    rounded = load_master(path)
    assert not np.array_equal(usual.hemispheres, rounded.hemispheres)
    other = load_master(write_sht(tmp_path / "other.sht", coefficients**2))
    monkeypatch.setattr(loading, "READERS_VERSION", loading.READERS_VERSION + 1)
    recipes = [build.ring_recipe([master], 20, "physical") for master in (usual, rounded, other, load_master(path))]
    assert recipes[0] == recipes[1] and len(set(recipes)) == 3


def test_the_masters_key_follows_the_recipe(monkeypatch):
    def changed(**site):
        return replace(CHIRAL, sites=(replace(CHIRAL.sites[0], **site), CHIRAL.sites[1]))

    usual = MasterSettings()
    same = [
        cache_path(CHIRAL, usual),
        cache_path(CHIRAL, usual.resolved(CHIRAL)),
        cache_path(changed(b_factor=0.4 + 1e-15, occupancy=1, position=(1.137, 0.137 - 1e-15, 0.137)), usual),
    ]
    assert len(set(same)) == 1

    sites = {"element": "Co"}, {"b_factor": 0.41}, {"occupancy": 0.9}, {"position": (0.1371,) * 3}
    phases = {"name": "Fe Si"}, {"lattice": (4.481, 4.481, 4.481, 90, 90, 90)}, {"space_group": "P 2 3"}
    crystals = [changed(**site) for site in sites] + [replace(CHIRAL, phase=replace(CHIRAL.phase, **p)) for p in phases]
    settings = {"voltage_kv": 20.000001, "sample_tilt_deg": 69, "side": 401, "min_spacing": 0.6, "strong_beams": 0.02}
    settings |= {"energies": 5, "electrons": 2_000_001}
    assert settings.keys() == vars(usual).keys()
    paths = [same[0], *(cache_path(crystal, usual) for crystal in crystals)]
    paths += [cache_path(CHIRAL, replace(usual, **{name: value})) for name, value in settings.items()]
    monkeypatch.setattr(recipe, "MODEL_VERSION", recipe.MODEL_VERSION + 1)
    paths.append(cache_path(CHIRAL, usual))
    assert len(set(paths)) == len(paths)


def test_the_manifests_own_checksum_covers_the_recipe_and_serves_without_one(small_rings, tmp_path):
    folder = shutil.copytree(small_rings.path, tmp_path / "copy")
    (folder / "manifest.json").write_text(json.dumps(dict(small_rings.manifest) | {"recipe": "0" * 32}))
    with pytest.raises(FormatError, match="changed after it was written"):
        open_dictionary(folder)

    earlier = {key: value for key, value in small_rings.manifest.items() if key != "recipe"}
    earlier["fingerprint"] = manifest_fingerprint(earlier)
    (folder / "manifest.json").write_text(json.dumps(earlier))
    assert open_dictionary(folder).description.fingerprint == earlier["fingerprint"]
