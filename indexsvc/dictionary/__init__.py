"""Dictionaries of simulated patterns: building or importing them, background compensation, and the stored format."""

from indexsvc.dictionary.build import build_dictionary
from indexsvc.dictionary.description import Description
from indexsvc.dictionary.imported import import_dictionary, import_emsoft_dictionary
from indexsvc.dictionary.opening import open_dictionary
from indexsvc.dictionary.rings.build import build_ring_dictionary
from indexsvc.dictionary.store import Dictionary

__all__ = [
    "Description",
    "Dictionary",
    "build_dictionary",
    "build_ring_dictionary",
    "import_dictionary",
    "import_emsoft_dictionary",
    "open_dictionary",
]
