"""Structures from CIF files. What a file leaves ambiguous is refused, and what it contradicts is warned of."""

from indexsvc.crystal.cif.reader import read_cif

__all__ = ["read_cif"]
