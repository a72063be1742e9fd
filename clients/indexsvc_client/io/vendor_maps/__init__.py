"""Orientation maps in the vendors' formats, which are read for geometry and comparison, and written as exports."""

from indexsvc_client.io.vendor_maps.detect import is_map, read_map
from indexsvc_client.io.vendor_maps.model import OrientationMap

__all__ = ["OrientationMap", "is_map", "read_map"]
