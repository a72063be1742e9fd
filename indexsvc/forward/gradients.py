"""A master pattern with its derivatives, for fitting."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri, roots_genlaguerre

from indexsvc.arrays import Array, unit
from indexsvc.crystal.rotations import quaternions_from_vectors
from indexsvc.forward.lambert import sphere_directions
from indexsvc.forward.master import MasterPattern
from indexsvc.forward.projection import sample_hemispheres, weighted_projection

_LARGEST_SIDE = 601  # A larger table would fall out of the processor's cache, for detail that no binned pattern shows.
_WIDE_BLUR_DEG = 1  # From this σ on, the next, smaller limit applies.
_LARGEST_SIDE_OF_WIDE_BLUR = 251
_GHOSTLESS_BLUR_DEG = 0.6  # A wider blur is made in stages,
_FIRST_STAGE = 0.35  # of which the first has this fraction of its σ.
_BLUR_ROTATIONS = 48  # The blur is the mean over this many rotations.
_SEQUENCE_STEP = (0.819173, 0.671044, 0.549700)  # Multiples of this, modulo 1, fill the unit cube evenly.
_ROUNDING = 1e-5  # Opposite directions are the same if they differ by less than this fraction of the brightest.
_DIFFERENCE_STEP_PX = 0.6  # The central differences rotate this far each way, in pixels of the grid.


def blurred(master: MasterPattern, sigma_deg: float, *, small: bool = False) -> MasterPattern:
    """Blur a master pattern by averaging it over small rotations.

    Unlike a filter on the image, this is a Gaussian blur on the sphere, whatever the distortion of the grid.

    Args:
        master: The master pattern.
        sigma_deg: The σ of the blur. With 0, the pattern is only resampled.
        small: Use the smaller grid whatever the σ. It is quicker, and enough for patterns of about 60 pixels a side.

    Returns:
        The pattern without its energies, on a grid with a side of at most 601 pixels, or 251 for a σ of 1° or more.
    """
    largest_side = _LARGEST_SIDE_OF_WIDE_BLUR if small or sigma_deg >= _WIDE_BLUR_DEG else _LARGEST_SIDE
    side = min(master.hemispheres.shape[1], largest_side)
    return replace(
        master, hemispheres=on_sphere(master, side, partial(blurred_along, master, sigma_deg)), energies=None
    )


def widely_blurred(master: MasterPattern, sigma_deg: float) -> MasterPattern:
    """`blurred` on the small grid, in stages. One wide blur by so few rotations leaves ghosts of the bands."""
    if sigma_deg > _GHOSTLESS_BLUR_DEG:
        master = widely_blurred(master, _FIRST_STAGE * sigma_deg)
        sigma_deg *= (1 - _FIRST_STAGE**2) ** 0.5
    return blurred(master, sigma_deg, small=True)


def without_broad_features(master: MasterPattern, sigma_deg: float) -> MasterPattern:
    """A master pattern less its own blur of this σ, as a high-pass filter leaves a measured pattern."""
    broad = widely_blurred(master, sigma_deg).hemispheres
    values = sample_hemispheres(broad, sphere_directions(master.hemispheres.shape[1]))
    return replace(master, hemispheres=master.hemispheres - values, energies=None)


def blurred_along(master: MasterPattern, sigma_deg: float, directions: Array) -> Array:
    """The float32 values (...) of a master pattern along unit vectors (..., 3), after the blur of `blurred`."""
    if not sigma_deg:
        return sample_hemispheres(master.hemispheres, directions)
    vectors = _gaussian_rotation_vectors(_BLUR_ROTATIONS // 2, sigma_deg)
    return _mean_over(master, directions, vectors, np.full(len(vectors), 1 / _BLUR_ROTATIONS))


def _mean_over(master: MasterPattern, directions: Array, vectors: Array, weights: Array) -> Array:
    """A master pattern's weighted sum over rotation vectors (n, 3) and their inverses, so that nothing is shifted."""
    rotations = quaternions_from_vectors(np.concatenate([vectors, -vectors]))
    return weighted_projection(master.hemispheres, directions, rotations, np.tile(weights, 2))


