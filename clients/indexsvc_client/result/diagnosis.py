"""Reasons to doubt a result, from its points and record. A wrong geometry or phase still looks clean."""

from collections.abc import Iterator

import numpy as np

from indexsvc.arrays import Array, spread_sample
from indexsvc.dictionary import Description
from indexsvc_client.findings import Finding, finding, texts_of
from indexsvc_client.geometry.judgement import detector_findings
from indexsvc_client.result.columns import Columns
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.phase_findings import phase_findings
from indexsvc_client.result.record import DictionaryRecord, RunRecord

_COARSE_SPACING_DEG = 2.6

# Significances. A wrong geometry or phase reaches about 7, where a few bands line up.
_DOUBTFUL = 7.0
CONVINCING = 9.0

# Noise explains weak matches if the pattern quality is below this, and the squared score is this fraction of it. Real
# patterns with added noise reach 0.5 of it with the right phase, and 0.35 with a related one.
_NOISY_QUALITY = 0.08
_MATCHED_QUALITY = 0.4
_MOST_POINTS = 0.5  # With fewer indexed than this, weak matches are an error whatever their cause.

_BACKGROUND_SAMPLE = 4000  # points
_UNLIKE_BACKGROUND = 2  # how much farther patterns may lie from the dictionary's background than from their own

#: A point's phase and variant are in doubt below this probability.
SURE_PROBABILITY = 0.95
_CLOSE_COMPETITOR = 0.85  # of the best score
# The fractions of the points that are worth a finding
_MANY_WITH_COMPETITORS = 0.04
_MANY_UNEXPLAINED = 0.02
_MANY_DOUBTFUL = 0.05


#: The symptoms of weak matches. They are dropped if a test of the geometry finds the cause.
GUESSES = (
    "weak_matches",
    "noisy_patterns",
    "raw_background",
    "unexplained_bands",
    "doubtful_matches",
    "close_competitors",
    "wrong_phase",
    "missing_phase",
)


def diagnose(points: Columns, on_boundary: Array, record: RunRecord) -> tuple[Finding, ...]:
    """Every finding that follows from a run's points and its record.

    Args:
        points: The indexed points.
        on_boundary: bool (points,): those that the decision tree puts on a grain boundary.
        record: The run.
    """
    findings = [
        *record.scan.findings,
        *(record.geometry.findings if record.geometry else ()),
        *(record.vendor.findings if record.vendor else ()),
        *_dictionary_findings(record.dictionary),
        *phase_findings(points, record),
        _close_competitors(points, on_boundary, record),
        _undecided_variants(points, on_boundary),
        _weak_matches(points, record),
        _unlike_background(points, record),
    ]
    return tuple(found for found in findings if found)


def dictionary_warnings(description: Description) -> tuple[str, ...]:
    """Reasons to doubt any result from a dictionary: a coarse grid, an unlikely geometry, or EMsoft's polarity.

    Each result repeats them. This gives them before any scan is indexed.

    Args:
        description: The dictionary, from `Dictionary.description` or `Searcher.description`.

    Returns:
        The warnings, in words. There are none for most dictionaries.
    """
    return texts_of(_dictionary_findings(DictionaryRecord.of(description)))


def _dictionary_findings(dictionary: DictionaryRecord) -> Iterator[Finding]:
    if dictionary.spacing_deg > _COARSE_SPACING_DEG:
        yield finding(
            "coarse_dictionary",
            f"The dictionary is coarse, with entries {dictionary.spacing_deg:.1f}° apart. Patterns that fall between "
            f"them may be indexed tens of degrees wrong, or not at all. Use `grid=60` or more for real work.",
        )
    signed = [phase.name for phase in dictionary.phases if not phase.is_centrosymmetric]
    if signed and not (dictionary.model and dictionary.model.polarity == "physical"):
        origin = "has" if dictionary.model else "was imported. If it came from EMsoft or kikuchipy, it has"
        yield finding(
            "emsoft_polarity",
            f"The dictionary {origin} EMsoft's polarity, which is the inverse of what a camera sees. Real patterns of "
            f"{' and '.join(signed)} are then indexed as the polar twin or the other hand. For those, build it from "
            f"master patterns with `polarity='physical'`, which is the default.",
        )
    if dictionary.detector:
        yield from detector_findings(dictionary.detector)


