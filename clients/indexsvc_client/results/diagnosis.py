"""Reasons to doubt a result, in words. A wrong geometry or phase still gives a map that looks clean."""

from dataclasses import replace
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.forward import Detector

_GEOMETRY_TOLERANCE_DEG = 0.5
_CONVINCING = 9.0  # The wrong geometry or phase reaches a significance of about 7, where a few bands line up.
_COARSE_SPACING_DEG = 3.0


def geometry_warning(run: dict[str, Any]) -> str | None:
    """A warning if the scan's file states another geometry than the dictionary's."""
    if not (run["scan"].get("detector") and run["dictionary"]["detector"]):
        return None
    ours, theirs = Detector(**run["dictionary"]["detector"]), Detector(**run["scan"]["detector"])
    cosines = (ours.directions() * replace(theirs, shape=ours.shape).directions()).sum(axis=-1)
    angle = float(np.degrees(np.arccos(np.minimum(cosines, 1))).mean())
    if angle <= _GEOMETRY_TOLERANCE_DEG:
        return None
    return (
        f"The scan's geometry differs from the dictionary's by {angle:.1f}° on average, and orientations may be as far "
        f"off. The scan has {theirs}. The dictionary has {ours}. Build one that fits: indexsvc build --like SCAN ..."
    )


def diagnose(significance: Array, indexed: Array, run: dict[str, Any]) -> tuple[str, ...]:
    warnings = [geometry_warning(run)]
    searched = np.isfinite(significance)
    if not searched.any():
        warnings.append("No pattern could be searched: all are blank, saturated or not finite.")
    elif (typical := float(np.median(significance[searched]))) < _CONVINCING:
        dictionary = run["dictionary"]
        causes = ["the pattern centre, its convention or a tilt is wrong (5° of camera tilt removes all likeness)"]
        causes.append(f"the sample is not {' or '.join(phase['name'] for phase in dictionary['phases'])}")
        if dictionary["spacing_deg"] > _COARSE_SPACING_DEG:
            causes.insert(0, f"the dictionary is coarse, with entries {dictionary['spacing_deg']:.1f}° apart (--grid)")
        if run["settings"]["static_background"] is None:
            causes.append("the screen has flaws or dark corners (--background, or build with --mask circle)")
        warnings.append(
            f"The matches are weak, so orientations may be wrong: {indexed.mean():.0%} of the points are indexed, and "
            f"the median significance is {typical:.1f}, where chance gives 5 and good patterns over 12. Unless the "
            f"patterns are very noisy, check whether {'; '.join(causes[:-1])}; or {causes[-1]}."
        )
    return tuple(warning for warning in warnings if warning)
