"""Redoing the grains and classes of a result, from what it holds."""

from dataclasses import replace

from indexsvc.arrays import Array
from indexsvc_client.classification.decision_tree import Thresholds
from indexsvc_client.result.result import Examples, IndexResult, with_record
from indexsvc_client.stages.classes import Classify
from indexsvc_client.stages.grains import Segment
from indexsvc_client.stages.stage import MapWork


def reclassify(
    result: IndexResult,
    thresholds: Thresholds | None = None,
    *,
    grain_angle_deg: float | None = None,
    min_grain_points: int | None = None,
) -> IndexResult:
    """Redo a result's grains and classes. It needs neither the scan nor the dictionary, and changes no orientation.

    Args:
        result: The result.
        thresholds: Thresholds of the decision tree to use as they are. The others are fitted to the map, so
            `Thresholds()` fits all three. The default is those that the result was given.
        grain_angle_deg: The largest misorientation between adjacent points of a grain, in degrees, up to 60. The
            default is the result's.
        min_grain_points: The size of the smallest grain. The default is the result's.

    Returns:
        A copy with the grains, classes and thresholds that a run with these settings gives. Its warnings are those of
        `result`. An example pattern whose class has changed is left out.

    Raises:
        InputError: The angle or the size is out of range.

    Example:
        >>> from indexsvc_client import Thresholds, load_result, reclassify, save_result
        >>> coarser = reclassify(load_result("result.h5"), Thresholds(boundary=0.5), grain_angle_deg=15)
        >>> coarser.thresholds.boundary, coarser.run_record.settings.grain_angle_deg
        (0.5, 15.0)
        >>> save_result(coarser, "coarser.h5")
    """
    settings = result.run_record.settings
    settings = replace(
        settings,
        fixed_thresholds=thresholds or settings.fixed_thresholds,
        grain_angle_deg=settings.grain_angle_deg if grain_angle_deg is None else float(grain_angle_deg),
        min_grain_points=settings.min_grain_points if min_grain_points is None else int(min_grain_points),
    )
    result = with_record(result, settings=settings)
    work = MapWork(result.arrays, result.run_record, result.grid.neighbours())
    for stage in (Segment(), Classify()):
        stage.write(stage(work), work.columns)
    grain_id, pixel_class = work.columns["grain_id"], work.columns["pixel_class"]
    examples = _examples_among(result.examples, pixel_class == result.pixel_class)
    return replace(
        result,
        grain_id=grain_id,
        grains=work.grains,
        pixel_class=pixel_class,
        thresholds=work.thresholds,
        examples=examples,
    )


def _examples_among(examples: Examples | None, chosen: Array) -> Examples | None:
    """The examples whose points are chosen, by bool (points,)."""
    if examples is None or not (kept := chosen[examples.point]).any():
        return None
    return Examples(**{name: values[kept] for name, values in vars(examples).items()})
