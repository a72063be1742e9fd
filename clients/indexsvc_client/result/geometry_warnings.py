"""Reasons to doubt a run's geometry, in words: from what the scan's file states, and from a test of its patterns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.forward import Detector
from indexsvc_client.geometry.plausibility import edge_on_warning
from indexsvc_client.io.scans.corrections import FLIP_AXES
from indexsvc_client.result.record import GeometryCheck, RunRecord

#: The mean angle between two geometries' pixels that is worth a warning.
_TOLERANCE_DEG = 0.5
#: A centre is worth a warning if it is off by more than this, or rotates orientations by more than that. Real patterns
#: differ from simulated ones, so two good fits of their centre differ by about 0.005, or 0.5°.
_PC_TOLERANCE = 0.007
_PC_TOLERANCE_DEG = 0.7
#: Patterns that reach this significance at another centre are of the dictionary's phase.
_SURE_SIGNIFICANCE = 13.0
#: The patterns contradict a centre if they put a coordinate this many standard deviations from it.
_STANDARD_DEVIATIONS = 4

_UNFOLLOWED_START = "The file's pattern centre moves"
_FLIP_WORDS = {"vertical": "turned upside down", "horizontal": "mirrored", "both": "turned by 180°"}


def geometry_warning(record: RunRecord) -> str | None:
    """A warning if the scan's file states another geometry than the dictionary's."""
    ours = record.dictionary.detector
    if not (record.scan.geometry and ours):
        return None
    theirs = replace(ours, **record.scan.geometry)  # What the file leaves open is no difference.
    angle = _angle_between_deg(ours, theirs)
    if angle <= _TOLERANCE_DEG:
        return None
    advice = "Build one that fits: `build_dictionary(master, scan.detector, ...)`"
    if edge_on_warning(theirs) and not edge_on_warning(ours):
        advice = "The file's tilts are probably wrong: with them the screen would see the sample edge-on."
    return (
        f"The scan's geometry differs from the dictionary's by {angle:.1f}° on average, and orientations may be as far "
        f"off. The scan has {theirs}. The dictionary has {ours}. {advice}"
    )


def unfollowed_centres_warning(detector: Detector, shifts: Array) -> str | None:
    """A warning if the file's own centres, given less their mean (points, 3), move by enough to matter."""
    farthest = shifts[np.linalg.norm(detector.point_shifts(shifts), axis=1).argmax()]
    angle = _angle_between_deg(detector, replace(detector, pc=detector.pc + farthest))
    if angle <= _PC_TOLERANCE_DEG:
        return None
    return (
        f"{_UNFOLLOWED_START} by {np.ptp(shifts, axis=0).max():.3f} across the map, which rotates "
        f"orientations by up to about {angle:.1f}°. Only refinement corrects that: add `refine=True`."
    )


def _angle_between_deg(first: Detector, second: Detector) -> float:
    """The mean angle between the directions of two geometries' pixels."""
    cosines = (first.directions() * second.directions()).sum(axis=-1)
    return float(np.degrees(np.arccos(np.minimum(cosines, 1))).mean())


def explains_weak_matches(check: GeometryCheck, detector: Detector | None) -> bool:
    """Whether the check has found a fault of geometry without which the patterns match beyond doubt."""
    is_sure = (check.fitted_significance or 0) >= _SURE_SIGNIFICANCE
    return bool(check.flip or check.invert_contrast or (is_sure and _centre_warning(check, detector)))


def check_warnings(check: GeometryCheck, record: RunRecord) -> tuple[str, ...]:
    """The warnings that follow from the test of a run's patterns."""
    warnings = [_contrast_warning(check, record), _flip_warning(check, record)]
    if not any(warnings):
        warnings = [
            _centre_warning(check, record.dictionary.detector, record.geometry is not None),
            _movement_warning(check, record),
        ]
    return tuple(warning for warning in warnings if warning)


def _centre_warning(check: GeometryCheck, detector: Detector | None, is_rings: bool = False) -> str | None:
    """A warning if the patterns clearly have another centre than the dictionary's, and one that matters."""
    if detector is None or check.pc is None or check.pc_error is None or check.rotation_deg is None:
        return None
    offset = np.abs(np.subtract(check.pc, detector.pc))
    is_clear = (offset > _STANDARD_DEVIATIONS * np.array(check.pc_error)).any()
    if not is_clear or (offset.max() <= _PC_TOLERANCE and check.rotation_deg <= _PC_TOLERANCE_DEG):
        return None
    advice = (
        "Give that as `pc`."
        if is_rings
        else "Build the dictionary with that as `pc`, or with what `calibrate()` finds."
    )
    return (
        f"The pattern centre is off by {offset.max():.3f}, which rotates orientations by about "
        f"{check.rotation_deg:.1f}°. Their error bounds leave that out. If the phase is right, the patterns have their "
        f"centre at {_centre_text(check.pc)}. {advice}"
    )


def _movement_warning(check: GeometryCheck, record: RunRecord) -> str | None:
    already_said = any(warning.startswith(_UNFOLLOWED_START) for warning in record.scan.warnings or ())
    if check.movement_deg is None or check.movement_deg <= _PC_TOLERANCE_DEG or already_said:
        return None
    advice = "To follow it, add `refine=True`, and unless the file has each point's centre, `screen_height_mm`."
    if record.geometry:
        advice = "A fit follows it: leave out `Geometry.fit=False`."
    elif record.settings.moving_pc:
        advice = "The movement that refinement followed is not theirs. Check where it came from."
    return (
        f"The patterns show that their centre moves across the map, which rotates orientations by up to about "
        f"{check.movement_deg:.1f}°. Their error bounds leave that out. {advice}"
    )


def _contrast_warning(check: GeometryCheck, record: RunRecord) -> str | None:
    if not check.invert_contrast:
        return None
    advice = "Leave out `invert_contrast`" if record.scan.invert_contrast else "Add `invert_contrast=True`"
    return f"The patterns' contrast is inverted, so the orientations are wrong: their negatives match. {advice}."


def _flip_warning(check: GeometryCheck, record: RunRecord) -> str | None:
    """Flipped patterns fit exactly as well as upright ones with a flipped centre, so the warning must name both."""
    if not check.flip:
        return None
    # The check's flip comes on top of any with which the scan was read.
    axes = set(FLIP_AXES[check.flip]) ^ set(FLIP_AXES.get(record.scan.flip or "", ()))
    flip = next((name for name, own in FLIP_AXES.items() if set(own) == axes), None)
    remedy = f"use `flip='{flip}'`" if flip else "leave out `flip`"
    other_centre = "on the other side of the screen's middle"
    if record.dictionary.detector:
        x, y, z = record.dictionary.detector.pc
        pc = (x if check.flip == "vertical" else 1 - x, y if check.flip == "horizontal" else 1 - y, z)
        other_centre = f"near {_centre_text(pc)}"
    return (
        f"The orientations are wrong: the patterns match this dictionary far better when they are "
        f"{_FLIP_WORDS[check.flip]}. Either they are stored so, and you should {remedy}. Or the dictionary's centre is "
        f"wrong, perhaps by its convention, and theirs is {other_centre}. Both fit equally well, and only one gives "
        f"the right orientations. On most cameras the centre is in the upper half of the screen."
    )


def _centre_text(pc: Sequence[float]) -> str:
    return f"({', '.join(f'{value:.4f}' for value in pc)}) in Bruker's convention"
