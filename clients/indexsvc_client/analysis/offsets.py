"""Looking for one rotation that explains how two sets of orientations differ. It is the mark of a frame error."""

from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, spread_sample, unit
from indexsvc.crystal import misorientation_deg
from indexsvc.crystal.rotations import angle_deg, conjugate, multiply, quaternions_from_vectors, with_positive_scalar
from indexsvc.crystal.symmetry import nearest_equivalent

_POINTS, _ANCHORS = 200, 5
_CLOSE_DEG, _WORTH_TELLING_DEG = 3.0, 0.7
_CRYSTAL_TURNS_DEG = (0, 30, -30, 45, 90, 180)  # about c: the ways in which makers place the crystal's x


@dataclass(frozen=True)
class Offset:
    """first ≈ (a turn of `crystal_deg` about c) · second · (a turn of `sample_deg` about `sample_axis`).

    Attributes:
        residual_deg: The median misorientation that is left.
        determined: False if all the points are one crystal, for which any difference is constant.
    """

    sample_deg: float
    sample_axis: tuple[float, float, float]
    crystal_deg: float
    residual_deg: float
    determined: bool


def _sample_turn(first: Array, second: Array, symmetry: Array) -> tuple[float, Array]:
    """The smallest turn r that brings `second` · r close to most of `first`, and the share that it does."""
    anchors = np.linspace(0, len(first) - 1, _ANCHORS).astype(int)
    turns = with_positive_scalar(
        multiply(conjugate(second[anchors, None]), multiply(symmetry, first[anchors, None])).reshape(-1, 4)
    )
    shares = (misorientation_deg(first, multiply(second, turns[:, None]), symmetry) < _CLOSE_DEG).mean(axis=1)
    turn = turns[np.argmax(np.where(shares >= shares.max() - 0.02, turns[:, 0], -1))]
    turned = multiply(second, turn)
    close = misorientation_deg(first, turned, symmetry) < _CLOSE_DEG
    each = multiply(conjugate(second[close]), nearest_equivalent(first[close], turned[close], symmetry))
    return float(shares.max()), with_positive_scalar(unit(each.sum(axis=0)))


def find_offset(first: Array, second: Array, symmetry: Array) -> Offset | None:
    """The constant offset between orientations (n, 4); None if they agree without one, or with none."""
    chosen = spread_sample(len(first), _POINTS)
    first, second = first[chosen], second[chosen]
    before = float(np.median(misorientation_deg(first, second, symmetry))) if len(first) else 0
    if before < _WORTH_TELLING_DEG:
        return None
    best: tuple[float, Array, float, Array] | None = None
    for crystal_deg in _CRYSTAL_TURNS_DEG:
        moved = multiply(quaternions_from_vectors(np.radians([0, 0, crystal_deg])), second)
        share, turn = _sample_turn(first, moved, symmetry)
        if best is None or share > best[0] + 0.1:
            best = share, turn, crystal_deg, moved
    if best is None or best[0] < 0.6:
        return None
    _, turn, crystal_turn, moved = best
    residual = float(np.median(misorientation_deg(first, multiply(moved, turn), symmetry)))
    if residual > before / 2:
        return None
    x, y, z = (round(float(part), 2) + 0.0 for part in unit(turn[1:]))
    varied = float(np.quantile(misorientation_deg(first, first[len(first) // 2], symmetry), 0.85)) > 3 * _CLOSE_DEG
    return Offset(float(angle_deg(turn[0])), (x, y, z), float(crystal_turn), residual, varied)
