"""Common phases by name, with typical lattice parameters and Debye-Waller factors at room temperature."""

from indexsvc.crystal.phase import Phase
from indexsvc.crystal.structure import Site, Structure

_FCC, _BCC, _DIAMOND, _HCP = "F m -3 m", "I m -3 m", "F d -3 m:1", "P 63/m m c"

# The element, the space group, a and c in Å, and B in Å². Austenite and beta titanium are as in their usual alloys.
_PHASES = {
    "Ni": ("Ni", _FCC, 3.524, 3.524, 0.37),
    "Al": ("Al", _FCC, 4.050, 4.050, 0.82),
    "Cu": ("Cu", _FCC, 3.615, 3.615, 0.56),
    "ferrite": ("Fe", _BCC, 2.8665, 2.8665, 0.34),
    "austenite": ("Fe", _FCC, 3.595, 3.595, 0.55),
    "Si": ("Si", _DIAMOND, 5.431, 5.431, 0.47),
    "alpha-Ti": ("Ti", _HCP, 2.951, 4.684, 0.53),
    "beta-Ti": ("Ti", _BCC, 3.27, 3.27, 1.0),
    "Mg": ("Mg", _HCP, 3.209, 5.211, 1.6),
    "Zr": ("Zr", _HCP, 3.232, 5.147, 0.56),
    "W": ("W", _BCC, 3.165, 3.165, 0.16),
}
_OTHER_NAMES = {
    "Ni": "nickel",
    "Al": "aluminium aluminum",
    "Cu": "copper",
    "ferrite": "alpha-Fe Fe-alpha α-Fe",
    "austenite": "gamma-Fe Fe-gamma γ-Fe",
    "Si": "silicon",
    "alpha-Ti": "Ti-alpha α-Ti titanium-alpha alpha-titanium",
    "beta-Ti": "Ti-beta β-Ti titanium-beta beta-titanium",
    "Mg": "magnesium",
    "Zr": "zirconium",
    "W": "tungsten",
}

BUILT_IN_NAMES = tuple(_PHASES)


def _key(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def built_in_structure(name: str) -> Structure | None:
    """The structure of that name, whatever its case and punctuation; None if there is none."""
    for known, (element, group, a, c, b_factor) in _PHASES.items():
        if _key(name) in map(_key, (known, *_OTHER_NAMES[known].split())) and not set(name) & set("./\\"):
            angle, position = (120, (1 / 3, 2 / 3, 1 / 4)) if group == _HCP else (90, (0, 0, 0))
            return Structure(Phase(known, group, (a, a, c, 90, 90, angle)), (Site(element, position, b_factor),))
    return None
