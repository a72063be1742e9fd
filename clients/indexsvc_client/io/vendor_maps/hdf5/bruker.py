"""Bruker's HDF5 files."""

from typing import Any

import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.vendor_maps.hdf5.common import DATA, HEADER, Acquisition, Confidence, Placement

#: The pairs of datasets in which a file may keep each pattern's row and column.
_POSITION_PATHS = (("EBSD/SEM/IY", "EBSD/SEM/IX"), ("SEM/IY", "SEM/IX"), ("SEM/SEM IY", "SEM/SEM IX"))
#: The number of the coordinate system in which the map lies on the sample as it usually does.
_USUAL_SYSTEM = 5


class BrukerAcquisition(Acquisition):
    """Bruker's layout. It may hold only a region of interest, with its points in any order."""

    FORMAT = "Bruker HDF5"
    FRAME = "bruker"
    PATTERN_PATHS = (DATA + "RawPatterns",)
    EULER_PATHS = (DATA + "phi1", DATA + "PHI", DATA + "phi2")
    PC_PATHS = (DATA + "PCX", DATA + "PCY", DATA + "DD")
    PATTERN_SHAPE_PATHS = (HEADER + "PatternHeight", HEADER + "PatternWidth")
    PHASE_NAME_PATHS = (HEADER + "Phases", "Name")
    VOLTAGE_PATH = HEADER + "KV"
    BACKGROUND_PATH = HEADER + "StaticBackground"
    CONFIDENCES = (Confidence(DATA + "MAD", "MAD"),)

    def placement(self, dataset_shape: Shape | None = None, use_positions: bool = True) -> Placement:
        """Each point's own row and column, or else the map's shape."""
        positions = self._positions() if use_positions else None
        layout: MapGrid | Shape | None = dataset_shape or self._shape(HEADER + "NROWS", HEADER + "NCOLS")
        if positions is not None:
            from_corner = (positions - positions.min(axis=0)).astype(np.int64)
            layout = MapGrid(*from_corner.T)
            layout.check_distinct()
        return Placement(layout, self._number(HEADER + "XSTEP"), self._number(HEADER + "YSTEP"))

    def geometry(self) -> dict[str, Any]:
        """The mean pattern centre and the two tilts."""
        return {
            "pc": self._mean_pc(),
            "sample_tilt_deg": self._number(HEADER + "SampleTilt"),
            "camera_tilt_deg": self._number(HEADER + "CameraTilt"),
        }

    def scan_rotation_deg(self) -> float | None:
        """0 in Bruker's usual coordinate system. What its others mean is not known, so they get a note."""
        system = self._number(HEADER + "Coordinate Systems/ID")
        if system == _USUAL_SYSTEM:
            return 0.0
        if system is not None:
            self.notes.append(
                f"The file states Bruker's coordinate system {system:g}, which is not known here. It is taken as the "
                f"usual one, {_USUAL_SYSTEM}, so the sample's X may not point up the map."
            )
        return None

    def phases_and_angles(self) -> tuple[Array | None, Array | None]:
        """The phases and the angles, which the file has in degrees."""
        euler_deg = self._per_point(*self.EULER_PATHS)
        return self._phases_from_one(), None if euler_deg is None else np.radians(euler_deg)

    def _positions(self) -> Array | None:
        """Each point's row and column (points, 2), if the file has them."""
        for row_path, col_path in _POSITION_PATHS:
            positions = self._per_point(row_path, col_path)
            if positions is not None:
                return positions
        return None
