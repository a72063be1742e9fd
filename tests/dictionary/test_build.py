import json
import shutil

import numpy as np
import pytest

from indexsvc.crystal import Phase, misorientation_deg
from indexsvc.dictionary import build_dictionary, open_dictionary
from indexsvc.errors import FormatError, InputError, StorageError
from indexsvc.forward import Detector, MasterPattern, simulate_patterns
from indexsvc_client import embed
from tests.oracles import NICKEL_MASTER, BruteForce, kikuchipy_patterns

TINY = Detector((10, 12), (0.5, 0.3, 0.6))


def test_both_dictionaries_match_kikuchipy_and_a_singular_value_decomposition(small):
    detector = small.description.detector
    mask = small.description.mask
    patterns = kikuchipy_patterns(
        NICKEL_MASTER, np.array(small.orientations), shape=detector.shape, pc=detector.pc, tilt=4
    )
    truth = BruteForce(patterns, mask)
    np.testing.assert_allclose(small.raw(slice(None)), truth.raw, atol=2e-5)
    np.testing.assert_allclose(small.compensated(slice(None)), truth.project(truth.raw), atol=1e-4)
    np.testing.assert_allclose(small.description.mean_pattern[mask], truth.raw.mean(axis=0), atol=1e-6)


def test_links_are_the_nearest_orientations_across_zone_faces_too(small):
    symmetry = small.description.phases[0].symmetry
    rows = np.arange(0, small.description.entries, 41)
    angles = misorientation_deg(small.orientations[rows, None], small.orientations[None], symmetry)
    linked = np.take_along_axis(angles, small.arrays["links"][rows], axis=1)
    np.testing.assert_allclose(linked, np.sort(angles, axis=1)[:, 1:15], atol=1e-4)
    direct = np.abs(np.einsum("ni,nli->nl", small.orientations[rows], small.orientations[small.arrays["links"][rows]]))
    assert (direct < 0.95).any()


def test_ids_carry_their_phase(master, tmp_path):
    other = MasterPattern(Phase("other", "P23"), master.hemispheres.max() - master.hemispheres)
    dictionary = build_dictionary([master, other], TINY, tmp_path / "two", grid=10)
    first, second = dictionary.description.phase_entries
    assert second > 1.7 * first
    ids = np.array([5, first + 100])
    patterns = np.concatenate(
        [simulate_patterns(m, TINY, dictionary.orientations[[i]]) for m, i in zip((master, other), ids, strict=True)]
    )
    assert dictionary.description.phase_of(embed(dictionary).search(patterns, 1).ids[:, 0]).tolist() == [0, 1]
    assert dictionary.description.phase_of(np.array([-1, first - 1, first])).tolist() == [-1, 0, 1]
    assert (dictionary.arrays["links"][first:] >= first).all()


def test_fingerprint_follows_the_content(master, tmp_path):
    moved = Detector(TINY.shape, (0.5, 0.3, 0.601))
    first = build_dictionary(master, TINY, tmp_path / "first", grid=8)
    again = build_dictionary(master, TINY, tmp_path / "again", grid=8)
    other = build_dictionary(master, moved, tmp_path / "other", grid=8)
    assert first.description.fingerprint == again.description.fingerprint != other.description.fingerprint


def test_an_interrupted_build_leaves_the_old_dictionary_and_no_litter(master, tmp_path):
    old = build_dictionary(master, TINY, tmp_path / "d", grid=6)

    def interrupt(stage, done, total):
        if stage == "Saving":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        build_dictionary(master, TINY, tmp_path / "d", grid=8, progress=interrupt)
    assert [path.name for path in tmp_path.iterdir()] == ["d"]
    assert open_dictionary(tmp_path / "d").description.fingerprint == old.description.fingerprint
    assert build_dictionary(master, TINY, tmp_path / "d", grid=8).description.grid == 8
    old.verify()  # It stays readable for whoever had it open.


def test_other_peoples_files_are_never_replaced(master, tmp_path):
    build_dictionary(master, TINY, tmp_path / "d", grid=4)
    (tmp_path / "d/notes.txt").write_text("mine")
    for out, cause in ((tmp_path, "not a dictionary"), (tmp_path / "d", "would delete notes.txt")):
        with pytest.raises(InputError, match=cause):
            build_dictionary(master, TINY, out, grid=4)
    assert (tmp_path / "d/notes.txt").read_text() == "mine"


def test_limits_are_checked_before_any_work(master, tmp_path, monkeypatch):
    for shape, grid, cause in (
        ((4, 4), 10, "64 to"),
        ((480, 480), 10, "65,536"),
        ((9000, 9000), 10, "too large"),
        ((60, 60), 400, "limit is"),
    ):
        with pytest.raises(InputError, match=cause):
            build_dictionary(master, Detector(shape, TINY.pc), tmp_path / "d", grid=grid)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: type("Usage", (), {"free": 10**9}))
    with pytest.raises(StorageError, match=r"only 1\.0 GB is free"):
        build_dictionary(master, Detector((60, 80), TINY.pc), tmp_path / "d")


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[-9] ^= 1
    path.write_bytes(content)


def edit(**changes):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("entry_codes.npy", truncate, "entry_codes.npy is truncated"),
        ("entry_codes.npy", flip_a_bit, "checksum"),
        ("links.npy", flip_a_bit, "checksum"),
        ("links.npy", lambda path: path.unlink(), "links.npy: no such file"),
        ("manifest.json", truncate, "truncated or damaged"),
        ("manifest.json", edit(format_version=99), "Upgrade"),
        ("manifest.json", edit(grid=21), "was changed"),
    ],
)
def test_damage_is_named(small, tmp_path, name, damage, cause):
    copy = shutil.copytree(small.path, tmp_path / "copy")
    damage(copy / name)
    with pytest.raises(FormatError, match=cause):
        open_dictionary(copy).verify()
