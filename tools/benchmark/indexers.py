"""indexsvc and its peers behind one interface, for the race. Each is given the true geometry."""

import functools
import itertools
import multiprocessing
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import kikuchipy
import numba
import numpy as np
from orix.crystal_map import CrystalMap
from orix.quaternion import Rotation, symmetry
from pyebsdindex.ebsd_index import EBSDIndexer

from indexsvc.arrays import Array
from indexsvc.compiled import thread_count
from indexsvc.crystal.rotations import quaternions_from_matrices
from indexsvc.dictionary import build_dictionary, open_dictionary
from indexsvc.forward import Detector, MasterPattern
from indexsvc_client import Geometry, Settings, embed_phases, index_scan, prepare_patterns
from indexsvc_client.preprocess.background import MatchedPixels
from indexsvc_client.preprocess.preparation import Preparer
from tools.benchmark.measuring import timed
from tools.benchmark.tables import silenced

_KIKUCHIPY_PATTERNS = 120  # at each level
_HOUGH_PATTERNS = 1000
_DE_EBSD_PATTERNS = 400
_TUNING_PATTERNS = 80
#: A peer gets, at each level, the combination of these that indexes the most rightly; at a tie, the earlier.
_HOUGH_SETTINGS = {"nRho": (60, 90), "tSigma": (1.0, 2.0), "rSigma": (1.2, 2.0)}
#: de-ebsd's are the dictionary's step in degrees, the side of the searched patterns and their blur, from the quickest.
_DE_EBSD_SETTINGS = ((3.0, 30, 2.0), (2.5, 30, 1.0), (2.0, 60, 0.5))

#: An indexer's quaternions (n, 4) for the first n patterns of each level, and its patterns a second at each.
Outcome: TypeAlias = list[tuple[Array, float]]


@dataclass(frozen=True)
class Course:
    """What every indexer is given.

    Attributes:
        master: The nickel master pattern.
        detector: The geometry.
        mask: bool, in its shape: the pixels on the screen.
        levels: Frames (n, rows, columns) of the same crystals, at each level of noise.
        is_right: Tells which of the first quaternions (n, 4) are right.
        dictionary_path: Where a fixed dictionary for all that is kept.
        has_few_grains: Whether the mean frame has bands.
    """

    master: MasterPattern
    detector: Detector
    mask: Array
    levels: list[Array]
    is_right: Callable[[Array], Array]
    dictionary_path: Path
    has_few_grains: bool = False


def indexsvc(course: Course, min_significance: float | None = None) -> Outcome:
    """Time the whole of `index_scan`, with its fit of the camera, refinement, audit, grains and classes."""
    given = Settings(min_significance=min_significance, geometry=Geometry(fit=False, pc=course.detector.pc))
    with embed_phases(course.master, device="cpu") as searcher:
        index_scan(course.levels[-1][:64], searcher, given)
        runs = [timed(index_scan, frames, searcher, given) for frames in course.levels]
    return [(result.orientations, len(result) / seconds) for result, seconds in runs]


def _tuned(
    course: Course, index: Callable[[Any, Array], Array], choices: Iterable[Any], frames: Array
) -> tuple[Array, float]:
    """Time an indexer with its best choice of settings. The tuning is not timed."""
    best = max(choices, key=lambda choice: course.is_right(index(choice, frames[:_TUNING_PATTERNS])).sum())
    found, seconds = timed(index, best, frames)
    return found, len(found) / seconds


def _flattened(course: Course, frames: Array, count: int) -> Array:
    """The first frames over their background, and 1 off the screen.

    The background is the mean frame, unless the scan has so few grains that their bands would stay in it. It is then
    our own polynomial.
    """
    if course.has_few_grains:
        return 1 + Preparer(MatchedPixels(course.mask)).contrast(frames[:count])
    return (frames[:count] / frames.mean(axis=0)).astype(np.float32)


