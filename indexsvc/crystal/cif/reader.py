"""A CIF file's cell, setting and sites, put together."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal.cif.document import Block
from indexsvc.crystal.cif.plausibility import plausibility_warnings
from indexsvc.crystal.cif.setting import read_settings
from indexsvc.crystal.cif.sites import read_sites
from indexsvc.crystal.phase import Lattice, Phase
from indexsvc.crystal.structure import Site, Structure, shortest_steps, space_operations
from indexsvc.errors import AmbiguousCifError, FormatError, InputError
from indexsvc.files import PathLike, reading

_log = logging.getLogger(__name__)

_DEFAULT_B = 0.5  # Å², for atoms that have no thermal factor
_CELL_TAGS = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"
_NAME_TAGS = "_chemical_name_mineral", "_pd_phase_name", "_chemical_name_common"
_MAX_NAME_LENGTH = 60
_PLACEHOLDER_NAME = "New structure"  # What VESTA calls a structure that was given no name.
_SAME_POSITION = 1e-3  # Sites that are closer than this, in cell edges, are at the same place.
_MAX_LABELS_NAMED = 6  # in a warning
_MAX_SETTINGS_NAMED = 12  # in an error message
# Takes coordinates on rhombohedral axes to those on hexagonal axes, in the obverse setting.
_TO_HEXAGONAL = np.array([[2, -1, -1], [1, 1, -2], [1, 1, 1]]) / 3


def read_cif(
    path: PathLike, *, block: str | None = None, space_group: str | None = None, b_factor: float | None = None
) -> Structure:
    """Read a crystal structure from a CIF file. What had to be assumed, and what looks wrong, is logged as a warning.

    The file's axes are kept, except that rhombohedral ones become hexagonal, because the map formats know only those.

    Args:
        path: The CIF file.
        block: The name of the data block to read, if several have atoms.
        space_group: A symbol with its setting, such as "F d -3 m:2", to use in place of the file's symmetry.
        b_factor: The Debye-Waller factor B in Å² for the atoms that have no thermal factor. The default is 0.5, with a
            warning.

    Returns:
        The phase and its atoms. The phase has the name that the file gives it, or else the file's own name.

    Raises:
        AmbiguousCifError: The file leaves its data block or its symmetry open. Give `block` or `space_group`.
        FormatError: The file is missing or malformed, or its cell, symmetry or atoms cannot be used.

    Example:
        >>> from pathlib import Path
        >>> from indexsvc.crystal import read_cif
        >>> _ = Path("silicon.cif").write_text('''
        ... data_silicon
        ... _cell_length_a 5.431  _cell_length_b 5.431  _cell_length_c 5.431
        ... _cell_angle_alpha 90  _cell_angle_beta 90  _cell_angle_gamma 90
        ... loop_ _atom_site_label _atom_site_fract_x _atom_site_fract_y _atom_site_fract_z
        ... Si 0.125 0.125 0.125
        ... ''')
        >>> read_cif("silicon.cif", space_group="F d -3 m:2", b_factor=0.47).summary
        'Si8, 2.33 g/cm³'
    """
    with reading(path, "a CIF file"):
        data = Block(path, block)
        stated_name = data.text(*_NAME_TAGS)[:_MAX_NAME_LENGTH].replace(_PLACEHOLDER_NAME, "")
        name = stated_name or Path(path).stem
        default_b = _DEFAULT_B if b_factor is None else b_factor
        try:
            structure, labels_without_b = _read_structure(data, name, space_group, default_b)
        except AmbiguousCifError as error:
            raise AmbiguousCifError(f"{path} cannot be used. {error}") from error
        except InputError as error:
            raise FormatError(f"{path} cannot be used. {error}") from error
        warnings = list(plausibility_warnings(structure, data))
    if labels_without_b and b_factor is None:
        warnings.append(_default_b_warning(labels_without_b))
    if structure.phase.space_group.endswith(":R"):
        structure = _on_hexagonal_axes(structure)
        warnings.append(f"{name} has rhombohedral axes. Orientations will refer to its hexagonal ones.")
    for warning in warnings:
        _log.warning("%s", warning)
    return structure


def _read_structure(data: Block, name: str, space_group: str | None, default_b: float) -> tuple[Structure, list[str]]:
    """The structure on the file's axes, and the labels of the sites that were given `default_b`."""
    lattice = _read_lattice(data)
    symbols, origin = read_settings(data, lattice, space_group)
    phases = [Phase(name, symbol, lattice) for symbol in symbols]
    sites, labels_without_b = read_sites(data, phases[0], default_b)
    sites = [_moved(site, site.position - origin) for site in sites]
    if len(phases) > 1:
        raise AmbiguousCifError(_several_settings_message(phases, sites))
    return Structure(phases[0], _without_copies(phases[0], sites)), labels_without_b


def _read_lattice(data: Block) -> Lattice:
    values = []
    for tag in _CELL_TAGS:
        value = data.number(f"_cell_{tag}")
        if math.isnan(value):
            raise InputError(f"It needs a number for _cell_{tag}.")
        values.append(value)
    a, b, c, alpha, beta, gamma = values
    return a, b, c, alpha, beta, gamma


def _moved(site: Site, position: Array) -> Site:
    return replace(site, position=tuple(position))


def _without_copies(phase: Phase, sites: list[Site]) -> tuple[Site, ...]:
    """Drop the sites that symmetry makes from earlier ones, as some files list the whole cell beside its symmetry.

    Only a fully occupied site can be a mere copy of another.
    """
    operations = space_operations(phase)
    kept = []
    positions_by_element: dict[str, Array] = {}
    for site in sites:
        if site.occupancy == 1:
            earlier = positions_by_element.get(site.element, np.empty((0, 3)))
            separations = np.abs(shortest_steps(earlier - site.position)).max(axis=1)
            if (separations < _SAME_POSITION).any():
                continue
            positions_by_element[site.element] = np.concatenate([earlier, operations @ [*site.position, 1]])
        kept.append(site)
    return tuple(kept)


def _several_settings_message(phases: list[Phase], sites: list[Site]) -> str:
    """Say what each possible setting would give, so that the user can choose."""
    lines = [
        "Its space group has several settings or origins, which put the atoms in different places, and it does not say "
        "which. Give `space_group` with one of these:"
    ]
    for phase in phases[:_MAX_SETTINGS_NAMED]:
        try:
            outcome = Structure(phase, tuple(sites)).summary
        except InputError:
            outcome = "overlapping atoms"
        lines.append(f'  "{phase.space_group}" gives {outcome}')
    return "\n".join(lines)


def _default_b_warning(labels: list[str]) -> str:
    named = ", ".join(labels[:_MAX_LABELS_NAMED])
    if len(labels) > _MAX_LABELS_NAMED:
        named += ", ..."
    return (
        f"No thermal factor is given for {named}, so B = {_DEFAULT_B} Å² is assumed. It changes the contrast a little. "
        "To set it, give `b_factor` to `read_cif()`."
    )


def _on_hexagonal_axes(structure: Structure) -> Structure:
    """The structure, moved from rhombohedral axes to hexagonal ones."""
    phase = structure.phase
    hexagonal_basis = phase.basis @ np.linalg.inv(_TO_HEXAGONAL)
    a, _, c = np.linalg.norm(hexagonal_basis, axis=0).round(5).tolist()
    return Structure(
        Phase(phase.name, phase.space_group.replace(":R", ":H"), (a, a, c, 90, 90, 120)),
        tuple(_moved(site, _TO_HEXAGONAL @ site.position) for site in structure.sites),
    )
