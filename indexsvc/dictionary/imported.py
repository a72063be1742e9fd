"""Dictionaries that were simulated elsewhere: arrays with orientations, or the output of EMsoft's EMEBSD."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text, spread_sample, unit
from indexsvc.crystal import Phase, quaternions_from_euler
from indexsvc.dictionary import consistency
from indexsvc.dictionary.build import check_room, checked_mask
from indexsvc.dictionary.build_steps import Source, write_dictionary
from indexsvc.dictionary.store import Dictionary
from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike, open_hdf5, reading
from indexsvc.forward import Detector
from indexsvc.forward.io.emsoft import read_detector, read_euler, read_phase
from indexsvc.progress import Progress, silent

#: Takes ascending row numbers, and gives their patterns as float32 (n, rows, columns).
_Reader = Callable[[Array], Array]

_INSPECTED_PATTERNS = 64  # the sample that shows which pixels are masked, and whether the background was subtracted
_EMSOFT_ROW_MULTIPLE = 16  # EMsoft's makedictionary flattens each pattern and pads it by fewer values than this.
_MAX_EULER_RAD = 7  # a little over 2π: larger angles are taken to be in degrees
_UNIT_TOLERANCE = 1e-3  # how far a quaternion's length may be from 1

# In standard deviations of the intensities:
_MAX_CENTRED_MEAN = 2  # Patterns with negative values and a lower mean than this have had their background subtracted.
_CONSTANT_BACKGROUND = 5  # This is added to such patterns.


def import_dictionary(
    patterns: Array,
    orientations: Array,
    phase: Phase,
    out: PathLike,
    *,
    detector: Detector | None = None,
    mask: Array | None = None,
    progress: Progress = silent,
) -> Dictionary:
    """Store patterns of one phase, which another program simulated, as a dictionary.

    An entry's ID is its row in `patterns`. The dictionary has no master pattern, so it cannot be used for refinement.

    Args:
        patterns: Integers or floats (n, rows, columns), with row 0 at the top. An array, a memory map or an HDF5
            dataset will do, and is read in blocks. Patterns that are centred on zero are given a constant background.
        orientations: Bunge Euler angles (n, 3) in radians, or unit quaternions (n, 4) with the scalar first. They take
            the sample frame to the crystal frame.
        phase: The phase of all the patterns.
        out: The folder to write. A dictionary that is already there is replaced once the new one is complete.
        detector: The geometry of the patterns. If it is given, the patterns and orientations are checked against it,
            provided that they overlap enough to tell.
        mask: The detector mask, bool (rows, columns): True for the pixels to match. By default all are matched.
        progress: Called with the name of a stage, the entries done, and the entries in all (0 if unknown).

    Returns:
        The new dictionary, open.

    Raises:
        InputError: The shapes of the arguments disagree; there are fewer than two patterns or over 20 million; a
            pattern is blank or not finite, or all are alike; the orientations are in degrees, not finite or not unit
            quaternions; the patterns do not fit the detector; the mask does not leave 64 to 65,536 pixels; or `out`
            holds anything but a dictionary.
        StorageError: `out` cannot be written, or its disk has too little room.

    Example:
        >>> from indexsvc.crystal import sample_fundamental_zone
        >>> from indexsvc.dictionary import import_dictionary
        >>> from indexsvc.forward import Detector, load_master, simulate_patterns
        >>> master = load_master("master.h5")
        >>> detector = Detector((30, 30), (0.425, 0.213, 0.501))
        >>> orientations = sample_fundamental_zone(master.phase.symmetry, 10)
        >>> patterns = simulate_patterns(master, detector, orientations)
        >>> imported = import_dictionary(patterns, orientations, master.phase, "imported_nickel", detector=detector)
        >>> imported.description.entries
        361
    """
    if len(patterns.shape) != 3 or patterns.dtype.kind not in "uif":
        raise InputError(f"Dictionary patterns are numbers of shape n×rows×columns, not {shape_text(patterns.shape)}.")
    shape = patterns.shape[1], patterns.shape[2]
    if detector and detector.shape != shape:
        raise InputError(f"The detector is {shape_text(detector.shape)}, but the patterns are {shape_text(shape)}.")
    mask = checked_mask(mask, shape)
    check_room(out, len(patterns), int(mask.sum()))
    quaternions = _checked_quaternions(orientations, len(patterns))

    read = _reader(patterns, shape)
    if detector:
        correlation = _sample_correlation(read, quaternions, phase, detector, mask)
        if correlation is not None and correlation < consistency.MIN_CORRELATION:
            raise InputError(
                "The patterns do not fit their orientations, symmetry and detector: where they overlap they correlate "
                f"only {correlation:.2f}. Check the pattern centre and its convention, the tilts, that row 0 is the "
                "top, and that the orientations take the sample frame to the crystal frame."
            )
    source = _imported_source(read, quaternions, phase, mask)
    return write_dictionary([source], mask, out, detector, progress)


def import_emsoft_dictionary(
    path: PathLike,
    out: PathLike,
    *,
    mask: Array | Callable[[Shape], Array | None] | None = None,
    progress: Progress = silent,
) -> Dictionary:
    """Store the patterns that EMsoft's EMEBSD wrote as a dictionary, with their orientations, phase and detector.

    The sign of xpc and the order of the rows depend on the version of EMsoft. Both are found from the patterns. The
    dictionary has no master pattern, so it cannot be used for refinement.

    Args:
        path: EMEBSD's HDF5 file. It may hold images, or the flattened patterns of its makedictionary setting.
        out: The folder to write. A dictionary that is already there is replaced once the new one is complete.
        mask: The detector mask, bool (rows, columns): True for the pixels to match. It may also be a function that
            makes the mask from the patterns' shape. The pixels that EMsoft masked are always left out.
        progress: Called with the name of a stage, the entries done, and the entries in all (0 if unknown).

    Returns:
        The new dictionary, open.

    Raises:
        FormatError: The file is missing, damaged or not EMEBSD's, or its patterns cannot be shown to fit its
            orientations and detector.
        InputError: The mask, a pattern, the orientations or `out` are refused, as by `import_dictionary`.
        StorageError: `out` cannot be written, or its disk has too little room.

    Example:
        >>> from indexsvc.dictionary import import_emsoft_dictionary
        >>> from indexsvc.forward import circular_mask
        >>> dictionary = import_emsoft_dictionary("EBSDout.h5", "from_emsoft", mask=circular_mask)  # doctest: +SKIP
    """
    with open_hdf5(path) as file, reading(path, "the output of EMsoft's EMEBSD"):
        data = file.get("EMData/EBSD")
        settings = file.get("NMLparameters/EBSDNameList")
        if data is None or settings is None or "EBSDPatterns" not in data:
            raise FormatError(f"{path} is not the output of EMsoft's EMEBSD: it has no EMData/EBSD/EBSDPatterns.")
        patterns = data["EBSDPatterns"]
        phase = read_phase(file, data)
        detectors = [read_detector(file, convention) for convention in ("emsoft5", "emsoft4")]
        shape = detectors[0].shape
        if not _holds_patterns_of_shape(patterns, shape):
            raise FormatError(f"{path} holds {shape_text(patterns.shape)} values for a {shape_text(shape)} detector.")
        requested_mask = checked_mask(mask(shape) if callable(mask) else mask, shape)
        check_room(out, len(patterns), int(requested_mask.sum()))
        quaternions = _checked_quaternions(read_euler(file), len(patterns))

        best = _best_convention(patterns, quaternions, phase, detectors, requested_mask)
        if best.correlation < consistency.MIN_CORRELATION:
            raise FormatError(
                f"The patterns in {path} cannot be shown to fit its orientations and detector: they are too few, or "
                f"where they overlap they correlate only {best.correlation:.2f}. Simulate the dictionary instead: "
                "give the master pattern to `build_dictionary()`."
            )
        source = _imported_source(best.read, quaternions, phase, best.mask)
        return write_dictionary([source], best.mask, out, best.detector, progress)


def _holds_patterns_of_shape(patterns: Any, shape: Shape) -> bool:
    """Whether an EMsoft dataset holds such patterns, either as images or flattened and padded."""
    if patterns.ndim == 2:
        padding = patterns.shape[1] - shape[0] * shape[1]
        return 0 <= padding < _EMSOFT_ROW_MULTIPLE
    return patterns.shape[1:] == shape


class _Convention(NamedTuple):
    """One way to read an EMsoft file, and how well the patterns then agree where they overlap."""

    read: _Reader
    mask: Array
    detector: Detector
    correlation: float


def _best_convention(
    patterns: Any, quaternions: Array, phase: Phase, detectors: list[Detector], requested_mask: Array
) -> _Convention:
    """Try both orders of the rows with each detector, and keep the most consistent."""
    shape = detectors[0].shape
    conventions = []
    for upside_down in (False, True):
        read = _reader(patterns, shape, upside_down)
        emsoft_mask = read(spread_sample(len(patterns), _INSPECTED_PATTERNS)).any(axis=0)
        mask = checked_mask(requested_mask & emsoft_mask, shape)
        for detector in detectors:
            correlation = _sample_correlation(read, quaternions, phase, detector, mask)
            conventions.append(_Convention(read, mask, detector, correlation or 0.0))
    return max(conventions, key=lambda convention: convention.correlation)


def _checked_quaternions(orientations: Array, count: int) -> Array:
    """Unit quaternions (count, 4) from Euler angles in radians or from quaternions."""
    values = np.asarray(orientations, dtype=np.float64)
    if values.shape not in ((count, 3), (count, 4)) or count < 2:
        raise InputError(
            f"A dictionary needs two or more patterns, each with three Euler angles or a quaternion. Found {count:,} "
            f"patterns and orientations of shape {shape_text(values.shape)}."
        )
    if not np.isfinite(values).all():
        raise InputError("The orientations hold NaN or infinite values.")
    if values.shape[1] == 4:
        if not np.allclose(np.linalg.norm(values, axis=1), 1, atol=_UNIT_TOLERANCE):
            raise InputError("The orientations have four columns but are not unit quaternions.")
        return unit(values)
    largest_angle = np.abs(values).max()
    if largest_angle > _MAX_EULER_RAD:
        raise InputError(f"Euler angles must be in radians, but reach {largest_angle:.0f}. Convert them from degrees.")
    return quaternions_from_euler(values)


def _reader(patterns: Any, shape: Shape, upside_down: bool = False) -> _Reader:
    """A reader of an array or dataset whose patterns are images, or are flattened and perhaps padded."""

    def read(rows: Array) -> Array:
        consecutive = rows[-1] - rows[0] + 1 == len(rows)
        selection = slice(rows[0], rows[-1] + 1) if consecutive else rows
        block = np.asarray(patterns[selection])
        if block.dtype.kind == "S":  # EMsoft stores bytes as characters.
            block = block.view(np.uint8)
        unpadded = block.reshape(len(rows), -1)[:, : shape[0] * shape[1]]
        images = unpadded.reshape(-1, *shape).astype(np.float32)
        return images[:, ::-1] if upside_down else images

    return read


def _sample_correlation(
    read: _Reader, quaternions: Array, phase: Phase, detector: Detector, mask: Array
) -> float | None:
    """`consistency.overlap_correlation` for a sample of the patterns."""
    rows = spread_sample(len(quaternions), consistency.SAMPLE_PATTERNS)
    patterns = np.nan_to_num(read(rows) * mask)
    return consistency.overlap_correlation(patterns, quaternions[rows], phase, detector, mask)


def _missing_background(read: _Reader, count: int, mask: Array) -> np.float32:
    """The constant to add to patterns that are centred on zero, and 0 for any others.

    Such patterns have lost their background. With nothing in its place, compensation would project out band contrast.
    """
    sample = np.nan_to_num(read(spread_sample(count, _INSPECTED_PATTERNS))[:, mask])
    deviation = sample.std()
    if sample.min() < 0 and sample.mean() < _MAX_CENTRED_MEAN * deviation:
        return np.float32(_CONSTANT_BACKGROUND * deviation)
    return np.float32(0)


def _imported_source(read: _Reader, quaternions: Array, phase: Phase, mask: Array) -> Source:
    background = _missing_background(read, len(quaternions), mask)

    def read_masked(rows: Array) -> Array:
        patterns = np.ascontiguousarray(read(rows)[:, mask]) + background
        finite = np.isfinite(patterns).all(axis=1)
        has_contrast = patterns.max(axis=1) > patterns.min(axis=1)
        unusable = rows[~(finite & has_contrast)]
        if len(unusable):
            raise InputError(f"Pattern {unusable[0]:,} of the dictionary is blank, or holds NaN or infinite values.")
        return patterns

    return Source(phase, quaternions, read_masked)