def pyebsdindex(course: Course) -> Outcome:
    """Time PyEBSDIndex, with a process on each core. Removing the background is not timed."""
    choices = list(itertools.product(*_HOUGH_SETTINGS.values()))
    with ProcessPoolExecutor(thread_count(), multiprocessing.get_context("spawn")) as pool:

        def index(choice: tuple[float, ...], patterns: Array) -> Array:
            parts = np.array_split(patterns, thread_count())
            return np.concatenate(list(pool.map(functools.partial(_hough, course.detector, choice), parts)))

        return [_tuned(course, index, choices, _flattened(course, frames, _HOUGH_PATTERNS)) for frames in course.levels]


def _hough(detector: Detector, choice: tuple[float, ...], patterns: Array) -> Array:
    with silenced():
        found = _hough_indexer(detector, choice).index_pats(patterns)[0][-1]
    return np.where(found["phase"][:, None] >= 0, found["quat"], np.nan)


@functools.cache
def _hough_indexer(detector: Detector, choice: tuple[float, ...]) -> EBSDIndexer:
    numba.set_num_threads(1)
    return EBSDIndexer(
        phaselist=["FCC"],
        vendor="KIKUCHIPY",
        PC=detector.pc,
        sampleTilt=detector.sample_tilt_deg,
        camElev=detector.camera_tilt_deg,
        patDim=detector.shape,
        useCPU=True,
        **dict(zip(_HOUGH_SETTINGS, choice, strict=True)),
    )


def de_ebsd(course: Course) -> Outcome:
    """Time de-ebsd's `LiveIndexer`, refined. Its dictionary and the static background are not timed."""
    import torch  # PyEBSDIndex's processes import this module, and have no use for these.
    from de_ebsd import EBSDDetector
    from de_ebsd.index.live.indexer import LiveIndexer
    from de_ebsd.sim import MasterPattern as TheirMaster

    ours = course.detector
    master = TheirMaster(torch.tensor(np.array(course.master.hemispheres))[None], course.master.voltage_kv)
    detector = EBSDDetector(ours.shape, ours.pc, ours.sample_tilt_deg, ours.camera_tilt_deg)
    indexers = [
        LiveIndexer(
            [master],
            [symmetry.Oh],
            detector,
            resolution=step_deg,
            search_shape=(side, side),
            refine_shape=ours.shape,
            search_blur_deg=blur_deg,
            device="cpu",
        )
        for step_deg, side, blur_deg in _DE_EBSD_SETTINGS
    ]

    def index(indexer: Any, frames: Array) -> Array:
        with torch.inference_mode():
            return quaternions_from_matrices(indexer.index(frames)[1].numpy().astype(float))

    return [_tuned(course, index, indexers, _flattened(course, frames, _DE_EBSD_PATTERNS)) for frames in course.levels]


def kikuchipy_dictionary(course: Course) -> Outcome:
    """Time kikuchipy on our fixed dictionary and our prepared patterns, all in one batch, which suits it best."""
    path = course.dictionary_path
    if not path.exists():
        build_dictionary(course.master, course.detector, path, mask=course.mask)
    dictionary = open_dictionary(path)
    entries = kikuchipy.signals.EBSD(dictionary.compensated(slice(None))[:, None])
    entries.xmap = CrystalMap(Rotation(np.array(dictionary.orientations)), x=np.arange(len(entries.data)))
    frames = np.concatenate([frames[:_KIKUCHIPY_PATTERNS] for frames in course.levels])
    queries = prepare_patterns(frames, dictionary.description)[:, course.mask]
    signal = kikuchipy.signals.EBSD(queries[:, None].astype(np.float32))
    with silenced():
        found, seconds = timed(signal.dictionary_indexing, entries, keep_n=1, n_per_iteration=20_000)
    best = dictionary.orientations[found.simulation_indices.ravel()]
    return [(own, len(best) / seconds) for own in np.split(best, len(course.levels))]
