"""What a user can tell a reader about a scan."""

from dataclasses import dataclass

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.errors import InputError
from indexsvc_client.grid.limits import MAX_POINTS
from indexsvc_client.io.scans.corrections import FLIP_AXES, corrected


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """How to read a scan, where its file does not say or says wrongly.

    Attributes:
        name: Which scan to read from an HDF5 file with several, or the path of a dataset of patterns in the file. The
            default is the first scan.
        map_shape: The map's numbers of rows and columns, for patterns that are stored as a plain list. It replaces the
            file's own shape. Without either, the patterns are taken as one row.
        hexagonal: Take the grid as hexagonal, with its odd rows shifted right by half a step. With `map_shape`, those
            rows are one point short if the number of patterns shows it.
        step_um: The distance between the points of a row, in µm. It replaces the file's own steps, and the rows are
            then as far apart as a regular grid's.
        growing: The file is still being written, so it is no error if it ends early. A live run sets this itself.
        flip: "vertical" for patterns that are stored upside down, "horizontal" for mirrored ones, or "both". They and
            the file's static background are flipped as they are read. Every geometry, the file's too, is taken to
            describe them after that: as seen from behind the screen, with the top of the screen in row 0.
        invert_contrast: The patterns are stored as negatives, with dark bands. Unsigned integers are subtracted from
            the largest value of their type, and other numbers change sign. So does the file's static background.

    Raises:
        InputError: `map_shape` has a side below 1, or more than 200 million points, or `flip` is unknown.

    Example:
        >>> from indexsvc_client import ScanOptions, open_scan
        >>> with open_scan("scan.h5", ScanOptions(map_shape=(1, 9), step_um=0.25)) as scan:
        ...     print(scan.grid.shape, scan.grid.step_um)
        (1, 9) (0.25, 0.25)
    """

    name: str | None = None
    map_shape: Shape | None = None
    hexagonal: bool = False
    step_um: float | None = None
    growing: bool = False
    flip: str | None = None
    invert_contrast: bool = False

    def __post_init__(self) -> None:
        shape = self.map_shape
        if shape and not (min(shape) >= 1 and shape[0] * shape[1] <= MAX_POINTS):
            raise InputError(f"A map has 1 to {MAX_POINTS:,} points, not {shape_text(shape)}.")
        if self.flip not in (None, *FLIP_AXES):
            raise InputError(f"`flip` must be one of {', '.join(FLIP_AXES)}, not {self.flip!r}.")

    def correct(self, images: Array) -> Array:
        """Flip and invert images as the scan's patterns are, such as a background that the same camera took.

        Args:
            images: Numbers (..., rows, columns), as they are stored.

        Returns:
            The images, in their own shape and type. They are unchanged unless `flip` or `invert_contrast` is set.
        """
        return corrected(images, self.flip, self.invert_contrast)
