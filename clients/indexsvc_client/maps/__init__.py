"""Orientation maps in other programs' formats: reading them to compare, and writing results as them."""

from indexsvc_client.maps.model import OrientationMap
from indexsvc_client.maps.reading import is_map, read_map

__all__ = ["OrientationMap", "is_map", "read_map"]
