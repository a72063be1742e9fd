import shutil

import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from indexsvc.errors import FormatError, InputError
from indexsvc.forward import Detector, ForwardModel, MasterPattern, Projector, load_master, simulate_patterns
from indexsvc.forward.lambert import grid_directions
from tests.oracles import NICKEL_MASTER, NICKEL_SCAN, kikuchipy_patterns, random_orientations


def edited_master(folder, **datasets):
    path = shutil.copyfile(NICKEL_MASTER, folder / "master.h5")
    with h5py.File(path, "r+") as file:
        for name, value in datasets.items():
            group = next(g for g in ("EMData/EBSDmaster", "EMData/MCOpenCL", "CrystalData") if name in file[g])
            del file[group][name]
            if value is not None:
                file[group][name] = value
    return path


def random_hemispheres(*leading):
    noise = np.random.default_rng(0).normal(size=(2, *leading, 101, 101))
    north, south = (5 + gaussian_filter(noise, 2, axes=(-2, -1))).astype(np.float32)
    return {"mLPNH": north, "mLPSH": south}


@pytest.mark.parametrize(
    ("convention", "pc"),
    [
        ("bruker", (0.31, 0.17, 0.62)),
        ("tsl", (0.31, 0.83, 0.62)),
        ("oxford", (0.31, 0.6, 0.47)),
        ("emsoft4", (-40, 70, 12000)),
        ("emsoft5", (-40, 70, 12000)),
    ],
)
@pytest.mark.parametrize("shape", [(48, 64), (64, 48)])
def test_off_centre_non_square_detector_matches_kikuchipy(convention, pc, shape):
    orientations = random_orientations(4)
    theirs = kikuchipy_patterns(
        NICKEL_MASTER, orientations, shape=shape, pc=pc, convention=convention, px_size=50, binning=8, sample_tilt=68,
        tilt=7,
    )  # fmt: skip
    detector = Detector.from_convention(
        shape, pc, convention, pixel_um=50, binning=8, sample_tilt_deg=68, camera_tilt_deg=7
    )
    np.testing.assert_allclose(simulate_patterns(load_master(NICKEL_MASTER), detector, orientations), theirs, atol=0.05)


def test_master_without_symmetry_on_a_rotated_detector_matches_kikuchipy(tmp_path):
    path = edited_master(tmp_path, SpaceGroupNumber=[1], **random_hemispheres(1, 1))
    orientations = random_orientations(12)
    theirs = kikuchipy_patterns(path, orientations, shape=(30, 40), pc=(0.4, 0.2, 0.5), tilt=5, azimuthal=9, twist=4)
    detector = Detector((30, 40), (0.4, 0.2, 0.5), camera_tilt_deg=5, azimuth_deg=9, twist_deg=4)
    ours = simulate_patterns(load_master(path), detector, orientations, ForwardModel(invert=False))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_sites_are_summed_and_energies_weighted(tmp_path):
    planes = random_hemispheres(2, 3)
    counts = np.ones((5, 5, 1), np.int32) * [1, 3, 6]
    master = load_master(edited_master(tmp_path, SpaceGroupNumber=[1], accum_e=counts, EkeVs=[18, 19, 20], **planes))
    for ours, stored in zip(master.hemispheres, planes.values(), strict=True):
        np.testing.assert_allclose(ours, np.einsum("seij,e->ij", stored, [0.1, 0.3, 0.6]), rtol=1e-5)
    assert master.voltage_kv == 20
    assert master.phase.lattice[0] == pytest.approx(3.5236)


def test_grid_directions_land_on_their_own_pixels():
    values = np.random.default_rng(0).random((2, 21, 21))
    master = MasterPattern(load_master(NICKEL_MASTER).phase, values)
    read = Projector(master, grid_directions(21))(np.eye(4)[:1])
    np.testing.assert_allclose(read.reshape(21, 21), values[0], atol=1e-4)


@pytest.mark.parametrize(
    ("datasets", "cause"),
    [
        (random_hemispheres(1, 1), "lacks the symmetry"),
        (random_hemispheres(1, 3), "accum_e"),
        ({"mLPSH": None}, "not an EMsoft master"),
        ({"LatticeParameters": None}, "cannot be read"),
        ({"mLPNH": np.zeros((1, 1, 9, 9)), "mLPSH": np.zeros((1, 1, 9, 9))}, "blank"),
    ],
)
def test_unusable_master_names_its_cause(tmp_path, datasets, cause):
    with pytest.raises(InputError, match=cause):
        load_master(edited_master(tmp_path, **datasets))


def test_wrong_missing_and_truncated_files(tmp_path):
    (tmp_path / "cut.h5").write_bytes(NICKEL_MASTER.read_bytes()[:50_000])
    for path, cause in [
        (NICKEL_SCAN, "not an EMsoft"),
        (tmp_path / "no.h5", "no such"),
        (tmp_path / "cut.h5", "trunc"),
    ]:
        with pytest.raises(FormatError, match=cause):
            load_master(path)


@pytest.mark.parametrize(
    ("pc", "convention", "cause"),
    [
        ((4, 16, 15000), "bruker", "not plausible"),
        ((0.5, np.nan, 0.5), "tsl", "not plausible"),
        ((4, 16, 15000), "emsoft", "pixel size"),
        ((0.5, 0.5, 0.5), "zeiss", "Unknown"),
    ],
)
def test_bad_pattern_centre(pc, convention, cause):
    with pytest.raises(InputError, match=cause):
        Detector.from_convention((60, 60), pc, convention)
