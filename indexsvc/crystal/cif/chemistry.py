"""Elements from the formulas, types and labels that databases write."""

import re
from collections import defaultdict
from collections.abc import Collection

import gemmi

from indexsvc.errors import InputError

_GROUPS = {"O": r"wat.*|wa\d*|h2o.*|o-?h\d*-?|ow\d*", "N": r"nh4.*"}  # Their hydrogen hardly scatters.
_CHARGE = r"(?:[\d.]*[+-]\d*|0)?"
_AMOUNT = r"(\d+\.?\d*|\.\d+)"


def _symbol(letters: str) -> str | None:
    element = gemmi.Element(letters or "X")
    return str(element.name) if 0 < element.atomic_number < 104 and len(letters) <= 2 else None


def parse_formula(formula: str) -> dict[str, float]:
    """The atoms in a formula such as (Mg.9 Fe.1)2 SiO4; nothing if it cannot be understood."""
    groups: list[dict[str, float]] = [defaultdict(float)]
    for name, amount in re.findall(rf"([A-Z][a-z]?|\S){_AMOUNT}?", formula):
        if name == "(":
            groups.append(defaultdict(float))
        elif name == ")" and len(groups) > 1:
            for element, count in groups.pop().items():
                groups[-1][element] += count * float(amount or 1)
        elif _symbol(name) == name:
            groups[-1][name] += float(amount or 1)
        else:
            return {}
    return dict(groups[0]) if len(groups) == 1 else {}


def site_elements(symbol: str, label: str, present: Collection[str]) -> dict[str, float]:
    """The share of each element on a site, from its type or else its label. `present` are those in the formula."""
    # The Pauling File writes a shared site as 0.65(4)Mn + 0.35(4)Fe.
    parts = [re.fullmatch(rf"{_AMOUNT}(?:\(\d+\))?\s*([A-Z]\w*)", part.strip()) for part in symbol.split("+")]
    if all(parts):
        shares: dict[str, float] = defaultdict(float)
        for part in filter(None, parts):
            shares[_element(part[2], label, present)] += float(part[1])
        return dict(shares)
    return {_element(symbol, label, present): 1.0}


def _element(symbol: str, label: str, present: Collection[str]) -> str:
    name = symbol or label
    for element, pattern in _GROUPS.items():
        if re.fullmatch(pattern, name.lower()):
            return element
    letters = re.sub("[^A-Za-z].*", "", name)
    whole, first = _symbol(letters[:2]), _symbol(letters[:1])
    # "CA1" may be carbon or calcium, "Os1" oxygen or osmium, and "W1" water or tungsten.
    plain = re.fullmatch(rf"[A-Za-z]{{1,2}}{_CHARGE}", symbol) or re.fullmatch(r"[A-Z](?:[a-z].*|[^A-Za-z].*)?", name)
    readings = [whole] if whole and (plain or len(letters) == 1) else [first] if not whole else [whole, first]
    if len(letters) > 2 and letters.isupper():
        readings = [whole, first, None]
    if present and (not symbol or len(readings) > 1):
        readings = [reading for reading in dict.fromkeys((whole, first)) if reading in present]
        readings = readings[:1] if plain else readings
        readings = readings or (["O"] if letters == "W" and "O" in present else [])
    # A name such as Fe/Ni or Fe0.7Ni0.3 says that the site is shared, and no occupancy could say how.
    others = [found for found in re.findall(r"(?<=.)[A-Z][a-z]|(?<=/)[A-Z]", name) if _symbol(found)]
    if len(readings) != 1 or not readings[0] or others:
        raise InputError(
            f"It does not say which element site {label or symbol} is"
            + (f", among {', '.join(present)}" if present else "")
            + ". Give each element a row of its own, with a plain _atom_site_type_symbol such as Fe."
        )
    return readings[0]
