"""The judgement of a geometry: whether to believe a fit, and the reasons to doubt a geometry that is used."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc.forward import Detector
from indexsvc.forward.detector import looks_through_steep_sample
from indexsvc_client.findings import Finding, finding
from indexsvc_client.geometry.indexed_fit import IndexedFit

#: Why a fit is rejected if the patterns' negatives fit better.
NEGATIVES = "The patterns fit far better as negatives, so their contrast is inverted. Add `invert_contrast=True`."

#: A centre is worth a finding if it rotates orientations by more than this. Real patterns differ from simulated ones,
#: so two good fits of their centre differ by about 0.5°.
CENTRE_TOLERANCE_DEG = 0.7


class Limits(NamedTuple):
    """What a fit must reach to be believed.

    Attributes:
        matched: The least fraction of the sample that matches.
        grains: With fewer grains than this, a wrong centre can stretch another phase into a fair match.
        matched_of_few_grains: The least fraction that must match then.
        grains_if_weak: The least number of grains if a smaller fraction matches, and weakly too.
        unguessed_significance: The median significance that few grains need at a centre far from any guess. In a run,
            one real pattern reaches 10.2 at a centre that rotates it by 10°.
        pc_error: The largest standard deviation of a coordinate of the centre.
        disagreement: The largest scatter of the patterns' own centres. A wrong phase gives 0.02, real patterns 0.002.
    """

    matched: float
    grains: int
    matched_of_few_grains: float
    grains_if_weak: int
    unguessed_significance: float
    pc_error: float
    disagreement: float


#: The matches of few grains must have this median significance.
_LEAST_FEW_GRAIN_SIGNIFICANCE = 9.0
#: For a run, which fits 64 patterns or more, and lets their centre move across the map.
RUN_LIMITS = Limits(
    matched=0.25,
    grains=3,
    matched_of_few_grains=0.6,
    grains_if_weak=5,
    unguessed_significance=10.5,
    pc_error=0.01,
    disagreement=0.01,
)
#: For a calibration, which fits one centre to about nine patterns. On a wide map theirs do disagree.
CALIBRATION_LIMITS = Limits(
    matched=1 / 3,
    grains=2,
    matched_of_few_grains=0.75,
    grains_if_weak=2,
    unguessed_significance=_LEAST_FEW_GRAIN_SIGNIFICANCE,
    pc_error=0.01,
    disagreement=math.inf,
)

#: Few grains leave no doubt if their centre lies this near the stated one, and they have this median significance.
_NEAR_STATED = 0.02
_CLEAR_SIGNIFICANCE = 13.0
#: A fit is ambiguous if a centre this far away has this fraction of its strength.
_OTHER_CENTRE = 0.03
_RIVAL_STRENGTH = 0.85

#: A fit is in doubt if a coordinate of the centre ends farther than this from the stated one.
_FAR_FROM_STATED = 0.1
#: A fit is the stated centre's mirror image if its x is this many times nearer to that, and at least this far off.
_NEARER_TO_MIRROR = 4
_MIN_MIRROR_DISTANCE = 0.03

#: The screen sees the sample edge-on if at least this fraction of it lies on each side of the sample's plane.
_EDGE_ON_FRACTION = 0.05
#: A sample that is tilted by less than this is nearly flat, and such a screen is nearly upright.
_FLAT_DEG = 35
#: From this tilt on, a sample is set up for backscatter, and its patterns fall mostly below the source.
_BACKSCATTER_TILT_DEG = 45
#: A centre is unusually low on the screen beyond this y, in Bruker's convention. Most lie from 0.1 to 0.45.
_LOWEST_USUAL_Y = 0.51
#: A centre is unusually far to one side if its x is more than this from the middle.
_WIDEST_USUAL_X = 0.15
#: The mean angle between two geometries' pixels that is worth a finding.
_OTHER_GEOMETRY_DEG = 0.5


def why_rejected(
    fits: Sequence[IndexedFit], phases: Sequence[Phase], limits: Limits, guess: Sequence[float] | None = None
) -> str | None:
    """Why the strongest of some fits cannot be believed. None if it can. `guess` is a centre known beforehand."""
    best = max(fits, key=lambda fit: fit.strength, default=None)
    names = " or ".join(phase.name for phase in phases)
    check = "Check the phase and the voltage, and that the patterns show bands."
    if best is None or best.matched < limits.matched:
        matched = f"Only {best.matched:.0%}" if best and best.matched else "None"
        return f"{matched} of the sampled patterns match {names} at any pattern centre. {check}"
    if _has_too_few_grains(best, limits, guess):
        return f"The patterns that match {names} are too few or too weak, and of too few grains. {check}"
    if best.fit.disagreement.max() > limits.disagreement:
        return (
            f"The patterns that match {names} disagree on their centre by {best.fit.disagreement.max():.3f}, as those "
            f"of another phase do. Check the phase, and if they come from a wide map, `map_shape`."
        )
    if not best.fit.pc_error.max() <= limits.pc_error:
        return f"The patterns leave their centre uncertain by {best.fit.pc_error.max():.3f}. More or better ones help."
    for other in fits:
        apart = _distance(other, best.fit.detector.pc)
        if apart > _OTHER_CENTRE and other.strength >= _RIVAL_STRENGTH * best.strength:
            return f"Two pattern centres that lie {apart:.2f} apart fit about equally well. {check}"
    return None


def _has_too_few_grains(fit: IndexedFit, limits: Limits, guess: Sequence[float] | None) -> bool:
    """Whether a fit has too few grains for how well they match."""
    most_match = fit.matched >= limits.matched_of_few_grains
    if fit.grains < limits.grains:
        is_near = _distance(fit, guess) <= _FAR_FROM_STATED
        least = _LEAST_FEW_GRAIN_SIGNIFICANCE if is_near else limits.unguessed_significance
        return not (most_match and fit.significance >= least)
    return fit.grains < limits.grains_if_weak and not (most_match or fit.significance >= _LEAST_FEW_GRAIN_SIGNIFICANCE)


def _distance(fit: IndexedFit, pc: Sequence[float] | None) -> float:
    """The largest difference between a coordinate of a fit's centre and of another. It is infinite if there is none."""
    return math.inf if pc is None else float(np.abs(np.subtract(fit.fit.detector.pc, pc)).max())


