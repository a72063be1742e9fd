"""Elements from the formulas, types and labels that databases write."""

import re
from collections import defaultdict
from collections.abc import Collection

import gemmi

from indexsvc.errors import InputError

# Names of water, hydroxyl and ammonium. Each stands for its heavy atom, because its hydrogen hardly scatters.
_MOLECULE_NAMES = {"O": r"wat.*|wa\d*|h2o.*|o-?h\d*-?|ow\d*", "N": r"nh4.*"}
_AMOUNT = r"(\d+\.?\d*|\.\d+)"  # 2, 0.9 or .9
_CHARGE = r"(?:[\d.]*[+-]\d*|0)?"  # 3+, +3, 2.5+, 0 or nothing
_BARE_TYPE = rf"[A-Za-z]{{1,2}}{_CHARGE}"  # Fe, NI or Fe3+
_USUAL_CASE = r"[A-Z](?:[a-z].*|[^A-Za-z].*)?"  # O, O1 or Ca1, but not CA1
_LATER_SYMBOL = r"(?<=.)[A-Z][a-z]|(?<=/)[A-Z]"  # the Ni of FeNi1, or the V of Fe/V
_LAST_ELEMENT = 103  # Lawrencium. Letters such as Sg or Ds in a label are not taken for an element.


def parse_formula(formula: str) -> dict[str, float]:
    """The amount of each element in a formula such as "(Mg.9 Fe.1)2 SiO4"; empty if it cannot be understood."""
    # The whole formula, and then each bracket that is still open.
    groups: list[dict[str, float]] = [defaultdict(float)]
    for token, amount in re.findall(rf"([A-Z][a-z]?|\S){_AMOUNT}?", formula):
        if token == "(":
            groups.append(defaultdict(float))
        elif token == ")" and len(groups) > 1:
            for element, count in groups.pop().items():
                groups[-1][element] += count * float(amount or 1)
        elif _as_element(token) == token:
            groups[-1][token] += float(amount or 1)
        else:
            return {}
    return dict(groups[0]) if len(groups) == 1 else {}


def site_elements(symbol: str, label: str, present: Collection[str]) -> dict[str, float]:
    """Find the elements on a site, from its type or else its label.

    Args:
        symbol: The site's _atom_site_type_symbol, or "" if it has none.
        label: The site's _atom_site_label.
        present: The elements in the file's formula, which decide between readings. Empty if there is no formula.

    Returns:
        The fraction of the site that each element has.

    Raises:
        InputError: The name means no element, or could mean several.
    """
    # The Pauling File writes a shared site as 0.65(4)Mn + 0.35(4)Fe.
    parts = [re.fullmatch(rf"{_AMOUNT}(?:\(\d+\))?\s*([A-Z]\w*)", part.strip()) for part in symbol.split("+")]
    if not all(parts):
        return {_element(symbol, label, present): 1.0}
    fractions: dict[str, float] = defaultdict(float)
    for part in filter(None, parts):
        amount, part_symbol = part.groups()
        fractions[_element(part_symbol, label, present)] += float(amount)
    return dict(fractions)


def _element(symbol: str, label: str, present: Collection[str]) -> str:
    """The one element that a site's type, or else its label, stands for. It is never guessed."""
    name = symbol or label
    for heavy_atom, pattern in _MOLECULE_NAMES.items():
        if re.fullmatch(pattern, name.lower()):
            return heavy_atom

    # In a plain name, such as the type NI or the label Ca1, it is clear where the element's symbol ends.
    is_plain = bool(re.fullmatch(_BARE_TYPE, symbol) or re.fullmatch(_USUAL_CASE, name))
    letters = re.sub("[^A-Za-z].*", "", name)
    is_ambiguous = _is_ambiguous(letters, is_plain)
    readings = _readings(letters)
    # A type that reads in only one way is trusted. A label is always checked against the formula, if there is one.
    if present and (is_ambiguous or not symbol):
        element = _element_by_formula(letters, is_plain, present)
    elif readings and not is_ambiguous:
        element = readings[0]
    else:
        element = None

    if element is None or _names_a_second_element(name, present):
        among = f", among {', '.join(present)}" if present else ""
        raise InputError(
            f"It does not say which element site {label or symbol} is{among}. "
            "Give each element a row of its own, with a plain _atom_site_type_symbol such as Fe."
        )
    return element


def _readings(letters: str) -> list[str]:
    """The elements that the first two letters and the first letter spell, in that order: Ca and C for "CA"."""
    elements = (_as_element(letters[:2]), _as_element(letters[:1]))
    return [element for element in dict.fromkeys(elements) if element]


def _is_ambiguous(letters: str, is_plain: bool) -> bool:
    """Whether the spelling leaves the element open. "CA1" may be carbon or calcium, and "REE" is not rhenium."""
    if len(letters) > 2 and letters.isupper():
        return True
    starts_with_two_letter_symbol = len(letters) > 1 and _as_element(letters[:2]) is not None
    return starts_with_two_letter_symbol and not is_plain


def _element_by_formula(letters: str, is_plain: bool, present: Collection[str]) -> str | None:
    """The reading that the formula has. "Os1" may be oxygen or osmium, and "W1" water or tungsten."""
    readings = [element for element in _readings(letters) if element in present]
    if not readings:
        is_water = letters == "W" and "O" in present
        return "O" if is_water else None
    # If the formula has both, "Co1" is cobalt and "CO1" stays open.
    return readings[0] if len(readings) == 1 or is_plain else None


def _names_a_second_element(name: str, present: Collection[str]) -> bool:
    """A name such as Fe/Ni or Fe0.7Ni0.3 says that the site is shared, and its one occupancy cannot say how."""
    later = filter(None, map(_as_element, re.findall(_LATER_SYMBOL, name)))
    return any(element in present or not present for element in later)  # The Te of SiTet is no tellurium.


def _as_element(letters: str) -> str | None:
    """The symbol of the element that these letters spell in any case, such as "Ni" for "NI"; None if there is none."""
    element = gemmi.Element(letters or "X")  # X is gemmi's unknown element, with atomic number 0.
    if len(letters) <= 2 and 0 < element.atomic_number <= _LAST_ELEMENT:
        return str(element.name)
    return None
