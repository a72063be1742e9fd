"""Reasons to doubt a result, in words. A wrong geometry or phase still gives a map that looks clean."""

from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array, spread_sample
from indexsvc.dictionary import Description
from indexsvc_client.classification.decision_tree import PixelClass
from indexsvc_client.geometry.plausibility import edge_on_warning, unusual_centre_warning
from indexsvc_client.result.geometry_warnings import check_warnings, explains_weak_matches, geometry_warning
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.record import DictionaryRecord, GeometryCheck, RunRecord
from indexsvc_client.result.result import IndexResult, with_record
from indexsvc_client.result.table import Columns

_COARSE_SPACING_DEG = 2.6

# Significances. A wrong geometry or phase reaches about 7, where a few bands line up.
_DOUBTFUL = 7.0
CONVINCING = 9.0

_BACKGROUND_SAMPLE = 4000  # points
_UNLIKE_BACKGROUND = 2  # how much farther patterns may lie from the dictionary's background than from their own

#: A point's phase and variant are in doubt below this probability.
SURE_PROBABILITY = 0.95
_CLOSE_COMPETITOR = 0.85  # of the best score
# The fractions of the points that are worth a warning
_MANY_WITH_COMPETITORS = 0.04
_MANY_UNEXPLAINED = 0.02
_MANY_DOUBTFUL = 0.05


def diagnose(points: Columns, on_boundary: Array, record: RunRecord) -> tuple[str, ...]:
    """Every warning that follows from a run's points and its record.

    Args:
        points: The indexed points.
        on_boundary: bool (points,): those that the decision tree puts on a grain boundary.
        record: The run.
    """
    warnings = [
        *(record.scan.warnings or ()),
        *(record.geometry.warnings if record.geometry else [geometry_warning(record)]),
        *(record.vendor.warnings if record.vendor else ()),
        *_dictionary_warnings(record.dictionary),
        _competitor_warning(points, on_boundary, record),
        _variant_warning(points, on_boundary),
        _weak_match_warning(points, record),
        _published_tree_warning(points, record),
    ]
    return tuple(warning for warning in warnings if warning)


def dictionary_warnings(description: Description) -> tuple[str, ...]:
    """Reasons to doubt any result from a dictionary: a coarse grid, an unlikely geometry, or EMsoft's polarity.

    Each result repeats them. This gives them before any scan is indexed.

    Args:
        description: The dictionary, from `Dictionary.description` or `Searcher.description`.

    Returns:
        The warnings, in words. There are none for most dictionaries.
    """
    return tuple(warning for warning in _dictionary_warnings(DictionaryRecord.of(description)) if warning)


def with_geometry_check(result: IndexResult, check: GeometryCheck) -> IndexResult:
    """The result with the check in its record, and with its warnings in the place of guesses that they outdate."""
    record = result.run_record
    found = check_warnings(check, record)
    guesses = []
    if explains_weak_matches(check, record.dictionary.detector):
        on_boundary = result.pixel_class == PixelClass.GRAIN_BOUNDARY
        guesses = [_weak_match_warning(result.arrays, record), _competitor_warning(result.arrays, on_boundary, record)]
    kept = [warning for warning in result.warnings if warning not in guesses]
    return with_record(replace(result, warnings=(*kept, *found)), geometry_check=check)


def _dictionary_warnings(dictionary: DictionaryRecord) -> list[str | None]:
    warnings = [_coarse_warning(dictionary), _polarity_warning(dictionary)]
    if dictionary.detector:
        warnings += [edge_on_warning(dictionary.detector), unusual_centre_warning(dictionary.detector)]
    return warnings


def _coarse_warning(dictionary: DictionaryRecord) -> str | None:
    """A warning if entries are so far apart that a pattern between them may match something else better."""
    if dictionary.spacing_deg <= _COARSE_SPACING_DEG:
        return None
    return (
        f"The dictionary is coarse, with entries {dictionary.spacing_deg:.1f}° apart. Patterns that fall between them "
        f"may be indexed tens of degrees wrong, or not at all. Use `grid=60` or more for real work."
    )


def _polarity_warning(dictionary: DictionaryRecord) -> str | None:
    """A warning if the master patterns have EMsoft's sign, and that changes the answer."""
    signed = [phase.name for phase in dictionary.phases if not phase.is_centrosymmetric]
    if not signed or (dictionary.model and dictionary.model.polarity == "physical"):
        return None
    origin = "has" if dictionary.model else "was imported. If it came from EMsoft or kikuchipy, it has"
    return (
        f"The dictionary {origin} EMsoft's polarity, which is the inverse of what a camera sees. Real patterns of "
        f"{' and '.join(signed)} are then indexed as the polar twin or the other hand. For those, build it from master "
        f"patterns with `polarity='physical'`, which is the default."
    )


