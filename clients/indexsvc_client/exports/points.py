"""A result's points as the exports need them: at every position of a map, and on the exported axes."""

from collections.abc import Iterable

from indexsvc.arrays import Array
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.vendor_maps.export_axes import ExportedPhase, euler_on_exported_axes
from indexsvc_client.io.vendor_maps.writing import filled_grid
from indexsvc_client.result.columns import Columns, blank_value
from indexsvc_client.result.result import IndexResult, precision_of

#: The arrays that the vendors' formats have a place for.
VENDOR_COLUMNS = (
    "score",
    "significance",
    "pixel_class",
    "error_deg",
    "precision_deg",
    "neighborhood_similarity",
    "origin",
)
#: The arrays of the second crystal, which only HDF5 files have room for.
SECOND_CRYSTAL = ("second_phase", "second_euler_rad", "second_fraction")
#: The names that orix keeps for itself, so that a user's own array cannot have them there.
_ORIX_NAMES = ("x", "y", "z", "id", "phase_id", "phi1", "Phi", "phi2", "is_in_data")


def exported_corner(result: IndexResult) -> tuple[int, int]:
    """The scan's row and column at which an exported map starts. It is (0, 0) unless the result is of a region."""
    return result.grid.corner if result.run.get("region") else (0, 0)


def exported_grid(result: IndexResult, grid: MapGrid) -> tuple[MapGrid, Array]:
    """The `filled_grid` of the result's `grid`, counted from `exported_corner`: orix needs a map to start at 0."""
    return filled_grid(grid if exported_corner(result) == (0, 0) else grid.cropped())


def exported_points(result: IndexResult, source: Array, phases: list[ExportedPhase], names: Iterable[str]) -> Columns:
    """Take the phases, the Euler angles and other arrays of a result to the points of another map.

    Args:
        result: The result.
        source: For each point of that map, its number in the result, or −1 in a hole.
        phases: The result's phases, on the axes that the angles are to refer to.
        names: The other arrays. Any that the result lacks is passed over.

    Returns:
        The arrays by their names. In a hole they have NaN, or −1, or 0 if their type is unsigned.
    """
    arrays = result.arrays | {"precision_deg": precision_of(result)}
    points = {name: arrays[name][source] for name in ("phase", "euler_rad", *names) if name in arrays}
    for values in points.values():
        values[source < 0] = blank_value(values.dtype)
    points["euler_rad"] = euler_on_exported_axes(points["euler_rad"], points["phase"], phases)
    if "second_euler_rad" in points:
        points["second_euler_rad"] = euler_on_exported_axes(points["second_euler_rad"], points["second_phase"], phases)
    return points


def orix_points(result: IndexResult, source: Array, phases: list[ExportedPhase]) -> Columns:
    """`exported_points` with one number for a point in each: the result's own, the second crystal's, a region's."""
    names = [name for name, values in result.arrays.items() if values.ndim == 1 and name not in _ORIX_NAMES]
    points = exported_points(result, source, phases, [*names, "second_euler_rad"])
    if "second_euler_rad" in points:
        points |= zip(("second_phi1", "second_Phi", "second_phi2"), points.pop("second_euler_rad").T, strict=True)
    place = {"scan_row": points.pop("row"), "scan_col": points.pop("col")}
    return points | place if result.run.get("region") else points