def _close_competitors(points: Columns, on_boundary: Array, record: RunRecord) -> Finding | None:
    """A finding if many points have a close competing solution, and refinement has not decided.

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
    return finding(
        "close_competitors",
        f"At {close.mean():.0%} of the clear points another orientation or phase matches nearly as well, and "
        f"some will be the wrong one. The crystal may be pseudosymmetric, or grains overlap. `refine=True` decides.",
    )


def _undecided_variants(points: Columns, on_boundary: Array) -> Finding | None:
    """A finding if refinement could not choose among the phases or the variants at many points."""
    probability = points.get("variant_probability", points.get("probability"))
    if probability is None:
        return None
    judged = np.isfinite(probability) & (points["significance"] >= _DOUBTFUL)
    if on_boundary.mean() < 0.5:
        judged &= ~on_boundary
    unsure = np.mean(probability[judged] < SURE_PROBABILITY) if judged.any() else 0
    if unsure < _MANY_WITH_COMPETITORS:
        return None
    return finding(
        "undecided_variants",
        f"At {unsure:.0%} of the points another phase or variant fits nearly as well, so some will be the wrong one. "
        f"The result's probability shows which. If the camera has more pixels, `refine_shape='full'` may decide.",
    )


def _unlike_background(points: Columns, record: RunRecord) -> Finding | None:
    """A finding if equation 3 mostly measures how the camera's background differs from the dictionary's."""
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
    return finding(
        "unlike_background",
        f"The scan's background is unlike the dictionary's, so the published decision tree may miss anomalies. To find "
        f"them, leave out `paper`{other_way}.",
    )


def _weak_matches(points: Columns, record: RunRecord) -> Finding | None:
    """The gravest finding that the significances call for."""
    significance = points["significance"]
    indexed = points["phase"] >= 0
    searched = np.isfinite(significance)
    if not searched.any():
        return finding("nothing_searched", "No pattern could be searched: all are blank, saturated or not finite.")

    typical = float(np.median(significance[searched]))
    # The patterns that a vendor has failed on are weak in any case, and a sample of the others has tested the run.
    if typical < CONVINCING and not (record.vendor and record.vendor.only):
        return _weak_finding(points, record, typical)

    unexplained = np.mean(~indexed & (significance >= _DOUBTFUL))
    if unexplained > _MANY_UNEXPLAINED and record.settings.space == "raw":
        return finding(
            "raw_background",
            f"{unexplained:.0%} of the points have bands but are not indexed. In raw space the background decides the "
            f"match, unless the dictionary has it too. Use `space='compensated'`, or build with "
            f"`ForwardModel.background`.",
        )
    if unexplained > _MANY_UNEXPLAINED:
        return finding(
            "unexplained_bands",
            f"{unexplained:.0%} of the points have bands but are not indexed. The dictionary may lack their phase.",
        )

    doubtful = np.mean(indexed & (significance < _DOUBTFUL))
    if doubtful > _MANY_DOUBTFUL:
        return finding(
            "doubtful_matches",
            f"{doubtful:.0%} of the points are indexed with a significance below {_DOUBTFUL:g}, and some may be wrong. "
            f"They may be of a phase that the dictionary lacks. `min_significance={_DOUBTFUL:g}` leaves them out.",
        )
    return None


def _weak_finding(points: Columns, record: RunRecord, typical: float) -> Finding:
    """The finding for a low median significance. It tells noise from a poor match, and names no untested cause."""
    fraction = (points["phase"] >= 0)[is_ours(points)].mean()
    figures = (
        f"{fraction:.0%} of the points are indexed, and the median significance is {typical:.1f}, where chance gives "
        f"5 and good patterns over 12"
    )
    qualities = points.get("pattern_quality", np.zeros(0))
    quality = float(np.nanmedian(qualities)) if np.isfinite(qualities).any() else np.inf
    score = float(np.nanmedian(points["neighbor_scores"][np.isfinite(points["significance"]), 0]))
    is_noise = quality < _NOISY_QUALITY and score**2 >= _MATCHED_QUALITY * quality
    less_noise = "Expose the patterns for longer."
    if not record.settings.nlpar_radius and len(np.unique(points["row"])) > 1:
        less_noise = "Average like patterns with `nlpar_radius=3`."
    if is_noise and fraction >= _MOST_POINTS:
        return finding("noisy_patterns", f"The patterns are too noisy to confirm the phase: {figures}. {less_noise}")
    names = " or ".join(dict.fromkeys(phase.name for phase in record.dictionary.phases))
    cause = f"The patterns hold more than noise, yet do not fit {names}. Run `identify_phases()` with other phases."
    if is_noise:
        cause = f"The patterns are mostly noise. {less_noise}"
    return finding("weak_matches", f"The matches are weak, so orientations may be wrong: {figures}. {cause}")