def _competitor_warning(points: Columns, on_boundary: Array, record: RunRecord) -> str | None:
    """A warning if many points have a close competing solution, and refinement has not decided.

    A pattern that falls between entries can lose a tenth of its score, so a close competitor may be the truth.
    """
    clear = (points["phase"] >= 0) & (points["significance"] >= CONVINCING)
    # On a boundary the other grain competes. But in a list of unrelated patterns, every point looks like a boundary.
    if on_boundary.mean() < 0.5:
        clear &= ~on_boundary
    # In raw space every entry scores nearly as well as the best.
    if record.settings.refine or record.settings.space == "raw" or not clear.any():
        return None
    close = points["rival_score"][clear] >= _CLOSE_COMPETITOR * points["neighbor_scores"][clear, 0]
    if close.mean() < _MANY_WITH_COMPETITORS:
        return None
    return (
        f"At {close.mean():.0%} of the clear points another orientation or phase matches nearly as well, and "
        f"some will be the wrong one. The crystal may be pseudosymmetric, or grains overlap. `refine=True` decides."
    )


def _variant_warning(points: Columns, on_boundary: Array) -> str | None:
    """A warning if refinement could not choose among the phases or the variants at many points."""
    if "probability" not in points:
        return None
    judged = np.isfinite(points["probability"]) & (points["significance"] >= _DOUBTFUL)
    if on_boundary.mean() < 0.5:
        judged &= ~on_boundary
    unsure = np.mean(points["probability"][judged] < SURE_PROBABILITY) if judged.any() else 0
    if unsure < _MANY_WITH_COMPETITORS:
        return None
    return (
        f"At {unsure:.0%} of the points another phase or variant fits nearly as well, so some will be the wrong one. "
        f"The result's probability shows which. If the camera has more pixels, `refine_shape='full'` may decide."
    )


def _published_tree_warning(points: Columns, record: RunRecord) -> str | None:
    """A warning if equation 3 mostly measures how the camera's background differs from the dictionary's."""
    if not record.settings.paper:
        return None
    known = np.flatnonzero(np.isfinite(points["raw_mean_similarity"]))
    if not len(known):
        return None
    sample = known[spread_sample(len(known), _BACKGROUND_SAMPLE)]
    from_dictionary = 1 - np.median(points["raw_mean_similarity"][sample]) / record.dictionary.similarity_ceiling
    from_own_background = 1 - np.median(np.linalg.norm(points["background_moments"][sample], axis=1))
    if from_dictionary <= _UNLIKE_BACKGROUND * from_own_background:
        return None
    model = record.dictionary.model
    other_way = "" if model and model.background else ", or build with `ForwardModel.background`"
    return (
        f"The scan's background is unlike the dictionary's, so the published decision tree may miss anomalies. To find "
        f"them, leave out `paper`{other_way}."
    )


def _weak_match_warning(points: Columns, record: RunRecord) -> str | None:
    """The gravest warning that the significances call for."""
    significance = points["significance"]
    indexed = points["phase"] >= 0
    searched = np.isfinite(significance)
    if not searched.any():
        return "No pattern could be searched: all are blank, saturated or not finite."

    typical = float(np.median(significance[searched]))
    # The patterns that a vendor has failed on are weak in any case, and a sample of the others has tested the run.
    if typical < CONVINCING and not (record.vendor and record.vendor.only):
        fraction = indexed[is_ours(points)].mean()
        *causes, last_cause = _causes_of_weak_matches(record)
        return (
            f"The matches are weak, so orientations may be wrong: {fraction:.0%} of the points are indexed, and "
            f"the median significance is {typical:.1f}, where chance gives 5 and good patterns over 12. Unless the "
            f"patterns are very noisy, check whether {'; '.join(causes)}; or {last_cause}."
        )

    unexplained = np.mean(~indexed & (significance >= _DOUBTFUL))
    if unexplained > _MANY_UNEXPLAINED and record.settings.space == "raw":
        return (
            f"{unexplained:.0%} of the points have bands but are not indexed. In raw space the background decides the "
            f"match, unless the dictionary has it too. Use `space='compensated'`, or build with "
            f"`ForwardModel.background`."
        )
    if unexplained > _MANY_UNEXPLAINED:
        return f"{unexplained:.0%} of the points have bands but are not indexed. The dictionary may lack their phase."

    doubtful = np.mean(indexed & (significance < _DOUBTFUL))
    if doubtful > _MANY_DOUBTFUL:
        return (
            f"{doubtful:.0%} of the points are indexed with a significance below {_DOUBTFUL:g}, and some may be wrong. "
            f"They may be of a phase that the dictionary lacks. `min_significance={_DOUBTFUL:g}` leaves them out."
        )
    return None


def _causes_of_weak_matches(record: RunRecord) -> list[str]:
    causes = [
        "the pattern centre or its convention is wrong (`calibrate()` fits it)",
        "the patterns are flipped (`flip`) or of inverted contrast (`invert_contrast`)",
        f"the sample is not {' or '.join(phase.name for phase in record.dictionary.phases)}",
    ]
    if record.settings.static_background is None:
        causes.append("the screen has flaws or dark corners (`background`, or build with `mask=circular_mask(shape)`)")
    return causes
