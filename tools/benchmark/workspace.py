"""The master patterns, detectors and dictionaries that the suites have in common."""

from dataclasses import dataclass
from pathlib import Path

from indexsvc.arrays import Shape
from indexsvc.crystal import load_structure
from indexsvc.dictionary import Dictionary, build_dictionary, open_dictionary
from indexsvc.forward import Detector, MasterPattern, load_master
from indexsvc.forward.dynamical import cached_master
from tests.oracles import NICKEL_MASTER

NICKEL_PC = (0.4251, 0.2134, 0.5007)  # the mean pattern centre of kikuchipy's nickel scan, in Bruker's convention
SQUARE_SHAPE = (60, 60)  # the patterns of that scan
PAPER_SHAPE = (60, 80)  # the patterns of Chen et al. (2015)
NICKEL_DETECTOR = Detector(SQUARE_SHAPE, NICKEL_PC)
IRON_DETECTOR = Detector(SQUARE_SHAPE, (0.5, 1 / 3, 0.625), camera_tilt_deg=5)  # of EMsoft's iron images
#: The number of patterns to tell a searcher to expect, so that it gets ready as for a long run before it is timed.
LONG_RUN = 10**6


@dataclass(frozen=True)
class Workspace:
    """What a suite is given to work with.

    Attributes:
        folder: Where dictionaries are kept from one run to the next.
        grid: The fineness of the dictionaries' orientation grid. The paper's is 100.
        data: The folder of public data, if there is one.
    """

    folder: Path
    grid: int
    data: Path | None

    @property
    def nickel_master(self) -> MasterPattern:
        """EMsoft's nickel master pattern that comes with kikuchipy."""
        return load_master(NICKEL_MASTER)

    def library_master(self, name: str) -> MasterPattern:
        """A master pattern of the public library. It needs `data`."""
        return load_master(Path(self.data or "") / f"masters/{name}.sht")

    def own_master(self, name: str) -> MasterPattern:
        """Our own master pattern of a built-in phase, with the default settings."""
        return load_master(cached_master(load_structure(name)))

    def dictionary_path(self, shape: Shape) -> Path:
        """Where the nickel dictionary for patterns of this shape is kept."""
        return self.folder / f"nickel-{self.grid}-{shape[0]}x{shape[1]}"

    def dictionary(self, shape: Shape = SQUARE_SHAPE) -> Dictionary:
        """The nickel dictionary for patterns of this shape. It is built if it is not there."""
        path = self.dictionary_path(shape)
        if not path.exists():
            build_dictionary(self.nickel_master, Detector(shape, NICKEL_PC), path, grid=self.grid)
        return open_dictionary(path)
