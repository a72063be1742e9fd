"""The settings of an indexing run."""

from dataclasses import dataclass, field

from indexsvc.errors import InputError
from indexsvc.search import SearchOptions
from indexsvc_client.analysis.classifier import Thresholds
from indexsvc_client.analysis.grains import check_grain_settings
from indexsvc_client.analysis.nlpar import check_nlpar
from indexsvc_client.analysis.orientation import neighbour_count

MAX_AUDIT = 4096


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to index. None leaves a choice to the dictionary or the data.

    Attributes:
        search: The compensated search.
        highpass_px: The σ of the dynamic background; see `Preparer`.
        fit_background: Take mean similarity against the scan's own background. If False it is taken against the static
            background alone, or with none against the dictionary's, exactly as in the paper.
        estimator, estimator_k: The orientation estimator and its number of neighbours; see `estimate_orientations`.
        min_significance: A pattern whose best match is less significant is not indexed. By default it must beat
            `chance_level` and pass `stands_out`.
        thresholds: Thresholds of the decision tree that are not to be fitted.
        grain_angle_deg, min_grain_points: See `segment_grains`.
        refine: Refine each orientation, and its rivals, against the master pattern.
        screen_height_mm: For refinement: the height of screen that a pattern covers. With the map's step, it gives
            the movement of the pattern centre.
        scan_rotated: With `screen_height_mm`: the map's first row is the highest on the tilted sample, not the lowest.
        nlpar_radius, nlpar_smoothing: Average like patterns within this many steps, with this λ; see `nlpar`.
        audit: How many points of a scan to check against exact search. The default is one in 2,000, from 32 to 256.
    """

    search: SearchOptions = field(default_factory=SearchOptions)
    highpass_px: float | None = None
    fit_background: bool = True
    estimator: str = "robust"
    estimator_k: int | None = None
    min_significance: float | None = None
    thresholds: Thresholds = field(default_factory=Thresholds)
    grain_angle_deg: float = 5.0
    min_grain_points: int = 1
    refine: bool = False
    screen_height_mm: float | None = None
    scan_rotated: bool = False
    nlpar_radius: int = 0
    nlpar_smoothing: float = 1.0
    audit: int | None = None

    def __post_init__(self) -> None:
        neighbour_count(self.estimator, self.estimator_k)
        check_grain_settings(self.grain_angle_deg, self.min_grain_points)
        check_nlpar(self.nlpar_radius, self.nlpar_smoothing)
        if self.screen_height_mm is not None and not self.refine:
            raise InputError("The screen's height is for refinement. Add --refine.")
        if self.scan_rotated and self.screen_height_mm is None:
            raise InputError("The scan's rotation only tells which way the pattern centre moves. Add --screen-height.")
        if self.audit is not None and not 0 <= self.audit <= MAX_AUDIT:
            raise InputError(f"An audit takes 0 to {MAX_AUDIT:,} points, not {self.audit}. For more, use compare.")
        if self.search.space != "compensated":
            raise InputError("Indexing searches the compensated space. Raw space is for `search` alone.")
        if self.estimator_k and self.estimator_k > self.search.k:
            raise InputError(f"The estimator cannot use {self.estimator_k} neighbours when k is {self.search.k}.")
        if self.min_significance is not None and not 0 <= self.min_significance < 1000:
            raise InputError(f"The least significance must be from 0 to 1000, not {self.min_significance}.")
