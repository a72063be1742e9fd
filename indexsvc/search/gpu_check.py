"""Comparing a GPU's answers and speed with the CPU's."""

import time
from dataclasses import dataclass, replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.dictionary import Dictionary
from indexsvc.errors import InputError
from indexsvc.progress import Progress, silent
from indexsvc.search.devices import Devices
from indexsvc.search.engine import Engine
from indexsvc.search.request import Hits, SearchOptions

MAX_PATTERNS = 100_000

_MODES_AND_SPACES = (("exact", "compensated"), ("ivf", "compensated"), ("exact", "raw"))
_K = 40
_NOISE_LEVEL = 1.7  # the noise's standard deviation over that of the clean patterns
# Shortlists are rescored on the CPU, so exact answers may differ only by ties. ivf may probe a borderline list or not.
_MIN_AGREEMENT = {"exact": 0.999, "ivf": 0.98}


@dataclass(frozen=True)
class Check:
    """How the GPU compares with the CPU, for one mode in one space.

    Attributes:
        mode: "exact" or "ivf".
        space: "compensated" or "raw".
        gpu_per_second: Patterns searched per second on the GPU.
        cpu_per_second: Patterns searched per second on the CPU.
        same_best: The fraction of the patterns for which both find the same best match.
        same_neighbours: The fraction of the CPU's k best matches that the GPU finds too.
        passed: Whether both fractions are high enough for the mode.
        fast_per_second: Patterns searched per second by the fast mode, on the CPU. It is the same in every check.
    """

    mode: str
    space: str
    gpu_per_second: float
    cpu_per_second: float
    same_best: float
    same_neighbours: float
    passed: bool
    fast_per_second: float


def check_gpu(dictionary: Dictionary, devices: Devices, count: int = 1000, progress: Progress = silent) -> list[Check]:
    """Search the same noisy entries of a dictionary on GPUs and on the CPU, and compare the answers and the speeds.

    The GPUs hold one index at a time, so the check needs no more of their memory than a search does.

    Args:
        dictionary: From `open_dictionary`.
        devices: The GPUs, from `Devices.choose("gpu")`.
        count: How many patterns to search, from 1 to 100,000.
        progress: Called with the name of each check as it begins.

    Returns:
        A check for each mode and space that the GPUs search. Each has `mode`, `space`, `gpu_per_second`,
        `cpu_per_second`, the fractions `same_best` and `same_neighbours`, whether it `passed`, and for comparison the
        fast mode's `fast_per_second`.

    Raises:
        InputError: `count` is out of range.
        DeviceError: A GPU fails, or an index does not fit it.
    """
    if not 1 <= count <= MAX_PATTERNS:
        raise InputError(f"A check takes 1 to {MAX_PATTERNS:,} patterns, not {count}.")
    patterns = _noisy_entries(dictionary, count)
    required = replace(devices, optional=False)  # A fallback would compare the CPU with itself.
    k = min(_K, dictionary.description.entries)
    cpu = Engine(dictionary)
    progress("Timing fast search", 0, 0)
    cpu.warm_up()
    _, fast_rate = _timed_search(cpu, patterns, SearchOptions(k=k, mode="fast"))
    checks = []
    for mode, space in _MODES_AND_SPACES:
        progress(f"Checking {mode} search in {space} space", 0, 0)
        options = SearchOptions(k=k, mode=mode, space=space)
        gpu_hits, gpu_rate = _timed_search(Engine(dictionary, required), patterns, options)
        cpu_hits, cpu_rate = _timed_search(cpu, patterns, options)
        same_best = float(np.mean(gpu_hits.ids[:, 0] == cpu_hits.ids[:, 0]))
        found_by_gpu = (cpu_hits.ids[:, :, None] == gpu_hits.ids[:, None]).any(axis=2)
        same_neighbours = float(found_by_gpu.mean())
        passed = min(same_best, same_neighbours) >= _MIN_AGREEMENT[mode]
        checks.append(Check(mode, space, gpu_rate, cpu_rate, same_best, same_neighbours, passed, fast_rate))
    return checks


def _noisy_entries(dictionary: Dictionary, count: int) -> Array:
    rng = np.random.default_rng(0)
    description = dictionary.description
    patterns = dictionary.patterns(rng.integers(description.entries, size=count))
    noise_deviation = _NOISE_LEVEL * patterns[:, description.mask].std()
    patterns += noise_deviation * rng.standard_normal(patterns.shape, np.float32)
    return patterns


def _timed_search(engine: Engine, patterns: Array, options: SearchOptions) -> tuple[Hits, float]:
    """The hits, and the patterns searched per second."""
    engine.search(patterns[:1], options)  # The first search loads and trains the index, and is not timed.
    began = time.perf_counter()
    hits = engine.search(patterns, options)
    return hits, len(patterns) / (time.perf_counter() - began)
