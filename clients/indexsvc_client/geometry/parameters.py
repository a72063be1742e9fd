"""The parameters of a whole scan: its centre, the ways in which that may move, and the camera's terms.

Each is measured from its usual value, so a parameter that is not taken is 0.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.geometry.camera_equations import BLUR, CENTRE, DISTORTION, EXCESS, TONE, UNKNOWNS, WIDTH
from indexsvc_client.geometry.joint_fit import plane_design
from indexsvc_client.geometry.plane import FEWEST_FOR_PLANE, SLOPE_CHI_SQUARE
from indexsvc_client.geometry.pooling import FEWEST_TO_LEAVE_OUT, Term
from indexsvc_client.geometry.scan_geometry import field_numbers
from indexsvc_client.geometry.seams import likeliest_field_size

#: The places of the centre and its slopes, of its jumps at the seams between columns and between rows, and of the
#: factor on the file's own centres. The camera's terms lie at `TERMS` plus their places among the `UNKNOWNS`.
PLANE = slice(0, 9)
SLOPES = slice(3, 9)
JUMPS = slice(9, 15)
FILE_FACTOR = 15
TERMS = 13
PARAMETERS = TERMS + UNKNOWNS

#: Seams are sought among no fewer patterns than this.
_FEWEST_FOR_SEAMS = 40
#: A seam must gain this χ², which noise does not at any of the field sizes, and the centre must jump by this much.
_SEAM_CHI_SQUARE = 35.0
_LEAST_JUMP = 0.001
#: The file's centres are tried if they depart from a plane by this much, as RMS.
_LEAST_DEPARTURE = 2e-4
#: A camera's term must gain this χ², and change by at least the first number. The second is its usual spread.
_TERM_CHI_SQUARE = 9.0
_CHANGES = {DISTORTION: (0.0015, 0.02), EXCESS: (0.04, 0.1), TONE: (0.06, 0.4), WIDTH: (0.025, 0.4)}
_BLUR_SPREAD = 2.0
#: Real cameras have every term, so there one needs only this χ², and to predict grains that were left out.
_REAL_TERM_CHI_SQUARE = 2.0
#: No screen is smaller than this, so a step of the map moves the centre by at most the step over this.
_SMALLEST_SCREEN_UM = 3000
#: A movement that the step rules out must gain this χ². The step is then wrong, and not the movement.
_DESPITE_STEP_CHI_SQUARE = 400.0


@dataclass(frozen=True)
class Places:
    """Where n patterns lie on a map.

    Attributes:
        numbers: Their numbers (n,) in the scan.
        positions: Their columns and rows (n, 2).
        origin: The column and row (2,) from which slopes are measured.
        map_size: The map's columns and rows (2,); None if the points do not lie on a map.
        step_um: The distances between columns and between rows, in micrometres, if they are known.
        file_shifts: The shifts (n, 3) of their centres that the file states; None if it has none.
    """

    numbers: Array
    positions: Array
    origin: Array
    map_size: Array | None
    step_um: tuple[float, float] | None
    file_shifts: Array | None

    def only(self, chosen: Array) -> Self:
        """The places of some of the patterns."""
        shifts = None if self.file_shifts is None else self.file_shifts[chosen]
        return replace(self, numbers=self.numbers[chosen], positions=self.positions[chosen], file_shifts=shifts)


@dataclass(frozen=True)
class Layout:
    """How the parameters give each pattern's unknowns.

    Attributes:
        places: Where the patterns lie.
        field_size: The columns and rows (2,) of a stitched map's fields; 0 for no seam.
        tries_file: Whether the file's centres are a candidate.
        is_movement_ruled_out: Whether the patterns' centres slope more than the map's step allows.
    """

    places: Places
    field_size: Array
    tries_file: bool
    is_movement_ruled_out: bool

    @classmethod
    def likeliest(cls, places: Places, kept: Array, curvatures: Array, sides: Array) -> Self:
        """The layout with the seams that the equations of the `kept` patterns, bool (n,), suggest."""
        field_size = np.zeros(2, int)
        if places.map_size is None or len(kept) < FEWEST_FOR_PLANE:
            return cls(places, field_size, False, False)
        plane = np.column_stack([np.ones(len(kept)), places.positions - places.origin])
        tries_file = False
        if places.file_shifts is not None:
            departures = places.file_shifts - plane @ np.linalg.lstsq(plane, places.file_shifts)[0]
            tries_file = bool(departures.std(axis=0).max() > _LEAST_DEPARTURE)
        # The camera's terms are the same for all, so they only add to each pattern's own centre.
        own = np.linalg.solve(curvatures[kept].sum(axis=0) + 1e-9 * np.eye(UNKNOWNS), sides[kept].sum(axis=0))
        matrices, left = curvatures[kept, CENTRE, CENTRE], (sides - curvatures @ own)[kept, CENTRE]
        if kept.sum() >= _FEWEST_FOR_SEAMS and not tries_file:
            field_size = likeliest_field_size(places.positions[kept], places.map_size, matrices, left)
        is_ruled_out = False
        if places.step_um:
            slopes = np.linalg.lstsq(plane[kept], np.linalg.solve(matrices.mean(axis=0), left.T).T)[0][1:]
            is_ruled_out = bool((np.abs(slopes).max(axis=1) * _SMALLEST_SCREEN_UM > places.step_um).any())
        return cls(places, field_size, tries_file, is_ruled_out)

    def design(self) -> Array:
        """The matrices (n, UNKNOWNS, PARAMETERS) from the parameters to each pattern's unknowns."""
        places = self.places
        design = np.zeros((len(places.positions), UNKNOWNS, PARAMETERS))
        design[:, CENTRE, PLANE] = plane_design(places.positions - places.origin)
        fields = field_numbers(places.positions, self.field_size) - field_numbers(places.origin, self.field_size)
        design[:, CENTRE, JUMPS] = plane_design(fields)[..., SLOPES]
        design[:, CENTRE, FILE_FACTOR] = 0 if places.file_shifts is None else places.file_shifts
        design[:, DISTORTION:, TERMS + DISTORTION :] = np.eye(UNKNOWNS - DISTORTION)
        return design

    def spreads(self) -> Array:
        """One standard deviation (PARAMETERS,) of what is usual. Those of the centre and its movement are wide."""
        spreads = np.ones(PARAMETERS)
        spreads[SLOPES] = 0.1
        spreads[FILE_FACTOR] = 10
        spreads[TERMS + BLUR] = _BLUR_SPREAD
        for place, (_, spread) in _CHANGES.items():
            spreads[TERMS + place] = spread
        return spreads

    def terms(self, grains: int, has_lattices: bool, is_real: bool) -> tuple[Array, list[Term]]:
        """Which parameters are always fitted, bool (PARAMETERS,), and the terms that are to be tried."""
        numbers = np.arange(PARAMETERS)
        # With few grains, a distortion cannot be told from what their simulations get wrong.
        tried = [TONE, *[WIDTH] * has_lattices, *[DISTORTION, EXCESS] * (grains >= FEWEST_TO_LEAVE_OUT)]
        least = _REAL_TERM_CHI_SQUARE if is_real and grains >= FEWEST_TO_LEAVE_OUT else _TERM_CHI_SQUARE
        terms = [Term(numbers[[TERMS + place]], least, _CHANGES[place][0]) for place in tried]
        if self.may_move:
            least = _DESPITE_STEP_CHI_SQUARE if self.is_movement_ruled_out else SLOPE_CHI_SQUARE
            terms.append(Term(numbers[SLOPES], least, is_tried_on_grains=False))
        for jump, size in zip(numbers[JUMPS].reshape(2, 3), self.field_size, strict=True):
            if size:
                terms.append(Term(jump, _SEAM_CHI_SQUARE, _LEAST_JUMP, is_tried_on_grains=False))
        if self.tries_file:
            terms.append(Term(numbers[[FILE_FACTOR]], _TERM_CHI_SQUARE, is_tried_on_grains=False))
        return (numbers < CENTRE.stop) | (numbers == TERMS + BLUR), terms

    @property
    def may_move(self) -> bool:
        """Whether the patterns are enough, and lie on a map, so that they can show a movement."""
        return self.places.map_size is not None and len(self.places.positions) >= FEWEST_FOR_PLANE
