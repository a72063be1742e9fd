"""A structure from a CIF file. Its axes are kept, so orientations refer to the file's own a, b and c."""

import logging
import math
import re
from collections import defaultdict
from pathlib import Path

import gemmi
import numpy as np
from gemmi import cif

from indexsvc.arrays import Array
from indexsvc.crystal.cif_symmetry import read_setting, unstated_rotations
from indexsvc.crystal.phase import Phase
from indexsvc.crystal.structure import MAX_SITES, Site, Structure
from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike, reading
from indexsvc.text import read_text

_log = logging.getLogger(__name__)

USUAL_B = 0.5  # Å²
_MAX_BYTES = 64 << 20
_CELL = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
_NAMES = ("_chemical_name_mineral", "_pd_phase_name", "_chemical_name_common")
_B_PER_U = 8 * math.pi**2


def read_cif(
    path: PathLike, *, block: str | None = None, space_group: str | None = None, b_factor: float | None = None
) -> Structure:
    """Read a structure. What had to be assumed, and what looks wrong, is logged as a warning.

    Args:
        block: Which data block, if several have atoms.
        space_group: A symbol with its setting, in place of the file's symmetry.
        b_factor: B in Å² for the atoms that have no thermal factor. The default is `USUAL_B`.
    """
    with reading(path, "a CIF file"):
        data = _choose_block(path, block)
        try:
            lengths = [_number(data.find_value(f"_cell_{name}")) for name in _CELL]
            if missing := [name for name, value in zip(_CELL, lengths, strict=True) if math.isnan(value)]:
                raise InputError(f"It needs a number for _cell_{missing[0]}.")
            a, b, c, alpha, beta, gamma = lengths
            symbol, origin = read_setting(data, (a, b, c, alpha, beta, gamma), space_group)
            phase = Phase(_text(data, *_NAMES)[:60] or Path(path).stem, symbol, (a, b, c, alpha, beta, gamma))
            structure = Structure(phase, _read_sites(data, phase, origin, b_factor))
        except InputError as error:
            raise FormatError(f"{path} cannot be used. {error}") from error
        _check_formula(structure, _text(data, "_chemical_formula_sum"))
    if unstated := unstated_rotations(structure):
        _log.warning(
            "The atoms of %s have %d times the symmetry of its group, %s. Equal orientations will be told apart at "
            "random, and all the work takes that much longer. Use a CIF with the full symmetry.",
            phase.name, unstated, phase.space_group,
        )  # fmt: skip
    return structure


def _choose_block(path: PathLike, name: str | None) -> cif.Block:
    # The parser takes other letters than ASCII only in quotes, and newer files write _cell.length_a for _cell_length_a.
    text = re.sub(r"(?m)^([ \t]*_\w+)\.", r"\1_", read_text(path, _MAX_BYTES).replace("\xa0", " "))
    text = re.sub(r"(?m)^([ \t]*_\S+[ \t]+)(?!['\"])([!-~]*[^\0-~]\S*)[ \t]*$", r"\1'\2'", text)
    try:
        document = cif.read_string(text + "\n")
    except (ValueError, RuntimeError) as error:
        place = re.sub(r"^\w+:(\d+)\S*", r"line \1:", str(error))
        raise FormatError(f"{path} is not a well-formed CIF file: {place}.") from error
    blocks = {block.name: block for block in document if len(block.find_values("_atom_site_fract_x"))}
    if not blocks:
        raise FormatError(f"{path} lists no atoms. It needs _atom_site_fract_x, _y and _z.")
    if name is None and len(blocks) == 1:
        return next(iter(blocks.values()))
    if name not in blocks:
        raise FormatError(f"{path} has atoms in the blocks {', '.join(list(blocks)[:20])}. Choose one with --block.")
    return blocks[name]


def _number(value: str | None) -> float:
    return math.nan if value is None else float(cif.as_number(cif.as_string(value)))


def _text(data: cif.Block, *tags: str) -> str:
    values = (cif.as_string(data.find_value(tag) or "") for tag in tags)
    return next((" ".join(value.split()) for value in values if value.strip(" ?\n")), "")


def _rows(data: cif.Block, prefix: str, *names: str) -> list[dict[str, str]]:
    """The values that each row of a table has. The first column must be there."""
    table = data.find(prefix, [names[0], *(f"?{name}" for name in names[1:])])
    return [{name: row[n] for n, name in enumerate(names) if row.has(n) and not cif.is_null(row[n])} for row in table]


