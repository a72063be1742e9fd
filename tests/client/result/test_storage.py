import json

import h5py
import numpy as np
import pytest

from indexsvc.crystal import misorientation_deg
from indexsvc.errors import FormatError, InputError, StorageError
from indexsvc_client import PixelClass, connect, index_scan, load_result, save_result
from tests.helpers import assert_same_result, process

DATASETS = (
    "row col phase euler_rad score neighbor_ids neighbor_scores mean_similarity neighborhood_similarity pixel_class "
    "kappa spread_deg"
)


def test_orientations_are_right(reference, polycrystal):
    normal = polycrystal.true_class < PixelClass.NOISY_BACKGROUND
    error = misorientation_deg(reference.orientations, polycrystal.orientations, reference.phases[0].symmetry)[normal]
    assert np.median(error) < 0.25 and np.mean(error < 1) > 0.98
    assert reference.warnings == ()


def test_a_server_gives_the_embedded_result(server, scan_file, reference):
    with connect(server.address, "fine") as client:
        assert_same_result(index_scan(scan_file, client), reference)


def test_the_file_has_the_promised_layout(reference, fine, tmp_path):
    save_result(reference, tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        assert all(len(file[name]) == 36 * 44 for name in DATASETS.split())
        assert (file["euler_rad"].shape[1], file["neighbor_ids"].shape[1]) == (3, 40)
        assert (file["row"][45], file["col"][45]) == (1, 1)
        assert h5py.check_enum_dtype(file["pixel_class"].dtype)["grain_boundary"] == 2
        attributes = dict(file.attrs)
    assert (attributes["format_version"], attributes["search_mode"], attributes["device"], attributes["k"]) == (
        1,
        "fast",
        "cpu",
        40,
    )
    assert attributes["dictionary_fingerprint"] == fine.description.fingerprint
    loaded = load_result(tmp_path / "r.h5")
    assert_same_result(loaded, reference)
    assert json.dumps(loaded.summary()) == json.dumps(reference.summary())


@pytest.mark.long
def test_unusable_patterns_are_not_indexed_and_spare_the_rest(scan_file, searcher, reference):
    patterns = np.load(scan_file).astype(np.float32)
    smooth = np.rint(patterns[:, :, 16, 16].mean() * np.outer(np.hanning(50)[9:41], np.hanning(50)[9:41]))
    patterns[0, :5] = [np.full((32, 32), value) for value in (np.nan, 0, 255)] + [
        np.minimum(3 * patterns[0, 3], 255),
        smooth,
    ]
    result = index_scan(patterns, searcher)
    assert (result.phase[:5] == -1).all() and np.isnan(result.euler_rad[:5]).all()
    assert (result.pixel_class[:4] == PixelClass.NOT_INDEXED).all()
    np.testing.assert_array_equal(result.euler_rad[5:], reference.euler_rad[5:])


@pytest.mark.long
def test_a_scan_that_matches_nothing_says_so(scan_file, searcher):
    shuffled = np.random.default_rng(0).permutation(np.load(scan_file)[:8], axis=3)
    result = index_scan(shuffled, searcher)
    assert "The matches are weak" in result.warnings[0]
    assert "No pattern could be searched" in index_scan(np.zeros((2, 2, 32, 32)), searcher).warnings[0]


def test_other_files_are_not_replaced_and_newer_or_cut_ones_are_named(reference, scan_file, tmp_path):
    with pytest.raises(InputError, match="not an indexsvc result"):
        save_result(reference, scan_file)
    with pytest.raises(StorageError, match="Cannot write"):
        save_result(reference, scan_file / "r.h5")
    save_result(reference, tmp_path / "r.h5")
    (tmp_path / "cut.h5").write_bytes((tmp_path / "r.h5").read_bytes()[:9000])
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        file.attrs["format_version"] = 99
    for name, cause in (("r.h5", "Upgrade"), ("cut.h5", "truncated")):
        with pytest.raises(FormatError, match=cause):
            load_result(tmp_path / name)


def limited_to(size):
    resource = pytest.importorskip("resource")
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


@pytest.mark.long
def test_a_full_disk_keeps_the_old_result_and_the_stored_points(scan_file, fine, searcher, reference, tmp_path):
    out = tmp_path / "r.h5"
    old = index_scan(np.load(scan_file)[:2], searcher, out=out)
    with process("index", scan_file, "--dictionary", fine.path, "--out", out, preexec_fn=limited_to(600_000)) as child:
        message = child.stderr.read()
        assert child.wait() == 1
    assert "Cannot write" in message and "--resume" in message and "Traceback" not in message
    assert_same_result(load_result(out), old)
    stored = load_result(tmp_path / "r.h5.partial")
    assert len(stored) == 1024
    np.testing.assert_array_equal(stored.euler_rad, reference.euler_rad[:1024])
    assert_same_result(index_scan(scan_file, searcher, out=out, resume=True), reference)
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]


def test_a_disk_that_fills_during_the_last_write_keeps_the_old_result(reference, scan_file, searcher, tmp_path):
    resource = pytest.importorskip("resource")
    old = index_scan(np.load(scan_file)[:2], searcher, out=tmp_path / "r.h5")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, usual[1]))
    try:
        with pytest.raises(StorageError, match="too large"):
            save_result(reference, tmp_path / "r.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert_same_result(load_result(tmp_path / "r.h5"), old)
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]


@pytest.mark.parametrize("has_group", [True, False])
def test_a_result_with_no_grains_opens(searcher, tmp_path, has_group):
    result = index_scan(np.zeros((2, 2, 32, 32)), searcher, out=tmp_path / "r.h5")
    if not has_group:  # as release 004a2bf wrote it
        with h5py.File(tmp_path / "r.h5", "r+") as file:
            del file["grains"]
    loaded = load_result(tmp_path / "r.h5")
    assert_same_result(loaded, result)
    for name, values in vars(result.grains).items():
        np.testing.assert_array_equal(getattr(loaded.grains, name), values, strict=True)
    assert len(loaded.grains) == 0
