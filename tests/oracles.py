"""Independent truth: kikuchipy's data and projector, orix's geometry, and brute force."""

import importlib.util
from pathlib import Path

import h5py
import numpy as np
import pytest

KIKUCHIPY_DATA = Path(importlib.util.find_spec("kikuchipy").origin).parent / "data"
NICKEL_MASTER = KIKUCHIPY_DATA / "emsoft_ebsd_master_pattern/ni_mc_mp_20kv_uint8_gzip_opts9.h5"
NICKEL_SCAN = KIKUCHIPY_DATA / "kikuchipy_h5ebsd/patterns.h5"
ROOT = Path(__file__).resolve().parents[1]


def shared(name):
    """A path under the public data beside the checkout; the test is skipped without it."""
    path = ROOT.parent / "shared/data" / name
    if not path.exists():
        pytest.skip(f"needs the public data file ../shared/data/{name}")
    return path


def random_orientations(count, seed=0):
    quaternions = np.random.default_rng(seed).normal(size=(count, 4))
    return quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)


def stored_nickel_euler():
    with h5py.File(NICKEL_SCAN) as file:
        data = file["Scan 1/EBSD/CrystalMap/crystal_map/data"]
        return np.stack([data[name][()] for name in ("phi1", "Phi", "phi2")], axis=1)


def orix_error_deg(first_euler, second_euler, group="Oh"):
    from orix.quaternion import Orientation, symmetry

    first, second = (Orientation.from_euler(euler, getattr(symmetry, group)) for euler in (first_euler, second_euler))
    return first.angle_with(second, degrees=True)


def kikuchipy_patterns(master_path, quaternions, **detector):
    import kikuchipy
    from orix.quaternion import Rotation

    master = kikuchipy.load(master_path, projection="lambert", hemisphere="both")
    master.data = master.data.astype(np.float32)
    signal = master.get_patterns(
        Rotation(quaternions), kikuchipy.detectors.EBSDDetector(**detector), compute=True, show_progressbar=False
    )
    return signal.data.reshape(len(quaternions), *detector["shape"])


def correlations(first, second):
    first, second = (np.reshape(side, (len(side), -1)).astype(float) for side in (first, second))
    return np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(first, second, strict=True)])


def unit_rows(rows):
    rows = np.asarray(rows, dtype=np.float64)
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


class BruteForce:
    """The paper's two dictionaries in float64, from a singular value decomposition."""

    def __init__(self, patterns, mask):
        self.mask, self.raw = mask, unit_rows(patterns[:, mask])
        self.first = np.linalg.svd(self.raw, full_matrices=False)[2][0]

    def project(self, rows):
        return unit_rows(rows - np.outer(rows @ self.first, self.first))

    def scores(self, patterns, space="compensated"):
        queries = unit_rows(patterns[:, self.mask])
        return queries @ self.raw.T if space == "raw" else self.project(queries) @ self.project(self.raw).T


def recall(found, true):
    return np.mean([len(set(a) & set(b)) / len(b) for a, b in zip(found.tolist(), true.tolist(), strict=True)])


def kikuchipy_projection(master, detector, quaternions):
    """kikuchipy's projection of a master pattern that is in memory."""
    import kikuchipy
    from orix.crystal_map import Phase
    from orix.quaternion import Rotation

    signal = kikuchipy.signals.EBSDMasterPattern(np.array(master.hemispheres), projection="lambert", hemisphere="both")
    signal.axes_manager.navigation_axes[0].name = "hemisphere"
    signal.phase = Phase(space_group=master.phase.space_group_number)
    theirs = kikuchipy.detectors.EBSDDetector(
        detector.shape, pc=detector.pc, sample_tilt=detector.sample_tilt_deg, tilt=detector.camera_tilt_deg
    )
    patterns = signal.get_patterns(Rotation(quaternions), theirs, compute=True, show_progressbar=False)
    return patterns.data.reshape(len(quaternions), *detector.shape)
