"""Dictionaries of simulated patterns: building, compensation, and the stored format."""

from indexsvc.dictionary.build import build_dictionary
from indexsvc.dictionary.description import Description
from indexsvc.dictionary.imported import import_dictionary, import_emsoft_dictionary
from indexsvc.dictionary.store import Dictionary, open_dictionary

__all__ = [
    "Description",
    "Dictionary",
    "build_dictionary",
    "import_dictionary",
    "import_emsoft_dictionary",
    "open_dictionary",
]
