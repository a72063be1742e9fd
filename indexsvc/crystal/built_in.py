"""Common phases by name, with typical lattice parameters and Debye-Waller factors at room temperature."""

from typing import NamedTuple

from indexsvc.crystal.phase import Phase
from indexsvc.crystal.structure import Site, Structure

_FCC = "F m -3 m"
_BCC = "I m -3 m"
_DIAMOND = "F d -3 m:1"
_HCP = "P 63/m m c"


class _Entry(NamedTuple):
    """A phase of one element on one site."""

    element: str
    space_group: str
    a: float  # Å
    c: float  # Å
    b_factor: float  # Å²
    other_names: str  # separated by spaces


# Austenite and beta titanium are as in their usual alloys.
_PHASES = {
    "Ni": _Entry("Ni", _FCC, 3.524, 3.524, 0.37, "nickel"),
    "Al": _Entry("Al", _FCC, 4.050, 4.050, 0.82, "aluminium aluminum"),
    "Cu": _Entry("Cu", _FCC, 3.615, 3.615, 0.56, "copper"),
    "ferrite": _Entry("Fe", _BCC, 2.8665, 2.8665, 0.34, "alpha-Fe Fe-alpha α-Fe"),
    "austenite": _Entry("Fe", _FCC, 3.595, 3.595, 0.55, "gamma-Fe Fe-gamma γ-Fe"),
    "Si": _Entry("Si", _DIAMOND, 5.431, 5.431, 0.47, "silicon"),
    "alpha-Ti": _Entry("Ti", _HCP, 2.951, 4.684, 0.53, "Ti-alpha α-Ti titanium-alpha alpha-titanium"),
    "beta-Ti": _Entry("Ti", _BCC, 3.27, 3.27, 1.0, "Ti-beta β-Ti titanium-beta beta-titanium"),
    "Mg": _Entry("Mg", _HCP, 3.209, 5.211, 1.6, "magnesium"),
    "Zr": _Entry("Zr", _HCP, 3.232, 5.147, 0.56, "zirconium"),
    "W": _Entry("W", _BCC, 3.165, 3.165, 0.16, "tungsten"),
}

#: The phases that `load_structure` knows by name.
BUILT_IN_NAMES = tuple(_PHASES)


def built_in_structure(name: str) -> Structure | None:
    """The structure of that name, whatever its case and punctuation; None if there is none.

    A name with a dot or a slash is a path, and never a built-in phase.
    """
    if any(character in name for character in "./\\"):
        return None
    for known_name, entry in _PHASES.items():
        spellings = [known_name, *entry.other_names.split()]
        if _simplified(name) in map(_simplified, spellings):
            return _structure(known_name, entry)
    return None


def _simplified(name: str) -> str:
    """The letters and digits of a name, in lower case."""
    return "".join(filter(str.isalnum, name.lower()))


def _structure(name: str, entry: _Entry) -> Structure:
    is_hexagonal = entry.space_group == _HCP
    gamma = 120 if is_hexagonal else 90
    position = (1 / 3, 2 / 3, 1 / 4) if is_hexagonal else (0, 0, 0)
    phase = Phase(name, entry.space_group, (entry.a, entry.a, entry.c, 90, 90, gamma))
    return Structure(phase, (Site(entry.element, position, entry.b_factor),))
