"""The scans that whole commands are timed on. Each is written to the work folder once, and kept."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text, spans
from indexsvc.crystal import misorientation_deg
from indexsvc_client import IndexResult
from indexsvc_client.simulation import Microstructure, SimulatedScan
from tools.benchmark.workload import random_frames, specimen_and_detector
from tools.benchmark.workspace import NICKEL_DETECTOR, SQUARE_SHAPE, Workspace

WHOLE_MAP = (384, 512)
ROCK = ("ferrite", "titanium-alpha", "quartz", "forsterite", "cementite")
_ROCK_MAP = (100, 200)
_ROCK_SIGNAL = 0.4
_POINTS_A_GRAIN = 500
_WRITTEN_AT_ONCE = 2000  # patterns


class KnownScan(NamedTuple):
    """A scan's file, with each point's true phase (n,) and quaternion (n, 4)."""

    path: Path
    phase: Array
    orientations: Array

    def errors_deg(self, result: IndexResult) -> Array:
        """Each point's misorientation (n,) from the truth. It is infinite for another phase, or for none."""
        errors = np.full(len(self.phase), np.inf)
        for number, crystal in enumerate(result.phases):
            own = (self.phase == number) & (result.phase == number)
            errors[own] = misorientation_deg(result.orientations[own], self.orientations[own], crystal.symmetry)
        return errors


def polycrystal(work: Workspace, map_shape: Shape) -> KnownScan:
    """Nickel at 60×60 and signal 0.5."""
    master, detector = specimen_and_detector(work, SQUARE_SHAPE)
    grains = 2 + map_shape[0] * map_shape[1] // _POINTS_A_GRAIN
    scan = SimulatedScan(master, detector, Microstructure(shape=map_shape, grains=grains))
    path = work.folder / f"nickel-{'library' if work.data else 'own'}-{shape_text(map_shape).replace('×', 'x')}.npy"
    if not path.exists():
        unfinished = path.with_suffix(".part")
        stack = np.lib.format.open_memmap(unfinished, "w+", np.uint8, (*map_shape, *SQUARE_SHAPE))
        patterns = stack.reshape(-1, *SQUARE_SHAPE)
        for span in spans(len(patterns), _WRITTEN_AT_ONCE):
            patterns[span] = scan.read(span.start, span.stop - span.start)
        stack.flush()
        unfinished.replace(path)
    return KnownScan(path, np.zeros(len(scan), int), scan.orientations)


def rock(work: Workspace, phases: int) -> KnownScan:
    """The first so many phases of `ROCK` at signal 0.4, with an unrelated phase and orientation at each point."""
    phase = np.random.default_rng(0).integers(phases, size=_ROCK_MAP[0] * _ROCK_MAP[1])
    frames = np.empty((len(phase), *NICKEL_DETECTOR.shape), np.uint8)
    truth = np.empty((len(phase), 4))
    for number, name in enumerate(ROCK[:phases]):
        own = phase == number
        master = work.library_master(name)
        frames[own], truth[own] = random_frames(master, NICKEL_DETECTOR, int(own.sum()), _ROCK_SIGNAL, seed=number)
    np.save(work.folder / "rock.npy", frames.reshape(*_ROCK_MAP, *NICKEL_DETECTOR.shape))
    return KnownScan(work.folder / "rock.npy", phase, truth)


def rock_flags(work: Workspace, phases: int) -> list[str]:
    """The flags that name those phases."""
    return [f"--phase={work.data}/masters/{name}.sht" for name in ROCK[:phases]]