def _read_sites(data: cif.Block, phase: Phase, origin: Array, b_factor: float | None) -> tuple[Site, ...]:
    numbers = "fract_x", "fract_y", "fract_z", "occupancy", "B_iso_or_equiv", "U_iso_or_equiv"
    rows = _rows(data, "_atom_site_", *numbers, "label", "type_symbol", "calc_flag")
    if len(rows) > MAX_SITES:
        raise InputError(f"It has {len(rows):,} sites, and the limit is {MAX_SITES:,}.")
    anisotropic, sites, assumed = _equivalent_b(data, phase), [], []
    for row in rows:
        label = cif.as_string(row.get("label") or row.get("type_symbol", ""))
        x, y, z, occupancy, b, u = values = [_number(row.get(name)) for name in numbers]
        for name, value in zip(numbers, values, strict=True):
            if math.isnan(value) and (name in row or name.startswith("fract")):
                raise InputError(f"Site {label} needs a number for _atom_site_{name}, not {row.get(name, '?')}.")
        if occupancy == 0 or row.get("calc_flag") == "dum":
            continue
        # Databases write 0 where they do not know.
        stated = next((value for value in (b, u * _B_PER_U, anisotropic.get(label, 0)) if value >= 0.01), None)
        if stated is None:
            assumed.append(label)
        element = _element(cif.as_string(row.get("type_symbol", "")), label, _text(data, "_chemical_formula_sum"))
        share = 1 if math.isnan(occupancy) or 1 < occupancy <= 1.05 else occupancy
        thermal = stated or (USUAL_B if b_factor is None else b_factor)
        sites.append(Site(element, (x - origin[0], y - origin[1], z - origin[2]), thermal, share))
    if assumed and b_factor is None:
        names = ", ".join(assumed[:6]) + (", ..." if len(assumed) > 6 else "")
        _log.warning(
            "No thermal factor is given for %s, so B = %g Å² is assumed. It changes the contrast a little, and no "
            "orientation. --b-factor sets it.", names, USUAL_B,
        )  # fmt: skip
    return tuple(sites)


def _element(symbol: str, label: str, formula: str) -> str:
    """From a type such as Fe3+, or else a label such as Si2, OH1 or Wat."""
    match = re.match("[A-Za-z]+", symbol or label)
    letters = match[0] if match else ""
    if letters.lower() in ("wat", "oh", "ow"):
        return "O"
    whole, first = (gemmi.Element(name or "X").name for name in (letters[:2], letters[:1]))
    found = {whole} - {"X"} if symbol or letters[1:2].islower() else {whole, first} - {"X"}
    if len(found) != 1:  # "CA1" may be carbon or calcium.
        found = {whole, first} & set(re.findall("[A-Z][a-z]?", formula))
    if len(found) != 1:
        raise InputError(f"It does not say which element site {label or symbol} is. Give _atom_site_type_symbol.")
    return found.pop()


def _equivalent_b(data: cif.Block, phase: Phase) -> dict[str, float]:
    """A third of the trace of each anisotropic tensor, by label."""
    metric, found = phase.basis.T @ phase.basis, {}
    reciprocal = np.sqrt(np.diag(np.linalg.inv(metric)))
    edges = np.outer(reciprocal, reciprocal)
    for kind, scale in (("beta", 4), ("B", edges), ("U", _B_PER_U * edges)):
        names = [f"{kind}_{min(i, j)}{max(i, j)}" for i in (1, 2, 3) for j in (1, 2, 3)]
        for row in _rows(data, "_atom_site_aniso_", "label", *dict.fromkeys(names)):
            tensor = np.reshape([_number(row.get(name)) for name in names], (3, 3))
            if np.isfinite(tensor).all():
                found[cif.as_string(row["label"])] = float((scale * tensor * metric).sum() / 3)
    return found


def _check_formula(structure: Structure, formula: str) -> None:
    """A wrong origin or element changes the composition. Hydrogen is often left out of the sites."""
    stated: dict[str, float] = defaultdict(float)
    terms = [re.fullmatch(r"([A-Z][a-z]?)(\d*\.?\d*)", term) for term in formula.split()]
    for term in terms:
        if term is None or term[2] == ".":
            return
        stated[term[1]] += float(term[2] or 1)
    elements = sorted({*stated, *structure.contents} - {"H", "D"})
    theirs, ours = (np.array([counts.get(name, 0) for name in elements]) for counts in (stated, structure.contents))
    if theirs.any() and ours.any() and np.abs(theirs / theirs.sum() - ours / ours.sum()).max() > 0.03:
        _log.warning(
            "The sites of %s fill its cell with %s, but its formula is %s. Check the setting and the occupancies.",
            structure.phase.name, structure.formula, formula,
        )  # fmt: skip
