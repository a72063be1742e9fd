"""Holding a GPU's answers and speed against the CPU's."""

import time
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.dictionary import Dictionary
from indexsvc.progress import Progress, silent
from indexsvc.search.devices import Devices
from indexsvc.search.engine import Engine
from indexsvc.search.request import Hits, SearchOptions

MAX_PATTERNS = 100_000
# Shortlists are rescored on the CPU, so exact answers may differ only by ties. ivf may probe a borderline list or not.
_LEAST_AGREEMENT = {"exact": 0.999, "ivf": 0.98}


@dataclass(frozen=True)
class Check:
    """One mode in one space. The two shares are of the CPU's answers that the GPU gives too."""

    mode: str
    space: str
    gpu_per_second: float
    cpu_per_second: float
    same_best: float
    same_neighbours: float
    passed: bool


def check_gpu(dictionary: Dictionary, devices: Devices, count: int, progress: Progress = silent) -> list[Check]:
    """Search `count` noisy entries in each mode that uses a GPU, on `devices` and on the CPU."""
    rng, description, checks = np.random.default_rng(0), dictionary.description, []
    patterns = dictionary.patterns(rng.integers(description.entries, size=count))
    patterns += 1.7 * patterns[:, description.mask].std() * rng.standard_normal(patterns.shape, np.float32)
    gpu, cpu = Engine(dictionary, devices), Engine(dictionary)
    for mode, space in (("exact", "compensated"), ("ivf", "compensated"), ("exact", "raw")):
        progress(f"Checking {mode} search in {space} space", 0, 0)
        options = SearchOptions(k=min(40, description.entries), mode=mode, space=space)
        (found, gpu_rate), (true, cpu_rate) = (_timed(engine, patterns, options) for engine in (gpu, cpu))
        best = float(np.mean(found.ids[:, 0] == true.ids[:, 0]))
        shared = float((true.ids[:, :, None] == found.ids[:, None]).any(axis=2).mean())
        checks.append(Check(mode, space, gpu_rate, cpu_rate, best, shared, min(best, shared) >= _LEAST_AGREEMENT[mode]))
    return checks


def _timed(engine: Engine, patterns: Array, options: SearchOptions) -> tuple[Hits, float]:
    engine.search(patterns[:1], options)  # loads and trains
    began = time.perf_counter()
    return engine.search(patterns, options), len(patterns) / (time.perf_counter() - began)
