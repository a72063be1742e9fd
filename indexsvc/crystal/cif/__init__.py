"""Structures from CIF files. What can be repaired is, with a warning. An ambiguous file is refused."""

from indexsvc.crystal.cif.reader import read_cif

__all__ = ["read_cif"]
