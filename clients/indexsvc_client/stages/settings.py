"""The settings of an indexing run."""

from dataclasses import dataclass, field, replace

from indexsvc.arrays import Shape
from indexsvc.errors import InputError
from indexsvc.search import SearchOptions
from indexsvc_client.classification.decision_tree import Thresholds
from indexsvc_client.classification.grains import check_grain_settings
from indexsvc_client.geometry.stated import Geometry
from indexsvc_client.matching import Matcher
from indexsvc_client.orientation.estimate import neighbour_count
from indexsvc_client.preprocess.binning import checked_shape
from indexsvc_client.preprocess.nlpar import check_nlpar

MAX_AUDIT = 4096


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to index. None leaves a choice to the dictionary or the data.

    Attributes:
        search: The search. Its k matches are stored, and give the orientation. Whether a point is indexed is decided
            from the 40 best, whatever k is. In raw space, a point is indexed only if the compensated search confirms
            its best match. There, and in the ivf mode, it has no `error_deg` unless it is refined.
        highpass_px: The σ of the dynamic background, in the dictionary's pixels. The default is 1/25 of the shorter
            side, and 0 switches all dynamic correction off.
        fit_background: Take mean similarity against the scan's own background. If False it is taken against the static
            background alone, or with none against the dictionary's, as in the paper. The default is True, unless the
            run's `background` is "none".
        estimator: "plain" is the paper's: it fits the best matches, weighted equally. "robust" leaves out those that
            belong to another grain or variant, and weights the rest by their scores.
        estimator_k: How many matches an orientation is fitted to. The default is 16 for robust, and 10 for plain.
        min_significance: A pattern whose best match is less significant is not indexed. By default it must beat chance,
            and stand clear of the pattern's other peaks.
        thresholds: Thresholds of the decision tree to use as they are. The others are fitted to the map.
        grain_angle_deg: The largest misorientation between adjacent points of a grain, in degrees, up to 60.
        min_grain_points: The size of the smallest grain.
        refine: Refine each orientation, and its competing solutions, against the master pattern. The default is to
            refine with a ring dictionary, and with `refine_shape` or `overlap`.
        screen_height_mm: For refinement: the height of screen that a pattern covers, in millimetres. With the map's
            step, it gives the movement of the pattern centre.
        scan_rotated: With `screen_height_mm`: the map's first row is the highest on the tilted sample, not the lowest.
        nlpar_radius: Average like patterns within this many steps (NLPAR), for weak scans. 0 is off.
        nlpar_smoothing: NLPAR's λ. A higher one averages more.
        audit: How many points to check against exact search, up to 4,096. The default is one in 2,000, from 32 to 256.
        paper: Classify by the decision tree as Chen et al. (2015) published it, on equation 3's own value, and leave κ
            uncapped. That value finds anomalies well only if the dictionary has the camera's background.
        refine_shape: Refine again on the camera's own pixels, with "full", or on this binning of them, as (rows,
            columns). That also fits how blurred each pattern is.
        overlap: Look for a second orientation or phase in each pattern, and refine the pair together.
        geometry: For a ring dictionary: what you know of the geometry, and whether to fit the rest.

    Raises:
        InputError: A setting is out of range, or contradicts another.

    Example:
        >>> from indexsvc_client import SearchOptions, Settings
        >>> settings = Settings(search=SearchOptions(k=20, mode="exact"), refine=True)
    """

    search: SearchOptions = field(default_factory=SearchOptions)
    highpass_px: float | None = None
    fit_background: bool | None = None
    estimator: str = "robust"
    estimator_k: int | None = None
    min_significance: float | None = None
    thresholds: Thresholds = field(default_factory=Thresholds)
    grain_angle_deg: float = 5.0
    min_grain_points: int = 1
    refine: bool | None = None
    screen_height_mm: float | None = None
    scan_rotated: bool = False
    nlpar_radius: int = 0
    nlpar_smoothing: float = 1.0
    audit: int | None = None
    paper: bool = False
    refine_shape: Shape | str | None = None
    overlap: bool = False
    geometry: Geometry = field(default_factory=Geometry)

    def __post_init__(self) -> None:
        neighbour_count(self.estimator, self.estimator_k)
        check_grain_settings(self.grain_angle_deg, self.min_grain_points)
        check_nlpar(self.nlpar_radius, self.nlpar_smoothing)
        is_unrefined = self.refine is not None and not self.refine
        if self.screen_height_mm is not None and is_unrefined:
            raise InputError("The screen's height is for refinement. Add `refine=True`.")
        for name, is_set in (("`refine_shape`", self.refine_shape is not None), ("`overlap`", self.overlap)):
            if is_set and is_unrefined:
                raise InputError(f"{name} is part of refinement. Add `refine=True`.")
            if is_set and self.nlpar_radius:
                raise InputError(f"{name} works on each point's own pattern, so it cannot go with NLPAR's averages.")
        if isinstance(self.refine_shape, str):
            if self.refine_shape != "full":
                raise InputError(f"`refine_shape` is full, or rows and columns, not {self.refine_shape!r}.")
        elif self.refine_shape is not None:
            object.__setattr__(self, "refine_shape", checked_shape(self.refine_shape, "`refine_shape`"))
        if self.scan_rotated and self.screen_height_mm is None:
            raise InputError(
                "The scan's rotation only tells which way the pattern centre moves. Add `screen_height_mm`."
            )
        if self.audit is not None and not 0 <= self.audit <= MAX_AUDIT:
            raise InputError(
                f"An audit takes 0 to {MAX_AUDIT:,} points, not {self.audit}. For more, use `compare_searches()`."
            )
        if self.search.space == "raw" and self.nlpar_radius:
            raise InputError("NLPAR averages prepared patterns, so it cannot be used in raw space.")
        if self.estimator_k and self.estimator_k > self.search.k:
            raise InputError(f"The estimator cannot use {self.estimator_k} neighbours when k is {self.search.k}.")
        if self.min_significance is not None and not 0 <= self.min_significance < 1000:
            raise InputError(f"The least significance must be from 0 to 1000, not {self.min_significance}.")


def completed(settings: Settings, matcher: Matcher) -> Settings:
    """The settings with the choices made that they leave to the dictionary. A tiny one lowers the default k."""
    search = settings.search
    if search.k == SearchOptions().k:
        search = replace(search, k=min(search.k, matcher.description.entries))
    refine = settings.refine
    if refine is None:
        refine = matcher.refines_by_default or settings.refine_shape is not None or settings.overlap
    fit_background = True if settings.fit_background is None else settings.fit_background
    return replace(settings, search=search, refine=refine, fit_background=fit_background)