def is_beyond_doubt(fit: IndexedFit, stated_pc: Sequence[float] | None = None) -> bool:
    """Whether no other start need be tried: several grains match, or clear patterns confirm the stated centre."""
    if fit.fit.disagreement.max() > RUN_LIMITS.disagreement or fit.matched < RUN_LIMITS.matched_of_few_grains:
        return False
    is_near = _distance(fit, stated_pc) <= _NEAR_STATED
    return fit.grains >= RUN_LIMITS.grains or bool(is_near and fit.significance >= _CLEAR_SIGNIFICANCE)


def may_have_wrong_centre(fits: Sequence[IndexedFit], patterns: int) -> bool:
    """Whether a sample has so few grains that it matches at wrong centres, and no fit is clearer than those are."""
    best = max(fits, key=lambda fit: fit.strength, default=None)
    if best is None:
        return patterns < RUN_LIMITS.grains
    is_few = best.grains < RUN_LIMITS.grains and best.matched >= RUN_LIMITS.matched_of_few_grains
    return is_few and best.significance < _CLEAR_SIGNIFICANCE


def is_weak(fit: IndexedFit) -> bool:
    """Whether clearer patterns would be likely to give a better fit."""
    return fit.matched < RUN_LIMITS.matched_of_few_grains or fit.significance < _LEAST_FEW_GRAIN_SIGNIFICANCE


def beats_all(fit: IndexedFit, others: Sequence[IndexedFit]) -> bool:
    """Whether most of the sample matches in one fit, and no other rivals it."""
    strongest = max((other.strength for other in others), default=0)
    return fit.matched >= RUN_LIMITS.matched_of_few_grains and _RIVAL_STRENGTH * fit.strength > strongest


def fit_findings(fit: IndexedFit, stated_pc: Sequence[float] | None) -> Iterator[Finding]:
    """The reasons to doubt a fit that is believed."""
    if fit.grains == 1:
        yield finding(
            "one_grain",
            "The fit rests on one grain, so it does not confirm the phase: fcc can "
            "match bcc at a wrong centre. If the phase is in doubt, `identify_phases()` compares the candidates.",
        )
    if stated_pc is None:
        return
    pc = fit.fit.detector.pc
    moved = np.abs(np.subtract(pc, stated_pc))
    if moved[0] > max(_MIN_MIRROR_DISTANCE, _NEARER_TO_MIRROR * abs(pc[0] - (1 - stated_pc[0]))):
        yield finding(
            "mirrored_centre",
            f"The centre's x is {pc[0]:.3f}, the mirror image of the guess's {stated_pc[0]:.3f}. If the patterns are "
            f"mirrored, every orientation will be wrong: add `flip='horizontal'`.",
        )
    elif moved.max() > _FAR_FROM_STATED:
        yield finding(
            "far_from_stated_centre",
            f"The centre is {moved.max():.2f} from the guess. Check the phase, the guess's convention, and that the "
            f"patterns are not flipped (`flip`).",
        )


