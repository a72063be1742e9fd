"""Reasons to doubt a result, in words. A wrong geometry or phase still gives a map that looks clean."""

from dataclasses import replace
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.dictionary.description import phases_from_json
from indexsvc.forward import Detector
from indexsvc_client.results.table import Columns

_GEOMETRY_TOLERANCE_DEG = 0.5
_CONVINCING = 9.0  # The wrong geometry or phase reaches a significance of about 7, where a few bands line up.
_DOUBTFUL = 7.0
_COARSE_SPACING_DEG = 2.6
_CLOSE_RIVAL, _MANY_RIVALS = 0.85, 0.04


def geometry_warning(run: dict[str, Any]) -> str | None:
    """A warning if the scan's file states another geometry than the dictionary's."""
    stated = run["scan"].get("geometry")
    if not (stated and run["dictionary"]["detector"]):
        return None
    ours = Detector(**run["dictionary"]["detector"])
    theirs = replace(ours, **stated)  # What the file leaves open is no difference.
    cosines = (ours.directions() * theirs.directions()).sum(axis=-1)
    angle = float(np.degrees(np.arccos(np.minimum(cosines, 1))).mean())
    if angle <= _GEOMETRY_TOLERANCE_DEG:
        return None
    return (
        f"The scan's geometry differs from the dictionary's by {angle:.1f}° on average, and orientations may be as far "
        f"off. The scan has {theirs}. The dictionary has {ours}. Build one that fits: indexsvc build --like SCAN ..."
    )


def coarse_warning(spacing_deg: float) -> str | None:
    """A warning if entries are so far apart that a pattern between them may match something else better."""
    if spacing_deg <= _COARSE_SPACING_DEG:
        return None
    return (
        f"The dictionary is coarse, with entries {spacing_deg:.1f}° apart. Patterns that fall between them may be "
        f"indexed tens of degrees wrong, or not at all. Use --grid 60 or more for real work."
    )


def polarity_warning(dictionary: dict[str, Any]) -> str | None:
    """A warning, from a `Description.summary`, if the sign convention of master patterns could turn orientations."""
    phases = phases_from_json(dictionary["phases"])
    polar = [phase.name for phase in phases if len(phase.laue_symmetry) > len(phase.symmetry)]
    if not polar:
        return None
    inverted = (dictionary.get("model") or {}).get("invert")
    return (
        f"The polarity of {' and '.join(polar)} follows {'the inverse of ' * bool(inverted)}EMsoft's convention, "
        f"and neither sign has been checked against real patterns. With the wrong one, every orientation is that of "
        f"the polar twin. Check a crystal of known polarity; build {'without' if inverted else 'with'} --invert for "
        f"the other."
    )


def _rival_warning(points: Columns, boundary: Array, run: dict[str, Any]) -> str | None:
    """Where a pattern falls between entries can cost it a tenth of its score, so a close rival may be the truth."""
    indexed = (points["phase"] >= 0) & (points["significance"] >= _CONVINCING)
    if boundary.mean() < 0.5:  # Boundaries have rivals of their own. In a list of unrelated patterns all look like one.
        indexed &= ~boundary
    close = points["rival_score"][indexed] >= _CLOSE_RIVAL * points["neighbor_scores"][indexed, 0]
    if run["settings"]["refine"] or not indexed.any() or close.mean() < _MANY_RIVALS:
        return None
    return (
        f"At {close.mean():.0%} of the clear points another orientation or phase matches nearly as well, and "
        f"some will be the wrong one. The crystal may be pseudosymmetric, or grains overlap. --refine decides."
    )


def diagnose(points: Columns, boundary: Array, run: dict[str, Any]) -> tuple[str, ...]:
    significance, indexed = points["significance"], points["phase"] >= 0
    warnings = [
        *run["scan"].get("warnings", ()),
        geometry_warning(run),
        coarse_warning(run["dictionary"]["spacing_deg"]),
        polarity_warning(run["dictionary"]),
        _rival_warning(points, boundary, run),
    ]
    searched = np.isfinite(significance)
    if not searched.any():
        warnings.append("No pattern could be searched: all are blank, saturated or not finite.")
    elif (typical := float(np.median(significance[searched]))) < _CONVINCING:
        dictionary = run["dictionary"]
        causes = ["the pattern centre or its convention is wrong (indexsvc calibrate fits it)"]
        causes.append(f"the sample is not {' or '.join(phase['name'] for phase in dictionary['phases'])}")
        if run["settings"]["static_background"] is None:
            causes.append("the screen has flaws or dark corners (--background, or build with --mask circle)")
        warnings.append(
            f"The matches are weak, so orientations may be wrong: {indexed.mean():.0%} of the points are indexed, and "
            f"the median significance is {typical:.1f}, where chance gives 5 and good patterns over 12. Unless the "
            f"patterns are very noisy, check whether {'; '.join(causes[:-1])}; or {causes[-1]}."
        )
    elif (share := np.count_nonzero(~indexed & (significance >= _DOUBTFUL)) / len(indexed)) > 0.02:
        warnings.append(
            f"{share:.0%} of the points have bands but are not indexed. The dictionary may lack their phase."
        )
    elif (share := np.count_nonzero(indexed & (significance < _DOUBTFUL)) / len(indexed)) > 0.05:
        warnings.append(
            f"{share:.0%} of the points are indexed with a significance below {_DOUBTFUL:g}, and some may be wrong. "
            f"They may be of a phase that the dictionary lacks. --min-significance {_DOUBTFUL:g} leaves them out."
        )
    return tuple(warning for warning in warnings if warning)
