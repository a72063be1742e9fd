"""Structures from CIF files. An ambiguous file is refused, and a contradiction in one gives a warning."""

from indexsvc.crystal.cif.reader import read_cif

__all__ = ["read_cif"]
