"""Pole figures: where the normals of a family of planes point in the sample."""

import functools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from indexsvc.arrays import Array, unit
from indexsvc.crystal import Phase, matrices_from_quaternions, quaternions_from_euler
from indexsvc.errors import InputError
from indexsvc_client.plot.drawing import shortened
from indexsvc_client.plot.figure import NotebookFigure
from indexsvc_client.result.result import IndexResult

_SIDE = 72  # cells across the projection, which are about 2.3° each
_SMOOTHING_DEG = 4  # the σ of the kernel on the sphere
_MOST_POINTS = 200_000  # A larger phase is represented by a random sample of its points.
_LABEL_RADIUS = 1.12  # where the letters X and Y stand, if the rim is at 1
_FAMILY_RADIUS = 1.15  # where the name of the family stands
_COLORMAP = "PuBu"
_CUBIC = {"{100}": (1, 0, 0), "{110}": (1, 1, 0), "{111}": (1, 1, 1)}
_HEXAGONAL = {"{0001}": (0, 0, 1), "{1 0 −1 0}": (1, 0, 0), "{1 1 −2 0}": (1, 1, 0)}
_TETRAGONAL = {"{001}": (0, 0, 1), "{100}": (1, 0, 0), "{110}": (1, 1, 0)}
_OTHER = {"{100}": (1, 0, 0), "{010}": (0, 1, 0), "{001}": (0, 0, 1)}


def plot_pole_figures(result: IndexResult, phase: int | None = None) -> Figure:
    """Draw the pole figures of three families of planes of one phase.

    They are equal-area projections of the upper hemisphere, laid as the map is: unless the scan is rotated, the
    sample's X is up and its Y to the left. Every indexed point counts once, up to a random 200,000, and is smoothed by
    a kernel with σ = 4°.

    Args:
        result: An indexed map.
        phase: The phase's number in `result.phases`. The default is the phase with the most points.

    Returns:
        A matplotlib figure, as from `plot_ipf`. Densities are in multiples of a random distribution (m.r.d.).

    Raises:
        InputError: No point is indexed as that phase.

    Example:
        >>> from indexsvc_client import load_result, plot_pole_figures
        >>> plot_pole_figures(load_result("result.h5")).savefig("poles.pdf")
    """
    if phase is None:
        phase = int(np.bincount(result.phase[result.indexed], minlength=1).argmax())
    points = np.flatnonzero(result.indexed & (result.phase == phase))
    if not len(points):
        raise InputError(f"No point is indexed as phase {phase}, so it has no pole figures.")
    crystal = result.phases[phase]
    figure = NotebookFigure((4.6, 4.7), layout="constrained")
    figure.suptitle(f"{shortened(crystal.name)}, {len(points):,} points", size=11, parse_math=False)
    if len(points) > _MOST_POINTS:
        points = np.random.default_rng(0).choice(points, _MOST_POINTS, replace=False)
    rotation_deg = result.run_record.scan.scan_rotation_deg
    from_map_top = result.euler_rad[points] + np.radians([rotation_deg, 0, 0])  # This puts x at the top of the map.
    matrices = matrices_from_quaternions(quaternions_from_euler(from_map_top))
    densities = {name: pole_density(matrices, crystal, hkl) for name, hkl in _families(crystal).items()}

    *panels, spare = figure.subplots(2, 2).ravel()
    top = max(density.max() for density in densities.values())
    for axes, (name, density) in zip(panels, densities.items(), strict=True):
        image = axes.imshow(density, _COLORMAP, vmin=0, vmax=top, extent=(-1, 1, -1, 1), interpolation="bilinear")
        image.set_clip_path(axes.add_patch(Circle((0, 0), 1, fill=False, linewidth=0.8)))
        _label(axes, name, rotation_deg)
        axes.set(xlim=(-1.22, 1.22), ylim=(-1.25, 1.25))
        axes.set_axis_off()
    spare.set_axis_off()
    figure.colorbar(image, cax=spare.inset_axes((0.3, 0.1, 0.1, 0.8)), label="m.r.d.")
    return figure


def _label(axes: Axes, family: str, rotation_deg: float) -> None:
    """Mark X and Y on the rim. The family's name goes below it, or above if they are in the way."""
    angles_rad = np.radians([rotation_deg, rotation_deg + 90])
    for letter, angle in zip("XY", angles_rad, strict=True):
        axes.text(-_LABEL_RADIUS * np.sin(angle), _LABEL_RADIUS * np.cos(angle), letter, ha="center", va="center")
    side = 1 if np.cos(angles_rad).sum() < 0 else -1
    axes.text(0, side * _FAMILY_RADIUS, family, ha="center", va="center")


def _families(phase: Phase) -> dict[str, tuple[int, int, int]]:
    a, b, _ = unit(phase.basis.T)
    if phase.laue_class.startswith("m-3"):
        return _CUBIC
    if phase.laue_class.startswith(("6/", "-3")):
        return _HEXAGONAL if np.isclose(a @ b, -0.5) else _CUBIC  # Rhombohedral axes have the cubic families.
    return _TETRAGONAL if phase.laue_class.startswith("4/") else _OTHER


def pole_density(matrices: Array, phase: Phase, hkl: tuple[int, int, int]) -> Array:
    """The density (side, side) of a family's poles in m.r.d., for matrices (n, 3, 3) from sample to crystal.

    Row 0 is towards the matrices' x, and column 0 towards their y. Cells outside the circle have their rim's value.
    """
    normals = matrices_from_quaternions(phase.laue_symmetry) @ unit(np.array(hkl) @ np.linalg.inv(phase.basis))
    is_repeat = np.triu(np.abs(normals @ normals.T) > 1 - 1e-9, 1).any(axis=0)
    poles = (normals[~is_repeat] @ matrices).reshape(-1, 3)
    projected = np.where(poles[:, 2:] < 0, -1, 1) * poles[:, :2] / np.sqrt(1 + np.abs(poles[:, 2:]))
    row, col = np.minimum((1 - projected) * _SIDE / 2, _SIDE - 1).astype(int).T
    counts = np.bincount(row * _SIDE + col, minlength=_SIDE**2)

    occupied = np.flatnonzero(counts)
    directions = _cell_directions()
    concentration = np.float32(np.radians(_SMOOTHING_DEG) ** -2)
    kernel = np.exp(np.maximum(concentration * (np.abs(directions @ directions[occupied].T) - 1), -40))
    return (concentration * kernel @ (counts[occupied] / len(poles)).astype(np.float32)).reshape(_SIDE, _SIDE)


@functools.cache
def _cell_directions() -> Array:
    """The direction (side², 3) at the middle of each cell of the projection."""
    middles = 1 - (np.arange(_SIDE) + 0.5) * 2 / _SIDE
    places = np.stack(np.meshgrid(middles, middles, indexing="ij"), axis=-1).reshape(-1, 2)
    places /= np.maximum(np.linalg.norm(places, axis=1, keepdims=True), 1)
    squared = np.square(places).sum(axis=1, keepdims=True)
    return np.hstack([places * np.sqrt(2 - squared), 1 - squared]).astype(np.float32)
