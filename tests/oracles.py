"""Independent truth: kikuchipy's data and projector, orix's geometry, and brute force."""

import importlib.util
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from tests.skipping import skip_for_want_of

KIKUCHIPY_DATA = Path(importlib.util.find_spec("kikuchipy").origin).parent / "data"
NICKEL_MASTER = KIKUCHIPY_DATA / "emsoft_ebsd_master_pattern/ni_mc_mp_20kv_uint8_gzip_opts9.h5"
NICKEL_SCAN = KIKUCHIPY_DATA / "kikuchipy_h5ebsd/patterns.h5"
ROOT = Path(__file__).resolve().parents[1]
SHARED_DATA = ROOT.parent / "shared/data"


def shared(name):
    """A path under the public data beside the checkout; the test is skipped without it."""
    path = SHARED_DATA / name
    if not path.exists():
        skip_for_want_of(f"the public data file ../shared/data/{name}", is_present=SHARED_DATA.is_dir())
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
    # orix gives 0° for NaN, which would count a point that is not indexed as perfect.
    unknown = np.isnan(np.sum(first_euler, axis=-1) + np.sum(second_euler, axis=-1))
    return np.where(unknown, np.nan, first.angle_with(second, degrees=True))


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


def kikuchipy_projection(master, detector, quaternions, centres=None, as_stored=False):
    """kikuchipy's projection of a master pattern that is in memory: what a camera sees, unless `as_stored`."""
    import kikuchipy
    from orix.crystal_map import Phase
    from orix.quaternion import Rotation

    is_inverse = master.polarity == "emsoft" and not (as_stored or master.phase.is_centrosymmetric)
    hemispheres = master.hemispheres[::-1, ::-1, ::-1] if is_inverse else master.hemispheres
    signal = kikuchipy.signals.EBSDMasterPattern(np.array(hemispheres), projection="lambert", hemisphere="both")
    signal.axes_manager.navigation_axes[0].name = "hemisphere"
    signal.phase = Phase(space_group=master.phase.space_group_number)
    theirs = kikuchipy.detectors.EBSDDetector(
        detector.shape,
        pc=detector.pc if centres is None else centres,
        sample_tilt=detector.sample_tilt_deg,
        tilt=detector.camera_tilt_deg,
    )
    patterns = signal.get_patterns(Rotation(quaternions), theirs, compute=True, show_progressbar=False)
    return patterns.data.reshape(len(quaternions), *detector.shape)


def kikuchipy_binned(master, detector, quaternions, centres=None):
    """The same at twice the resolution, binned as a camera does. Each pattern may have a centre of its own (n, 3)."""
    rows, cols = detector.shape
    large = kikuchipy_projection(master, replace(detector, shape=(2 * rows, 2 * cols)), quaternions, centres)
    return large.reshape(-1, rows, 2, cols, 2).mean(axis=(2, 4))
