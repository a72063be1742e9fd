"""Drawing the patterns to which a scan's geometry and camera are fitted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc.errors import FormatError
from indexsvc_client.geometry.movement import movement_in_file
from indexsvc_client.geometry.parameters import Places
from indexsvc_client.geometry.scan_geometry import Movement, map_positions
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.preprocess.preparation import Preparer

#: The most patterns in a sample.
LARGEST_SAMPLE = 512
#: This many points at most are read for each pattern that is wanted. The others are spares for blank ones.
_READ_FOR_EACH = 4
#: One point in so many is followed by one near it, which is likely to be of the same grain.
_PAIRED = 8
#: An averaged pattern is the mean of a square with this side.
_AVERAGED_SIDE = 3


@dataclass(frozen=True)
class ScanSampler:
    """Reads samples of a scan. A larger sample begins with a smaller one.

    Attributes:
        scan: An open scan.
        prepare: Prepares its patterns, with no camera.
        points: The numbers of the points that may be drawn, in order.
        is_averaged: Whether each pattern is averaged with those around it, which a noisy map needs.
    """

    scan: Scan
    prepare: Preparer
    points: Array
    is_averaged: bool = False

    def averaging(self) -> Self:
        """The sampler that averages."""
        return replace(self, is_averaged=True)

    @property
    def averaged(self) -> int:
        """How many points' patterns each is the mean of."""
        return _AVERAGED_SIDE**2 if self.is_averaged else 1

    def read(self, count: int) -> tuple[Array, Places]:
        """Up to `count` usable patterns, binned to the preparer's shape (n, rows, columns), and where they lie."""
        shape = self.prepare.mask.shape[0], self.prepare.mask.shape[1]
        drawn = self._drawn()[: _READ_FOR_EACH * count]
        frames, numbers = np.zeros((0, *shape), np.float32), np.zeros(0, int)
        while len(drawn) and len(numbers) < count:
            wanted, drawn = np.split(drawn, [count - len(numbers)])
            read = np.array([self._frame(number, shape) for number in wanted.tolist()])
            is_usable = self.prepare(read).queries.any(axis=(1, 2))
            frames, numbers = np.concatenate([frames, read[is_usable]]), np.concatenate([numbers, wanted[is_usable]])
        grid = self.scan.grid
        row, col = grid.row[numbers], grid.col[numbers]
        positions = map_positions(row, col, grid.hexagonal)
        movement = self.file_movement()
        return frames, Places(
            numbers=numbers,
            positions=positions,
            origin=positions.mean(axis=0) if len(numbers) else np.zeros(2),
            map_size=np.array(grid.shape[::-1]) if self.scan.mapped else None,
            step_um=grid.step_um,
            file_shifts=movement(row, col) if movement else None,
        )

    def file_movement(self) -> Movement | None:
        """The movement of the centre that the file states, if it has a centre for every point."""
        centres = self.scan.metadata.centres
        if centres is None or len(centres) != len(self.scan) or not np.isfinite(centres).all():
            return None
        return movement_in_file(self.scan.grid, centres)

    def _drawn(self) -> Array:
        count = min(len(self.points), _READ_FOR_EACH * LARGEST_SAMPLE)
        ranks = np.random.default_rng(0).choice(len(self.points), count, replace=False)
        nearby = np.minimum(ranks[::_PAIRED] + (_AVERAGED_SIDE if self.is_averaged else 1), len(self.points) - 1)
        ranks = np.insert(ranks, np.arange(0, count, _PAIRED) + 1, nearby)
        return self.points[ranks[np.sort(np.unique(ranks, return_index=True)[1])]]

    def _frame(self, number: int, shape: Shape) -> Array:
        """A point's binned pattern. It is blank if it cannot be read: the run reports that, when it comes to it."""
        scan = self.scan
        try:
            patterns = [scan.read(number, 1)]
            if self.is_averaged:
                row, col = int(scan.grid.row[number]), int(scan.grid.col[number])
                reach = range(-(_AVERAGED_SIDE // 2), _AVERAGED_SIDE // 2 + 1)
                around = (scan.read_at(row + down, col + across) for down in reach for across in reach)
                patterns = [pattern for pattern in around if pattern is not None]
        except FormatError:
            return np.zeros(shape, np.float32)
        return bin_patterns(np.concatenate(patterns), shape).mean(axis=0)
