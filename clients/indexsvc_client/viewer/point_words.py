"""The numbers of one point, in lines of text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from indexsvc.crystal import Phase, misorientation_deg, quaternions_from_euler
from indexsvc_client.plot.layer import name_with_hand
from indexsvc_client.plot.percentages import CLASS_NAMES
from indexsvc_client.result.origin import Origin
from indexsvc_client.viewer.words import Rows

# The label and the form of each single number, by its array's name.
_NUMBERS = {
    "error_deg": ("Error bound", "{:.2f}° at 95%"),
    "probability": ("Probability", "{:.3f}"),
    "score": ("Score", "{:.3f}"),
    "refined_score": ("Refined score", "{:.3f}"),
    "significance": ("Significance", "{:.1f}"),
    "rival_score": ("Competing score", "{:.3f} before refinement"),
    "runner_up_margin": ("Lead", "{:.3f} over the competing solution"),
    "pattern_quality": ("Pattern quality", "{:.3f}"),
    "neighborhood_similarity": ("Neighbourhood similarity", "{:.3f}"),
    "mean_similarity": ("Mean similarity", "{:.4f}"),
    "blur_deg": ("Blur", "σ {:.2f}°"),
    "second_fraction": ("Second crystal's part", "{:.2f}"),
    "reference_misorientation_deg": ("From the vendor's", "{:.2f}°"),
}


def point_rows(values: Mapping[str, Any], phases: Sequence[Phase]) -> Rows:
    """The lines for a point's rows of a result's arrays. What it has no value for is left out."""
    phase = values["phase"]
    rows = [("Phase", name_with_hand(phases[phase]) if phase >= 0 else "not indexed")]
    if phase >= 0:
        rows.append(("Euler angles", _angles_text(values["euler_rad"])))
    if "origin" in values:
        rows.append(("Origin", Origin(values["origin"]).label))
    if "pixel_class" in values:
        rows.append(("Class", CLASS_NAMES[values["pixel_class"]]))
    if values.get("grain_id", -1) >= 0:
        rows.append(("Grain", str(values["grain_id"])))
    for label, prefix in (("Competing solution", "runner_up_"), ("Second crystal", "second_")):
        if (other := values.get(f"{prefix}phase", -1)) >= 0:
            euler_rad = values[f"{prefix}euler_rad"]
            text = f"{name_with_hand(phases[other])} at {_angles_text(euler_rad)}"
            if other == phase:
                first, second = quaternions_from_euler(np.array([values["euler_rad"], euler_rad]))
                text += f"; {misorientation_deg(first, second, phases[phase].symmetry):.1f}° away"
            rows.append((label, text))
    for name, (label, form) in _NUMBERS.items():
        if np.isfinite(values.get(name, np.nan)):
            rows.append((label, form.format(values[name])))
    if np.isfinite(values.get("pc", np.nan)).all():
        rows.append(("Pattern centre", ", ".join(f"{value:.4f}" for value in values["pc"]) + " (Bruker)"))
    return rows


def _angles_text(euler_rad: Any) -> str:
    return ", ".join(f"{angle:.2f}°" for angle in np.degrees(euler_rad))
