"""Simulating a dictionary from master patterns, and the limits that are checked before any work."""

import shutil
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text, size_text
from indexsvc.compiled.codes import MAX_WIDTH, padded
from indexsvc.crystal import sample_fundamental_zone
from indexsvc.crystal.sampling import check_grid, expected_count
from indexsvc.dictionary.build_steps import Source, write_dictionary
from indexsvc.dictionary.description import distinct_names
from indexsvc.dictionary.store import Dictionary, check_replaceable
from indexsvc.errors import InputError, StorageError
from indexsvc.files import PathLike, nearest_folder
from indexsvc.forward import Detector, ForwardModel, MasterPattern
from indexsvc.forward.patterns import PatternSimulator
from indexsvc.progress import Progress, silent

MAX_ENTRIES = 20_000_000
MIN_PIXELS = 64  # inside the detector mask
MAX_PIXELS = MAX_WIDTH  # inside the detector mask: the longest 8-bit dot product that cannot overflow
_MAX_DETECTOR_PIXELS = 4 * MAX_PIXELS  # of a whole pattern, before the mask

_BYTES_PER_PIXEL = 2  # an 8-bit code and its remainder
_OTHER_BYTES_PER_ENTRY = 800  # an allowance for its orientation, links, components and cells


def build_dictionary(
    masters: MasterPattern | Sequence[MasterPattern],
    detector: Detector,
    out: PathLike,
    *,
    grid: int = 100,
    mask: Array | None = None,
    model: ForwardModel | None = None,
    progress: Progress = silent,
) -> Dictionary:
    """Simulate a pattern for every orientation of a cubochoric grid, and store them as a dictionary.

    The patterns are simulated in blocks, so the dictionary may be larger than the memory. On disk it takes about two
    bytes for each matched pixel of each entry.

    Args:
        masters: A master pattern, or one for each phase. A phase that repeats an earlier one's name has its position
            added, as in "Ni (2)".
        detector: The shape of the patterns, the pattern centre and the tilts.
        out: The folder to write. A dictionary that is already there is replaced once the new one is complete. Hidden
            files in its folder, such as `.git`, are kept.
        grid: The cubochoric N. Neighbouring orientations are about 123° / N apart. The default is the paper's, and
            gives 333,227 entries for nickel.
        mask: The detector mask, bool (rows, columns): True for the pixels to match. By default all are matched.
        model: What the camera adds to the plain projection of the master pattern. By default it adds nothing, and
            the polarity is the physical one.
        progress: Called with the name of a stage, the entries done, and the entries in all (0 if unknown).

    Returns:
        The new dictionary, open.

    Raises:
        InputError: There is no master pattern; `grid` is out of range or gives over 20 million entries; the mask has
            the wrong shape or does not leave 64 to 65,536 pixels; `model` needs Monte Carlo results that a master
            pattern lacks or that do not suit the detector; the entries are all alike; or `out` holds anything but a
            dictionary.
        StorageError: `out` cannot be written, or its disk has too little room.

    Example:
        >>> from indexsvc.dictionary import build_dictionary
        >>> from indexsvc.forward import Detector, load_master
        >>> detector = Detector((30, 30), (0.425, 0.213, 0.501))
        >>> coarse = build_dictionary(load_master("master.h5"), detector, "coarse_nickel", grid=10)
        >>> coarse.description.entries
        361
    """
    masters = [masters] if isinstance(masters, MasterPattern) else list(masters)
    if not masters:
        raise InputError("A dictionary needs at least one master pattern.")
    check_grid(grid)
    masters = with_distinct_names(masters)
    mask = checked_mask(mask, detector.shape)
    expected_entries = sum(expected_count(master.phase.symmetry, grid) for master in masters)
    check_room(out, expected_entries, int(mask.sum()))

    model = model or ForwardModel()
    simulators = [PatternSimulator(master, detector, model, mask) for master in masters]
    progress("Sampling orientations", 0, 0)
    sources = [_simulated_source(simulator, grid) for simulator in simulators]
    return write_dictionary(sources, mask, out, detector, progress, grid, model)


def with_distinct_names(masters: list[MasterPattern]) -> list[MasterPattern]:
    """The master patterns, with the `distinct_names` of their phases."""
    names = distinct_names([master.phase.name for master in masters])
    return [
        replace(master, phase=replace(master.phase, name=name)) for master, name in zip(masters, names, strict=True)
    ]


def _simulated_source(simulate: PatternSimulator, grid: int) -> Source:
    master = simulate.master
    orientations = sample_fundamental_zone(master.phase.symmetry, grid)
    return Source(master.phase, orientations, lambda rows: simulate(orientations[rows]), master)


def checked_mask(mask: Array | None, shape: Shape) -> Array:
    """The detector mask as bool (rows, columns). Any value but 0 is True, and None stands for all the pixels.

    Raises:
        InputError: The patterns are too large, the mask is not of their `shape`, or it leaves too few or too many
            pixels.
    """
    if shape[0] * shape[1] > _MAX_DETECTOR_PIXELS:
        raise InputError(
            f"{shape_text(shape)} patterns are too large to match. Bin them to a smaller `shape`, such as 60x60."
        )
    mask = np.ones(shape, bool) if mask is None else np.asarray(mask) != 0
    if mask.shape != shape:
        raise InputError(f"The mask is {shape_text(mask.shape)}, but the patterns are {shape_text(shape)}.")
    if not MIN_PIXELS <= mask.sum() <= MAX_PIXELS:
        raise InputError(
            f"A dictionary matches {MIN_PIXELS} to {MAX_PIXELS:,} pixels, not {mask.sum():,}. Choose another `shape` "
            "or `mask`; 60x60 is usual."
        )
    return mask


def check_room(out: PathLike, entries: int, pixels: int) -> None:
    """Check, before any work, that `out` can take a dictionary of this many entries and matched pixels.

    Raises:
        InputError: There are too many entries, or `out` holds anything but a dictionary.
        StorageError: `out` cannot be written, or its disk has too little room.
    """
    check_replaceable(out)
    if entries > MAX_ENTRIES:
        raise InputError(
            f"That would be about {entries:,} entries; the limit is {MAX_ENTRIES:,}. Use a smaller `grid`."
        )
    needed = entries * (_BYTES_PER_PIXEL * padded(pixels) + _OTHER_BYTES_PER_ENTRY)
    free = shutil.disk_usage(nearest_folder(out)).free
    if needed > free:
        raise StorageError(
            f"{out} would take {size_text(needed)} for about {entries:,} entries of {pixels:,} pixels, but only "
            f"{size_text(free)} is free. Use a smaller `grid` or `shape`."
        )
