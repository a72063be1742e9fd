"""A CIF file's cell, setting and sites, put together."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal.cif.document import Block
from indexsvc.crystal.cif.doubts import doubts
from indexsvc.crystal.cif.setting import read_settings
from indexsvc.crystal.cif.sites import read_sites
from indexsvc.crystal.phase import Lattice, Phase
from indexsvc.crystal.structure import Site, Structure, shortest_steps, space_operations
from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike, reading

_log = logging.getLogger(__name__)

_USUAL_B = 0.5  # Å²
_CELL = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"
_NAMES = "_chemical_name_mineral", "_pd_phase_name", "_chemical_name_common"
_TO_HEXAGONAL = np.array([[2, -1, -1], [1, 1, -2], [1, 1, 1]]) / 3  # coordinates, for the obverse setting


def read_cif(
    path: PathLike, *, block: str | None = None, space_group: str | None = None, b_factor: float | None = None
) -> Structure:
    """Read a structure. What had to be assumed, and what looks wrong, is logged as a warning.

    The file's axes are kept, except that rhombohedral ones become hexagonal, which is all that map formats know.

    Args:
        block: Which data block, if several have atoms.
        space_group: A symbol with its setting, in place of the file's symmetry.
        b_factor: B in Å² for the atoms that have no thermal factor. The default is 0.5.
    """
    with reading(path, "a CIF file"):
        data = Block(path, block)
        name = data.text(*_NAMES)[:60].replace("New structure", "") or Path(path).stem  # VESTA's placeholder
        try:
            symbols, origin = read_settings(data, lattice := _lattice(data), space_group)
            phases = [Phase(name, symbol, lattice) for symbol in symbols]
            sites, assumed = read_sites(data, phases[0], _USUAL_B if b_factor is None else b_factor)
            sites = [_moved(site, site.position - origin) for site in sites]
            if len(phases) > 1:
                raise InputError(_choices(phases, sites))
            structure = Structure(phases[0], _without_copies(phases[0], sites))
        except InputError as error:
            raise FormatError(f"{path} cannot be used. {error}") from error
        warnings = list(doubts(structure, data))
    if assumed and b_factor is None:
        warnings.append(
            f"No thermal factor is given for {', '.join(assumed[:6])}{', ...' * (len(assumed) > 6)}, so B = {_USUAL_B} "
            f"Å² is assumed. It changes the contrast a little. indexsvc master --b-factor sets it."
        )
    if structure.phase.space_group.endswith(":R"):
        structure = _on_hexagonal_axes(structure)
        warnings.append(f"{name} has rhombohedral axes. Orientations will refer to its hexagonal ones.")
    for warning in warnings:
        _log.warning("%s", warning)
    return structure


def _lattice(data: Block) -> Lattice:
    a, b, c, alpha, beta, gamma = values = [data.number(f"_cell_{name}") for name in _CELL]
    if missing := [name for name, value in zip(_CELL, values, strict=True) if math.isnan(value)]:
        raise InputError(f"It needs a number for _cell_{missing[0]}.")
    return a, b, c, alpha, beta, gamma


def _moved(site: Site, position: Array) -> Site:
    return replace(site, position=tuple(position))


def _without_copies(phase: Phase, sites: list[Site]) -> tuple[Site, ...]:
    """Some files list the whole cell beside its symmetry. Only a full site can be a mere copy of another."""
    operations = space_operations(phase)
    kept, filled = [], dict[str, Array]()
    for site in sites:
        if site.occupancy == 1:
            earlier = filled.get(site.element, np.empty((0, 3)))
            if (np.abs(shortest_steps(earlier - site.position)).max(axis=1) < 1e-3).any():
                continue
            filled[site.element] = np.concatenate([earlier, operations @ [*site.position, 1]])
        kept.append(site)
    return tuple(kept)


def _choices(phases: list[Phase], sites: list[Site]) -> str:
    def outcome(phase: Phase) -> str:
        try:
            return Structure(phase, tuple(sites)).summary
        except InputError:
            return "overlapping atoms"

    return (
        "Its space group has several settings or origins, which put the atoms in different places, and it does not say "
        "which. Give --space-group with one of these:"
    ) + "".join(f'\n  "{phase.space_group}" gives {outcome(phase)}' for phase in phases[:12])


def _on_hexagonal_axes(structure: Structure) -> Structure:
    phase = structure.phase
    a, _, c = np.linalg.norm(phase.basis @ np.linalg.inv(_TO_HEXAGONAL), axis=0).round(5).tolist()
    return Structure(
        Phase(phase.name, phase.space_group.replace(":R", ":H"), (a, a, c, 90, 90, 120)),
        tuple(_moved(site, _TO_HEXAGONAL @ site.position) for site in structure.sites),
    )
