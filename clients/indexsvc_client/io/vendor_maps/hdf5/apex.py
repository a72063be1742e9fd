"""The projects of EDAX's program APEX: `.edaxh5`. They hold any number of maps, and no patterns."""

import functools

import h5py
import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc.crystal import euler_from_quaternions
from indexsvc.crystal.rotations import quaternions_from_matrices
from indexsvc.errors import FormatError
from indexsvc.files import hdf5_value
from indexsvc_client.grid.map_grid import MapGrid, staggered_count
from indexsvc_client.io.vendor_maps.hdf5.common import Placement, part_of_raster
from indexsvc_client.io.vendor_maps.hdf5.edax import EdaxAcquisition

_HEADER = "EBSD/ANG/HEADER/"
#: The table that has a record for each point.
_TABLE = "EBSD/ANG/DATA/DATA"
#: The matrix of a rotation is orthogonal to within this. A point that is not indexed may have a matrix of zeros.
_ORTHOGONAL_TOLERANCE = 1e-2


class ApexAcquisition(EdaxAcquisition):
    """APEX's layout. It has EDAX's frames and conventions, but its own names, and matrices in place of angles."""

    FORMAT = "EDAX APEX"
    PATTERN_PATHS = ()
    PATTERN_SHAPE_PATHS = (_HEADER + "Pattern Height", _HEADER + "Pattern Width")
    PHASE_NAME_PATHS = (_HEADER + "Phase", "Material Name")
    VOLTAGE_PATH = "Column/SemKV"
    STAR_PATHS = tuple(f"{_HEADER}Pattern Center Calibration/{axis}-Star" for axis in "XYZ")
    ANGLE_PATHS = ("Sample/Sample Tilt", "Camera/Elevation Angle", "Camera/Azimuthal Angle")
    SETTING_PATH = "Sample/CoOrdinate System Id"

    @classmethod
    def count_orientations(cls, group: h5py.Group) -> int:
        """How many records the group's table has."""
        table = group.get(_TABLE)
        if not isinstance(table, h5py.Dataset) or not {"Orientations", "Phase", "CI"} <= set(table.dtype.names or ()):
            return 0
        return int(table.size or 0)

    @classmethod
    def map_id(cls, group: h5py.Group) -> str | None:
        """The map's GUID, which its pattern file repeats."""
        stated = np.ravel(group.attrs.get("Id", []))
        if not stated.size:
            return None
        text = stated[0].decode("ascii", "replace") if isinstance(stated[0], bytes) else str(stated[0])
        return text.strip("{}\0 ").lower()

    def placement(self, dataset_shape: Shape | None = None, use_positions: bool = True) -> Placement:
        """The map's shape. The table has no positions, so its length shows whether a hexagonal map has short rows."""
        shape = self._shape("Sample/Number Of Rows", "Sample/Number Of Columns")
        x_um = self._number("Sample/Step X")
        y_um = self._number("Sample/Step Y")
        if shape and "hex" in str(hdf5_value(self._group, "Sample/Grid Type")).lower():
            rows, cols = shape
            if self._count == rows * cols:
                return part_of_raster(np.ones(self._count, bool), cols, x_um, y_um, hexagonal=True)
            if self._count == staggered_count(shape):
                return Placement(MapGrid.staggered(shape), x_um, y_um)
        return Placement(shape, x_um, y_um)

    def phases_and_angles(self) -> tuple[Array | None, Array | None]:
        """The phases, which the table counts from 0 and the header from 1, and the angles of the matrices."""
        matrices = self._field("Orientations", 9).reshape(-1, 3, 3)  # row by row, from the sample to the crystal
        phase = self._field("Phase", 1)[:, 0]
        with np.errstate(invalid="ignore", over="ignore"):
            skew = np.abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
            is_rotation = (skew < _ORTHOGONAL_TOLERANCE) & (np.linalg.det(matrices) > 0)
        indexed = is_rotation & (phase >= 0) & ~(self._confidence_index < 0)
        euler_rad = np.zeros((self._count, 3))
        if indexed.any():
            euler_rad[indexed] = euler_from_quaternions(quaternions_from_matrices(matrices[indexed]))
        return np.where(indexed, phase + 1, -1), euler_rad

    def confidence(self, kept: slice | Array) -> tuple[Array | None, str | None]:
        """The confidence index of each of the `kept` points."""
        return self._confidence_index[kept], "CI"

    @functools.cached_property
    def _confidence_index(self) -> Array:
        return self._field("CI", 1)[:, 0]

    def _field(self, name: str, width: int) -> Array:
        """One field of every record, as floats (points, width)."""
        table = self._group[_TABLE]
        field = table.dtype[name]
        if field.base.kind not in "uif" or np.prod(field.shape, dtype=int) != width:
            raise FormatError(f"{self._source} has a field {name!r} of an unknown kind.")
        return np.asarray(table[name], float).reshape(self._count, width)
