"""Which of a scan's points the user asks for: a region, or those that the vendor left unindexed or doubtful."""

from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.errors import InputError
from indexsvc_client.io.scans import Scan
from indexsvc_client.io.vendor_maps import OrientationMap
from indexsvc_client.io.vendor_maps.matching import matching_points
from indexsvc_client.result.part_records import RegionRecord
from indexsvc_client.run.job import Job, Region

#: The usual limits of a trusted point: EDAX's confidence index, and the mean angular deviation in degrees.
_USUAL_LIMITS = {"CI": 0.1, "MAD": 1.0}


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """The points that are asked for. The arrays have a value for each point of the scan.

    Attributes:
        wanted: bool: the points to search.
        allowed: bool: the points in the region, or all if there is none.
        held: bool: the points that the result is to hold, if the vendor's map can give the others.
        region: The region, for the record.
        vendor_map: The vendor's map; None if there is none, or nothing is to be taken from it.
        match: Each point's number in that map, or −1.
        doubtful: What made a point doubtful, in words.
    """

    wanted: Array
    allowed: Array
    held: Array
    region: RegionRecord | None
    vendor_map: OrientationMap | None = None
    match: Array | None = None
    doubtful: str | None = None

    @classmethod
    def of(cls, job: Job, scan: Scan) -> "Selection":
        """The points of its scan that a job with a `region` or `only` asks for."""
        region, only = job.region, job.only
        vendor_map = job.reference or scan.metadata.reference
        everywhere = np.ones(len(scan), bool)
        inside = everywhere if region is None else _points_in(region, scan)
        record = None if region is None else _record_of(inside, scan)
        if only is None and (job.crop or vendor_map is None):
            return cls(wanted=inside, allowed=inside, held=inside, region=record)
        if vendor_map is None:
            raise InputError(f"`only` needs the vendor's orientations, and {scan} has none. Give them as `reference`.")

        match = _matching(scan, vendor_map)
        wanted = inside
        doubtful = None
        if only:
            left = vendor_map.phase < 0
            if only == "doubtful":
                is_doubtful, doubtful = _doubtful_points(vendor_map, job.doubt_limit)
                left = left | is_doubtful
            wanted = inside & ((match < 0) | left[match])
            if not wanted.any():
                raise InputError(_nothing_left(vendor_map, doubtful, has_region=region is not None))
        return cls(
            wanted=wanted,
            allowed=inside,
            held=inside if job.crop else everywhere,
            region=record,
            vendor_map=vendor_map,
            match=match,
            doubtful=doubtful,
        )


def _matching(scan: Scan, vendor_map: OrientationMap) -> Array:
    """`matching_points`, for maps that are to be merged. A plain list of patterns has no places to merge them at."""
    if not scan.mapped and vendor_map.grid.shape[0] > 1:
        raise InputError(
            f"{scan} does not say how its points lie, so it cannot be merged with {vendor_map.source}, which is a "
            f"{shape_text(vendor_map.grid.shape)} map. Give `map_shape`."
        )
    return matching_points(scan.grid, vendor_map)


def _points_in(region: Region, scan: Scan) -> Array:
    grid = scan.grid
    if not scan.mapped:
        raise InputError(f"{scan} does not say how its points lie, so it has no `region`. Give `map_shape`.")
    if isinstance(region, tuple) and len(region) == 2 and all(isinstance(part, slice) for part in region):
        inside = _within(grid.row, region[0], "rows") & _within(grid.col, region[1], "columns")
    elif isinstance(region, np.ndarray) and region.dtype == bool:
        if region.shape != grid.shape:
            raise InputError(
                f"The mask of `region` is {shape_text(region.shape)}, but the map is {shape_text(grid.shape)}."
            )
        inside = region[grid.row, grid.col]
    else:
        raise InputError("`region` is two slices, such as numpy.s_[10:50, 20:80], or a boolean mask of the map.")
    if not inside.any():
        raise InputError(f"The `region` holds no point of {scan}.")
    return inside


def _within(positions: Array, span: slice, name: str) -> Array:
    """Which positions lie in a slice. Unlike NumPy's, it may not reach beyond the map: that is likely a mistake."""
    size = int(positions.max()) + 1
    start = 0 if span.start is None else span.start
    stop = size if span.stop is None else span.stop
    if span.step not in (None, 1) or not all(isinstance(end, int | np.integer) for end in (start, stop)):
        raise InputError(f"The {name} of `region` are two whole numbers, with no step.")
    if not 0 <= start < stop <= size:
        raise InputError(
            f"The {name} {start}:{stop} of `region` are not a part of the map's 0:{size}. Rows go before columns."
        )
    return np.asarray((positions >= start) & (positions < stop))


def _record_of(inside: Array, scan: Scan) -> RegionRecord:
    row = scan.grid.row[inside]
    col = scan.grid.col[inside]
    return RegionRecord(
        rows=[int(row.min()), int(row.max()) + 1],
        columns=[int(col.min()), int(col.max()) + 1],
        points=len(row),
        map_shape=list(scan.grid.shape),
    )


def trust(vendor_map: OrientationMap) -> Array | None:
    """The vendor's confidence in each of its points, with a sign that makes higher better; None if it gives none."""
    if vendor_map.confidence is None:
        return None
    return -vendor_map.confidence if vendor_map.confidence_name == "MAD" else vendor_map.confidence


def _doubtful_points(vendor_map: OrientationMap, limit: float | None) -> tuple[Array, str]:
    """Which of the vendor's points are doubtful, and the rule in words. One with no confidence is."""
    confidence = vendor_map.confidence
    name = vendor_map.confidence_name or "confidence"
    if confidence is None:
        raise InputError(f"{vendor_map.source} does not say how sure each point is. Use `only='unindexed'`.")
    if limit is None:
        limit = _USUAL_LIMITS.get(name)
    if limit is None:
        raise InputError(f"{vendor_map.source} gives each point a {name}, with no usual limit. Give `doubt_limit`.")
    if not np.isfinite(limit):
        raise InputError(f"`doubt_limit` must be a number, not {limit}.")
    # In single precision, as files hold it, so that a point at the limit is not doubtful.
    values = confidence.astype(np.float32)
    if name == "MAD":
        return ~(values <= np.float32(limit)), f"MAD above {limit:g}°"
    return ~(values >= np.float32(limit)), f"{name} below {limit:g}"


def _nothing_left(vendor_map: OrientationMap, doubtful: str | None, has_region: bool) -> str:
    where = " in the region" if has_region else ""
    if doubtful:
        return f"No point of {vendor_map.source}{where} is unindexed or has a {doubtful}. See `doubt_limit`."
    return f"No point of {vendor_map.source}{where} is unindexed. Try `only='doubtful'`."
