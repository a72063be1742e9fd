"""A master pattern with its derivatives, for fitting."""

import numpy as np
from scipy.special import ndtri

from indexsvc.arrays import Array
from indexsvc.crystal.rotations import quaternions_from_vectors
from indexsvc.forward.lambert import sphere_directions
from indexsvc.forward.master import MasterPattern
from indexsvc.forward.projection import Projector, sample_hemispheres

_LARGEST_SIDE = 601  # A larger table would fall out of the cache, for detail that no binned pattern shows.
_BLUR_SAMPLES = 48


def blurred(master: MasterPattern, sigma_deg: float) -> MasterPattern:
    """The mean over small rotations, which is a Gaussian blur on the sphere whatever the grid's distortion."""
    side = min(master.hemispheres.shape[1], _LARGEST_SIDE if sigma_deg < 1 else 251)
    directions = sphere_directions(side)
    if not sigma_deg:
        return MasterPattern(master.phase, sample_hemispheres(master.hemispheres, directions), master.voltage_kv)
    project = Projector(master, directions)
    # An even sequence, and its mirror image so that the blur shifts nothing.
    turns = ndtri((0.5 + np.arange(1, _BLUR_SAMPLES // 2 + 1)[:, None] * [0.819173, 0.671044, 0.549700]) % 1)
    turns *= np.radians(sigma_deg) / np.sqrt(np.mean(turns**2, axis=0))
    total = sum(project(quaternions_from_vectors(np.stack([turn, -turn]))).sum(axis=0) for turn in turns)
    return MasterPattern(master.phase, np.reshape(total, (2, side, side)) / _BLUR_SAMPLES, master.voltage_kv)


def gradient_table(master: MasterPattern, sigma_deg: float = 0) -> Array:
    """float32 (2, side, side, 4): the blurred pattern, standardised, and its derivatives by turns about x, y and z.

    Turning an orientation q into exp(ω)·q changes the intensity along a crystal direction d by ω · (d × ∇M). The table
    holds that cross product, so one lookup gives a pixel's value and its row of the Jacobian.
    """
    smooth = blurred(master, sigma_deg)
    side, values = smooth.hemispheres.shape[1], smooth.hemispheres
    project, step = Projector(smooth, sphere_directions(side)), np.pi / (side - 1) * 0.6
    ahead, behind = (project(quaternions_from_vectors(sign * step * np.eye(3))) for sign in (1, -1))
    slopes = ((ahead - behind) / np.float32(2 * step)).T.reshape(2, side, side, 3)
    return np.ascontiguousarray(
        np.concatenate([(values - values.mean())[..., None], slopes], axis=-1) / values.std(), np.float32
    )
