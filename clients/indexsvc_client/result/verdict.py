"""The verdict on a result: how far it can be trusted, why, and the one thing to do next."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from indexsvc_client.findings import Finding

_MEANINGS = {
    "sound": "nothing puts the orientations in doubt",
    "check": "the orientations may be right, but something needs a look",
    "unsound": "do not use these orientations",
}


class Verdict(str):
    """How far a result can be trusted. It is the word "sound", "check" or "unsound", and compares equal to that word.

    A result is unsound if any of its findings is an error, and needs a check if any is a warning. Notes leave it sound.

    Args:
        word: The verdict.
        reasons: Why.
        next_step: What to do.

    Attributes:
        reasons: Why, in short sentences. The gravest comes first, and a cause before its symptoms.
        next_step: The one thing to do next, in words. It answers the first reason.

    Example:
        >>> from indexsvc_client import load_result
        >>> verdict = load_result("result.h5").verdict
        >>> if verdict == "unsound":
        ...     print(*verdict.reasons, verdict.next_step)
    """

    reasons: tuple[str, ...]
    next_step: str

    def __new__(cls, word: str, reasons: Iterable[str] = (), next_step: str = "") -> Self:
        """Make the word, with its explanation."""
        verdict = super().__new__(cls, word)
        verdict.reasons = tuple(reasons)
        verdict.next_step = next_step
        return verdict

    @property
    def headline(self) -> str:
        """The word with its meaning, such as "Unsound: do not use these orientations."."""
        return f"{self.capitalize()}: {_MEANINGS[self]}."


class _Advice(NamedTuple):
    """A finding in short. Where either part is None, the finding's own sentence serves."""

    reason: str | None
    next_step: str | None


_IDENTIFY = "Run `identify_phases()` with every phase that the sample may hold."
_TILTS = "Give the microscope's true `sample_tilt_deg` and `camera_tilt_deg`."
_WHOLE_SCAN = "Index the whole scan, without `only` or `region`."
_AFRESH = "Index the finished file afresh."

#: Causes that a run has tested, in the order in which to mend them.
_CAUSES = {
    "nothing_searched": _Advice("The patterns are blank.", "Check that the patterns were saved with the scan."),
    "inverted_contrast": _Advice("The patterns' contrast is inverted.", None),
    "flipped": _Advice(
        "The patterns match far better when they are flipped.",
        "Check the pattern centre's convention. If it is right, index again with the flip that the warning names.",
    ),
    "edge_on": _Advice("With these tilts the screen would see the sample edge-on.", _TILTS),
    "behind_sample": _Advice("With these tilts the screen would see the back of the sample.", _TILTS),
    "unusual_tilt": _Advice(None, _TILTS),
    "tilt_contradicted": _Advice("The patterns contradict the tilts.", _TILTS),
    "wrong_movement": _Advice("The patterns contradict the stated movement of the pattern centre.", None),
    "wrong_centre": _Advice(None, "Index again with a fitted pattern centre, or with the one that the warning names."),
    "other_geometry": _Advice("The dictionary was built for another geometry than the scan's.", None),
    "coarse_dictionary": _Advice(None, None),
    "other_voltage": _Advice(None, None),
    "incomplete": _Advice(None, "Index the finished file with `resume=True`."),
}
#: What follows from those, or from a cause that is not known. Any other code ranks between the two.
_SYMPTOMS = {
    "weak_matches": _Advice("The matches are little better than chance.", None),
    "wrong_phase": _Advice(None, _IDENTIFY),
    "missing_phase": _Advice(None, _IDENTIFY),
    "noisy_patterns": _Advice("The patterns are too noisy to confirm the phase.", None),
    "geometry_not_fitted": _Advice("The geometry could not be fitted.", _IDENTIFY),
    "unexplained_bands": _Advice(None, _IDENTIFY),
    "doubtful_matches": _Advice("Some of the matches are little better than chance.", _IDENTIFY),
    "mirrored_centre": _Advice("The fitted pattern centre is the mirror image of the stated one.", None),
    "unusual_centre": _Advice(None, "Check which way up the camera stores its patterns, as the warning says."),
    "far_from_stated_centre": _Advice("The fitted pattern centre is far from the stated one.", None),
    "tilt_corrected": _Advice("The camera tilt had to be corrected.", "Compare the tilts with the microscope's."),
    "centre_moves": _Advice("The pattern centre moves across the map, and was not followed.", None),
    "close_competitors": _Advice("At many points another solution matches nearly as well.", "Add `refine=True`."),
    "undecided_variants": _Advice(
        "At many points another phase or variant fits nearly as well.", "Trust only the points of high probability."
    ),
    "vendor_disagrees": _Advice("The vendor's points disagree with a sample that was indexed again.", _WHOLE_SCAN),
    "vendor_polarity": _Advice(None, _WHOLE_SCAN),
    "vendor_offset": _Advice(None, _WHOLE_SCAN),
    "misjudged_start": _Advice(None, _AFRESH),
    "late_centres": _Advice(None, _AFRESH),
    "late_hexagonal": _Advice(None, _AFRESH),
    "one_grain": _Advice(
        "One crystal does not confirm the phase.", "If the phase is in doubt, run `identify_phases()` with the others."
    ),
    "narrow_view": _Advice(None, None),
    "reference_differs": _Advice(None, "Compare the vendor's pattern centre, tilts and frame with this run's."),
}
_RANKS = {code: rank for rank, code in enumerate([*_CAUSES, None, *_SYMPTOMS])}
_EXPLAIN_ERRORS = ("wrong_centre", "other_geometry", "coarse_dictionary")
_NO_ADVICE = "Read the warning in full, and decide whether it matters for your sample."


def judge(findings: Sequence[Finding], if_sound: str, step_if_sound: str) -> Verdict:
    """The verdict that some findings call for. The other arguments are the reason and the next step of a sound one."""
    doubts = sorted((found for found in findings if found.severity != "note"), key=_urgency)
    if not doubts:
        return Verdict("sound", [if_sound], step_if_sound)
    word = "unsound" if any(found.severity == "error" for found in doubts) else "check"
    reasons, next_steps = zip(*map(_advice, doubts), strict=True)
    return Verdict(word, dict.fromkeys(reasons), next_steps[0])


def _urgency(found: Finding) -> tuple[bool, int]:
    """Errors sort first, with the warnings that would explain them, and then causes before symptoms."""
    is_grave = found.severity == "error" or found.code in _EXPLAIN_ERRORS
    return not is_grave, _RANKS.get(found.code, _RANKS[None])


def _advice(found: Finding) -> tuple[str, str]:
    """A finding's reason and next step. Its own text gives them as its first sentence and its last."""
    reason, next_step = _CAUSES.get(found.code) or _SYMPTOMS.get(found.code) or (None, None)
    first, *others = re.split(r"(?<=[.?!])\s+(?=[A-Z`0-9])", found.text.strip())
    return reason or first, next_step or (others[-1] if others else _NO_ADVICE)
