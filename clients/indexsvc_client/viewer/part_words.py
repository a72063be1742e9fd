"""A run on part of a scan, described in lines of text."""

import numpy as np

from indexsvc_client.result.origin import Origin
from indexsvc_client.result.part_records import VendorRecord
from indexsvc_client.result.result import IndexResult


def part_rows(result: IndexResult) -> list[tuple[str, str]]:
    """Which points were searched, and where the others came from. A run on a whole scan has no such lines."""
    record = result.run_record
    rows = []
    if region := record.region:
        extent = "rows {}:{} and columns {}:{}".format(*region.rows, *region.columns)
        rows.append(("Region", f"{region.points:,} points in {extent}"))
    if result.origin is not None:
        counts = {kind.label: np.count_nonzero(result.origin == kind) for kind in Origin}
        rows.append(("Origin", ", ".join(f"{label} {count:,}" for label, count in counts.items() if count)))
    if record.vendor:
        rows.append(("Vendor's map", _vendor_text(record.vendor)))
    if update := record.update:
        changes = [f"added {name}" for name in update.added] + [f"removed {name}" for name in update.removed]
        rows.append(("Update", f"of {update.source or 'a result'}: {', '.join(changes) or 'the same phases'}"))
    return rows


def _vendor_text(vendor: VendorRecord) -> str:
    text = vendor.source
    if vendor.only:
        text += ", but for its unindexed points" + (f" and those with a {vendor.doubtful}" if vendor.doubtful else "")
    if vendor.median_deg is not None:
        text += f"; {vendor.agreeing} of {vendor.checked} checked points agree, to a median of {vendor.median_deg:.2f}°"
    return text
