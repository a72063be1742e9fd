"""Finding one rotation that explains how two sets of orientations differ, which is the sign of a frame error."""

from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, spread_sample, unit
from indexsvc.crystal import misorientation_deg
from indexsvc.crystal.rotations import angle_deg, conjugate, multiply, quaternions_from_vectors, with_positive_scalar
from indexsvc.crystal.symmetry import nearest_equivalent

#: How many points are compared.
_SAMPLE_POINTS = 200
#: How many of those propose rotations. Each proposes one for every symmetry operation.
_ANCHORS = 5
#: Two orientations agree if they are within this angle.
_CLOSE_DEG = 3.0
#: A median misorientation below this is not worth explaining.
_MIN_OFFSET_DEG = 0.7
#: The rotations about c that are tried, in order of preference: the ways in which vendors place the crystal's x axis.
_CRYSTAL_ROTATIONS_DEG = (0, 30, -30, 45, 90, 180)
#: An offset must make this fraction of the points agree.
_MIN_AGREEMENT = 0.6
#: Sample rotations whose agreement is within this of the best are equally good, and the smallest is taken.
_AGREEMENT_TIE = 0.02
#: A later crystal rotation replaces an earlier one only if its agreement is higher by more than this.
_AGREEMENT_GAIN = 0.1
#: The points are one crystal if this fraction of them lie within `_ONE_CRYSTAL_DEG` of the middle one.
_ONE_CRYSTAL_FRACTION = 0.85
_ONE_CRYSTAL_DEG = 3 * _CLOSE_DEG


@dataclass(frozen=True)
class Offset:
    """A constant offset between two sets of orientations: first ≈ crystal rotation · second · sample rotation.

    Attributes:
        sample_deg: The angle of the sample rotation.
        sample_axis: The axis of the sample rotation, as a unit vector in the sample frame, rounded to two decimals.
        crystal_deg: The angle of the crystal rotation, which is about c.
        residual_deg: The median misorientation that is left once the offset is removed.
        determined: False if nearly all the points are one crystal, for which any difference looks constant.
    """

    sample_deg: float
    sample_axis: tuple[float, float, float]
    crystal_deg: float
    residual_deg: float
    determined: bool


@dataclass(frozen=True)
class _Trial:
    """A crystal rotation, the second set after it, the best sample rotation, and the fraction that then agrees."""

    crystal_deg: float
    rotated: Array
    sample_rotation: Array
    agreement: float


def find_offset(first: Array, second: Array, symmetry: Array) -> Offset | None:
    """Find the constant offset between two sets of orientations of the same points.

    Args:
        first: Quaternions (n, 4).
        second: Quaternions (n, 4).
        symmetry: The phase's rotations (m, 4).

    Returns:
        The offset. None if the sets already agree, or if no offset makes most points agree and at least halves the
        median misorientation.
    """
    if not len(first):
        return None
    chosen = spread_sample(len(first), _SAMPLE_POINTS)
    first = first[chosen]
    second = second[chosen]
    before_deg = float(np.median(misorientation_deg(first, second, symmetry)))
    if before_deg < _MIN_OFFSET_DEG:
        return None

    best, *others = (_try_crystal_rotation(first, second, symmetry, angle) for angle in _CRYSTAL_ROTATIONS_DEG)
    for trial in others:
        if trial.agreement > best.agreement + _AGREEMENT_GAIN:
            best = trial
    if best.agreement < _MIN_AGREEMENT:
        return None
    corrected = multiply(best.rotated, best.sample_rotation)
    residual_deg = float(np.median(misorientation_deg(first, corrected, symmetry)))
    if residual_deg > before_deg / 2:
        return None

    # Adding 0.0 changes −0.0 to 0.0, which prints better.
    x, y, z = (round(float(part), 2) + 0.0 for part in unit(best.sample_rotation[1:]))
    from_middle_deg = misorientation_deg(first, first[len(first) // 2], symmetry)
    return Offset(
        sample_deg=float(angle_deg(best.sample_rotation[0])),
        sample_axis=(x, y, z),
        crystal_deg=float(best.crystal_deg),
        residual_deg=residual_deg,
        determined=float(np.quantile(from_middle_deg, _ONE_CRYSTAL_FRACTION)) > _ONE_CRYSTAL_DEG,
    )


def _try_crystal_rotation(first: Array, second: Array, symmetry: Array, crystal_deg: float) -> _Trial:
    rotated = multiply(quaternions_from_vectors(np.radians([0, 0, crystal_deg])), second)
    sample_rotation, agreement = _sample_rotation(first, rotated, symmetry)
    return _Trial(crystal_deg, rotated, sample_rotation, agreement)


def _sample_rotation(first: Array, second: Array, symmetry: Array) -> tuple[Array, float]:
    """The smallest rotation r that brings `second` · r close to most of `first`, and the fraction that then agrees."""
    anchors = np.linspace(0, len(first) - 1, _ANCHORS).astype(int)
    equivalents = multiply(symmetry, first[anchors, None])
    proposals = with_positive_scalar(multiply(conjugate(second[anchors, None]), equivalents).reshape(-1, 4))
    agreements = (misorientation_deg(first, multiply(second, proposals[:, None]), symmetry) < _CLOSE_DEG).mean(axis=1)
    among_best = agreements >= agreements.max() - _AGREEMENT_TIE
    # The smallest rotation has the largest scalar part.
    rough = proposals[np.argmax(np.where(among_best, proposals[:, 0], -1))]

    # Average the rotation over all the points that agree with it.
    rotated = multiply(second, rough)
    close = misorientation_deg(first, rotated, symmetry) < _CLOSE_DEG
    per_point = multiply(conjugate(second[close]), nearest_equivalent(first[close], rotated[close], symmetry))
    return with_positive_scalar(unit(per_point.sum(axis=0))), float(agreements.max())
