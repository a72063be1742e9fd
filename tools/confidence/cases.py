"""The dictionaries that are measured, and seeded patterns for them that kikuchipy projects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array
from indexsvc.dictionary import build_dictionary
from indexsvc.errors import InputError
from indexsvc.forward import Detector, MasterPattern, load_master
from indexsvc_client import Searcher, Settings, embed, embed_phases, for_detector
from indexsvc_client.matching import matcher_for
from indexsvc_client.result.record import ScanRecord
from indexsvc_client.simulation import camera_background, expose, random_orientations, with_noise
from indexsvc_client.stages.pipeline import Pipeline
from indexsvc_client.stages.setup import Setup
from tests.oracles import kikuchipy_projection

#: The library's phases whose patterns are shown to the dictionaries that lack them.
FOREIGN_PHASES = ("ferrite", "nickel", "titanium-alpha", "forsterite")

_CENTRE_XY = (0.425, 0.213)  # of kikuchipy's nickel scan, in Bruker's convention


@dataclass(frozen=True)
class Case:
    """A dictionary of one of the library's phases.

    Attributes:
        phase: The name of its master pattern.
        side: The pixels along each side of the detector.
        grid: The cubochoric N.
        distance: The pattern centre's z, in Bruker's convention. 0.5 is a view of 73°, and 1.1 one of 46°.
        rings: Whether it is a ring dictionary, to which that detector's patterns are resampled.
    """

    phase: str
    side: int
    grid: int
    distance: float = 0.5
    rings: bool = False

    def searcher(self, data: Path, work: Path) -> Searcher:
        """Open it. A fixed dictionary is kept in the folder `work`, and built from the public `data` if need be."""
        detector = Detector((self.side, self.side), (*_CENTRE_XY, self.distance))
        if self.rings:
            return for_detector(embed_phases(library_master(data, self.phase), grid=self.grid, device="cpu"), detector)
        path = work / f"{self.phase}-{self.side}-{self.grid}-{self.distance:g}"
        if not path.exists():
            build_dictionary(library_master(data, self.phase), detector, path, grid=self.grid)
        return embed(path, "cpu")


#: Cubic, hexagonal and orthorhombic; a pseudosymmetric phase; and a coarse grid, a fine grid and a narrow view.
CASES = (
    Case("nickel", side=60, grid=100),
    Case("titanium-alpha", side=48, grid=80),
    Case("forsterite", side=48, grid=60),
    Case("quartz", side=40, grid=64),
    Case("nickel", side=40, grid=60),
    Case("nickel", side=32, grid=150),
    Case("nickel", side=40, grid=100, distance=1.1),
)
#: Ring dictionaries as `--phase` makes them, for the same phases and views.
RING_CASES = (
    *(Case(phase, side=60, grid=100, rings=True) for phase in ("nickel", "titanium-alpha", "forsterite", "quartz")),
    Case("nickel", side=60, grid=100, distance=1.1, rings=True),
)


def library_master(data: Path, name: str) -> MasterPattern:
    """A master pattern of the public library."""
    return load_master(data / f"masters/{name}.sht")


@dataclass(frozen=True)
class Specimen:
    """Camera frames whose truth is known.

    Attributes:
        frames: uint8 (n, rows, columns), with a background and noise.
        phase: (n,): the number of each one's phase among the masters that it was made from.
        orientation: Each frame's quaternion (n, 4). Of overlapping grains it is the first's.
        signal: (n,): each frame's correlation with the clean pattern.
    """

    frames: Array
    phase: Array
    orientation: Array
    signal: Array


def simulate(
    masters: Sequence[MasterPattern],
    searcher: Searcher,
    signals: Sequence[float],
    count: int,
    rng: np.random.Generator,
    grains: int = 1,
) -> Specimen:
    """`count` frames of each master at each signal, on a dictionary's detector. Each is the sum of `grains` patterns.

    Raises:
        InputError: The dictionary has no geometry, or there is no master pattern.
    """
    detector = searcher.description.detector
    if detector is None or not masters:
        raise InputError(f"Patterns for {searcher.description.name} need a detector and a master pattern.")
    frames = []
    orientations = []
    for master in masters:
        truths = [random_orientations(count * len(signals), rng) for _ in range(grains)]
        clean = np.sum([kikuchipy_projection(master, detector, truth) for truth in truths], axis=0)
        for signal, patterns in zip(signals, np.split(clean, len(signals)), strict=True):
            frames.append(expose(with_noise(patterns, signal, rng), camera_background(detector.shape)))
        orientations.append(truths[0])
    return Specimen(
        frames=np.concatenate(frames),
        phase=np.repeat(np.arange(len(masters)), count * len(signals)),
        orientation=np.concatenate(orientations),
        signal=np.tile(np.repeat(signals, count), len(masters)),
    )


def lacking(searcher: Searcher, masters: Sequence[MasterPattern]) -> list[MasterPattern]:
    """The master patterns whose space group is that of no phase in the dictionary."""
    groups = {phase.space_group_number for phase in searcher.description.phases}
    return [master for master in masters if master.phase.space_group_number not in groups]


def pipeline_for(searcher: Searcher, settings: Settings) -> Pipeline:
    """What indexes a specimen's frames. It refines only if the settings ask for it."""
    matcher = matcher_for(searcher)
    setup = Setup(matcher, replace(settings, refine=bool(settings.refine)))
    return Pipeline(setup, matcher.built_in_geometry(), ScanRecord.of(None, False, {}))
