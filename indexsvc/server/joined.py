"""The engines for sets of phases that clients search together."""

from collections.abc import Iterator
from contextlib import contextmanager

from indexsvc.dictionary.rings.joining import JOINER, check_joinable, join_dictionaries
from indexsvc.search import Devices, Engine
from indexsvc.search.memory import Need, SearchMemory

#: A set has its own copy of the spectra, and lays them out again for scanning and for the ivf mode.
_SPECTRA_COPIES = 3
_ORIENTATION_BYTES = 32  # for each entry
_OTHER_BYTES = 16 << 20


@contextmanager
def joined_engine(parts: tuple[Engine, ...], devices: Devices, memory: SearchMemory) -> Iterator[Engine]:
    """The engine that searches the phases of all of these, for the length of a block.

    Raises:
        InputError: They cannot be searched together, or would take more memory than the server may use.
        BusyError: Other searches are using that memory.
    """
    dictionaries = [part.dictionary for part in parts]
    descriptions = [part.description for part in parts]
    check_joinable(dictionaries)
    spectra_bytes = sum(own.arrays[name].nbytes for own in dictionaries for name in ("spectra", "coarse_spectra"))
    entries = sum(description.entries for description in descriptions)
    size_bytes = _SPECTRA_COPIES * spectra_bytes + _ORIENTATION_BYTES * entries + _OTHER_BYTES
    need = Need(
        tuple((description.name, description.fingerprint) for description in descriptions),
        f"The set {JOINER.join(description.name for description in descriptions)}",
        lambda: Engine(join_dictionaries(dictionaries), devices)._sharing(memory, size_bytes),
        size_bytes,
    )
    with memory.holding(need, is_slow=False) as built:
        yield built.result()