def detector_findings(detector: Detector) -> Iterator[Finding]:
    """The reasons to doubt a geometry that patterns may fit perfectly, but that no microscope is likely to have."""
    if _is_edge_on(detector):
        yield finding(
            "edge_on",
            f"With a sample tilt of {detector.sample_tilt_deg:g}° and a camera tilt of {detector.camera_tilt_deg:g}°, "
            f"the screen sees the sample edge-on. No pattern is taken so. A tilt is probably wrong, and every "
            f"orientation is rotated by as much. Give `sample_tilt_deg`, usually 70, or for on-axis transmission "
            f"`camera_tilt_deg`.",
        )
    elif looks_through_steep_sample(detector):
        yield finding(
            "behind_sample",
            f"With a sample tilt of {detector.sample_tilt_deg:g}° and a camera tilt of {detector.camera_tilt_deg:g}°, "
            f"the screen sees the back of a steeply tilted sample. No pattern is taken so, and every orientation is "
            f"rotated by the error. Give `sample_tilt_deg` as the tilt toward the screen, usually 70.",
        )
    elif _is_unusual_tilt(detector):
        yield finding(
            "unusual_tilt",
            f"A sample tilt of {detector.sample_tilt_deg:g}° is unusual for a camera at the side. If it is the angle "
            f"to the beam, give {90 - detector.sample_tilt_deg:g} as `sample_tilt_deg`.",
        )
    x, y, _ = detector.pc
    if detector.sample_tilt_deg >= _BACKSCATTER_TILT_DEG and y > _LOWEST_USUAL_Y:
        yield finding(
            "unusual_centre",
            f"The pattern centre is unusually low on the screen, {y:.2f} of the way down. If the patterns are upside "
            f"down, every orientation will be wrong: add `flip='vertical'`, or 'both' if the camera is turned by 180°.",
        )
    elif abs(x - 0.5) > _WIDEST_USUAL_X:
        yield finding(
            "unusual_centre",
            f"The pattern centre is unusually far to one side, at x = {x:.2f}. Check that the patterns are not "
            f"cropped, turned by 90° or flipped (`flip`).",
        )


def built_in_findings(built_in: Detector, in_file: Detector, unfollowed_centres: Array | None) -> Iterator[Finding]:
    """Where a scan's file contradicts the detector that a dictionary was built for.

    Args:
        built_in: The dictionary's detector.
        in_file: The detector as the file has it.
        unfollowed_centres: The file's centre of each point (points, 3), if it has them and the run does not use them.
    """
    centres = np.zeros((0, 3)) if unfollowed_centres is None else unfollowed_centres
    known = centres[np.isfinite(centres).all(axis=1)]
    if len(known):
        shifts = known - np.mean(known, axis=0, dtype=float)
        farthest = shifts[np.linalg.norm(built_in.point_shifts(shifts), axis=1).argmax()]
        angle_deg = _angle_between_deg(built_in, replace(built_in, pc=built_in.pc + farthest))
        if angle_deg > CENTRE_TOLERANCE_DEG:
            yield finding(
                "file_centres_not_followed",
                f"The file's pattern centre moves by {np.ptp(shifts, axis=0).max():.3f} across the map, which rotates "
                f"orientations by up to about {angle_deg:.1f}°. Only refinement corrects that: add `refine=True`.",
            )
    if (angle_deg := _angle_between_deg(built_in, in_file)) > _OTHER_GEOMETRY_DEG:
        advice = "Build one that fits: `build_dictionary(master, scan.detector, ...)`"
        if _is_edge_on(in_file) and not _is_edge_on(built_in):
            advice = "The file's tilts are probably wrong: with them the screen would see the sample edge-on."
        yield finding(
            "other_geometry",
            f"The scan's geometry differs from the dictionary's by {angle_deg:.1f}° on average, and orientations may "
            f"be as far off. The scan has {in_file}. The dictionary has {built_in}. {advice}",
        )


def _is_edge_on(detector: Detector) -> bool:
    """Whether the sample's plane cuts the screen, as it does when a file has 0° for a tilt that it never knew."""
    in_front = float(np.mean(detector.directions()[..., 2] > 0))
    return min(in_front, 1 - in_front) >= _EDGE_ON_FRACTION


def _is_unusual_tilt(detector: Detector) -> bool:
    """Whether a nearly flat sample reflects onto an upright screen, as when 20° is stated for 70°."""
    is_in_front = detector.directions()[..., 2].mean() > 0
    return bool(is_in_front and 0 <= detector.sample_tilt_deg < _FLAT_DEG and abs(detector.camera_tilt_deg) < _FLAT_DEG)


def _angle_between_deg(first: Detector, second: Detector) -> float:
    """The mean angle between the directions of two geometries' pixels."""
    cosines = (first.directions() * second.directions()).sum(axis=-1)
    return float(np.degrees(np.arccos(np.minimum(cosines, 1))).mean())
