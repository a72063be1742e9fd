"""Dictionaries that were simulated elsewhere: arrays with orientations, or the output of EMsoft's EMEBSD."""

from collections.abc import Callable
from typing import Any

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text, spread_sample, unit
from indexsvc.crystal import Phase, quaternions_from_euler
from indexsvc.dictionary import consistency
from indexsvc.dictionary.build import Source, check_room, checked_mask, write_dictionary
from indexsvc.dictionary.store import Dictionary
from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike, open_hdf5, reading
from indexsvc.forward import Detector
from indexsvc.forward.emsoft import read_detector, read_euler, read_phase
from indexsvc.progress import Progress, silent

_Reader = Callable[[Array], Array]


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
    """Store patterns (n, rows, columns) of one phase as a dictionary. IDs are their row numbers.

    Args:
        patterns: An array, a memory map or an HDF5 dataset; it is read in blocks.
        orientations: Bunge Euler angles (n, 3) in radians, or unit quaternions (n, 4) with the scalar first.
        detector: If given, the patterns and orientations are checked against it.
    """
    if len(patterns.shape) != 3 or patterns.dtype.kind not in "uif":
        raise InputError(f"Dictionary patterns are numbers of shape n×rows×columns, not {shape_text(patterns.shape)}.")
    shape = patterns.shape[1], patterns.shape[2]
    if detector and detector.shape != shape:
        raise InputError(f"The detector is {shape_text(detector.shape)}, but the patterns are {shape_text(shape)}.")
    mask = checked_mask(mask, shape)
    check_room(out, len(patterns), int(mask.sum()))
    quaternions, read = _quaternions(orientations, len(patterns)), _reader(patterns, shape)
    if detector:
        found = _agreement(read, quaternions, phase, detector, mask)
        if found is not None and found < consistency.CONSISTENT:
            raise InputError(
                f"The patterns do not fit their orientations, symmetry and detector: where they overlap they correlate "
                f"only {found:.2f}. Check the pattern centre and its convention, the tilts, that row 0 is the top, and "
                "that the orientations take the sample frame to the crystal frame."
            )
    return write_dictionary([_source(read, quaternions, phase, mask)], mask, out, detector, progress)


def import_emsoft_dictionary(
    path: PathLike,
    out: PathLike,
    *,
    mask: Array | Callable[[Shape], Array | None] | None = None,
    progress: Progress = silent,
) -> Dictionary:
    """Store the patterns that EMsoft's EMEBSD wrote, with their orientations, phase and detector.

    The sign of xpc and the order of the rows depend on the version of EMsoft. Both are found from the patterns.
    `mask` may be a function of the patterns' shape. The pixels that EMsoft masked are always left out.
    """
    with open_hdf5(path) as file, reading(path, "the output of EMsoft's EMEBSD"):
        data, settings = file.get("EMData/EBSD"), file.get("NMLparameters/EBSDNameList")
        if data is None or settings is None or "EBSDPatterns" not in data:
            raise FormatError(f"{path} is not the output of EMsoft's EMEBSD: it has no EMData/EBSD/EBSDPatterns.")
        patterns, phase = data["EBSDPatterns"], read_phase(file, data)
        detectors = [read_detector(file, convention) for convention in ("emsoft5", "emsoft4")]
        shape = detectors[0].shape
        flat = patterns.ndim == 2 and 0 <= patterns.shape[1] - shape[0] * shape[1] < 16  # makedictionary pads its rows
        if not flat and patterns.shape[1:] != shape:
            raise FormatError(f"{path} holds {shape_text(patterns.shape)} values for a {shape_text(shape)} detector.")
        used = checked_mask(mask(shape) if callable(mask) else mask, shape)
        check_room(out, len(patterns), int(used.sum()))
        quaternions = _quaternions(read_euler(file), len(patterns))
        readings = []
        for read in (_reader(patterns, shape), _reader(patterns, shape, upside_down=True)):
            lit = checked_mask(used & read(spread_sample(len(patterns), 64)).any(axis=0), shape)
            readings += [(_agreement(read, quaternions, phase, d, lit) or 0.0, read, lit, d) for d in detectors]
        found, read, lit, detector = max(readings, key=lambda reading: reading[0])
        if found < consistency.CONSISTENT:
            raise FormatError(
                f"The patterns in {path} cannot be shown to fit its orientations and detector: they are too few, or "
                f"where they overlap they correlate only {found:.2f}. Build from the master pattern instead (--master)."
            )
        return write_dictionary([_source(read, quaternions, phase, lit)], lit, out, detector, progress)


def _quaternions(orientations: Array, count: int) -> Array:
    values = np.asarray(orientations, dtype=np.float64)
    if values.shape not in ((count, 3), (count, 4)) or count < 2:
        raise InputError(
            f"A dictionary needs two or more patterns, each with three Euler angles or a quaternion. Found {count:,} "
            f"patterns and orientations of shape {shape_text(values.shape)}."
        )
    if not np.isfinite(values).all():
        raise InputError("The orientations hold NaN or infinite values.")
    if values.shape[1] == 4:
        if not np.allclose(np.linalg.norm(values, axis=1), 1, atol=1e-3):
            raise InputError("The orientations have four columns but are not unit quaternions.")
        return unit(values)
    if np.abs(values).max() > 7:
        raise InputError(f"Euler angles must be in radians, but reach {np.abs(values).max():.0f}. Convert the degrees.")
    return quaternions_from_euler(values)


def _reader(patterns: Any, shape: Shape, upside_down: bool = False) -> _Reader:
    def read(rows: Array) -> Array:
        consecutive = rows[-1] - rows[0] + 1 == len(rows)
        block = np.asarray(patterns[rows[0] : rows[-1] + 1] if consecutive else patterns[rows])
        block = block.view(np.uint8) if block.dtype.kind == "S" else block  # EMsoft's bytes are characters
        images = block.reshape(len(rows), -1)[:, : shape[0] * shape[1]].reshape(-1, *shape).astype(np.float32)
        return images[:, ::-1] if upside_down else images

    return read


def _agreement(read: _Reader, quaternions: Array, phase: Phase, detector: Detector, mask: Array) -> float | None:
    rows = spread_sample(len(quaternions), consistency.SAMPLE)
    return consistency.agreement(np.nan_to_num(read(rows) * mask), quaternions[rows], phase, detector, mask)


def _source(read: _Reader, quaternions: Array, phase: Phase, mask: Array) -> Source:
    # Patterns centred on zero have lost their background. Without a constant in its place, compensation would project
    # out band contrast instead.
    sample = np.nan_to_num(read(spread_sample(len(quaternions), 64))[:, mask])
    lift = np.float32(5 * sample.std() if sample.min() < 0 and sample.mean() < 2 * sample.std() else 0)

    def read_masked(rows: Array) -> Array:
        patterns = np.ascontiguousarray(read(rows)[:, mask]) + lift
        unusable = ~(np.isfinite(patterns).all(axis=1) & (patterns.max(axis=1) > patterns.min(axis=1)))
        if unusable.any():
            raise InputError(
                f"Pattern {rows[unusable][0]:,} of the dictionary is blank, or holds NaN or infinite values."
            )
        return patterns

    return Source(phase, quaternions, read_masked)