def on_sphere(master: MasterPattern, side: int, values_along: Callable[[Array], Array]) -> Array:
    """The hemispheres (2, side, side) of something that follows from a master pattern, given its values along vectors.

    If the pattern is the same in opposite directions, only the northern one is computed.
    """
    north, south = master.hemispheres
    if np.abs(north - south[::-1, ::-1]).max() > _ROUNDING * np.abs(north).max():
        return values_along(sphere_directions(side))
    values = values_along(sphere_directions(side)[0])
    return np.stack([values, values[::-1, ::-1]])


def evenly_blurred_along(master: MasterPattern, sigma_deg: float, directions: Array) -> Array:
    """`blurred_along` for a narrow blur that must be the same in every direction, so as to favour no variant.

    It is a Gaussian quadrature: three shells of rotations, towards the corners and the faces of an icosahedron.
    """
    if not sigma_deg:
        return sample_hemispheres(master.hemispheres, directions)
    golden = (1 + 5**0.5) / 2
    corners = [np.roll([0, 1, sign * golden], shift) for sign in (1, -1) for shift in range(3)]
    faces = [np.roll([0, golden, sign / golden], shift) for sign in (1, -1) for shift in range(3)]
    faces += [np.array([1, y, z]) for y in (1, -1) for z in (1, -1)]
    axes = unit(np.array(corners + faces, float))  # Each stands for its opposite too.
    both = np.repeat([25 / 840, 27 / 840], [len(corners), len(faces)])
    half_squares, shell_weights = roots_genlaguerre(3, 0.5)

    on_shells = both, both, np.full(len(corners), 1 / 12)  # The outer shell weighs too little to need the faces.
    shells = list(zip(np.sqrt(2 * half_squares), shell_weights / shell_weights.sum(), on_shells, strict=True))
    vectors = np.concatenate([axes[: len(weights)] * np.radians(sigma_deg) * radius for radius, _, weights in shells])
    return _mean_over(master, directions, vectors, np.concatenate([share * weights for _, share, weights in shells]))


def _gaussian_rotation_vectors(count: int, sigma_deg: float) -> Array:
    """Rotation vectors (count, 3) in radians, spread evenly over a Gaussian. scipy.stats.qmc is slow to import."""
    uniform = (0.5 + np.arange(1, count + 1)[:, None] * _SEQUENCE_STEP) % 1
    vectors = ndtri(uniform)
    vectors *= np.radians(sigma_deg) / np.sqrt(np.mean(vectors**2, axis=0))
    return vectors


def gradient_table(master: MasterPattern, sigma_deg: float = 0) -> Array:
    """Tabulate a master pattern with its derivatives by rotation, for `project_with_slopes`.

    Rotating an orientation q to exp(ω)·q changes the intensity along a crystal direction d by ω · (d × ∇M). The table
    holds that cross product, so one lookup gives a pixel's value and its row of the Jacobian.

    Args:
        master: The master pattern M.
        sigma_deg: The σ of a blur that is applied first; see `blurred`.

    Returns:
        float32 (2, side, side, 4): the pattern, scaled to a mean of 0 and a standard deviation of 1, and then its
        derivatives by rotations about x, y and z, per radian.
    """
    return tabulate(blurred(master, sigma_deg))


def tabulate(smooth: MasterPattern) -> Array:
    """The `gradient_table` of a master pattern that `blurred` has already given."""
    values = smooth.hemispheres
    side = values.shape[1]
    step_rad = np.pi / (side - 1) * _DIFFERENCE_STEP_PX
    deviation = values.std()
    weights = np.array([1, -1]) / (2 * step_rad * deviation)
    table = np.empty((*values.shape, 4), np.float32)
    table[..., 0] = (values - values.mean()) / deviation
    for axis, step in enumerate(step_rad * np.eye(3), 1):
        rotations = quaternions_from_vectors(np.stack([step, -step]))
        table[..., axis] = on_sphere(
            smooth, side, partial(weighted_projection, values, orientations=rotations, weights=weights)
        )
    return table
