"""The stages that lead from patterns, simulated or imported, to a stored dictionary.

The patterns are never all in memory. They are read in blocks, twice: once to find the background, and once to
compensate and store them. The later stages work on the stored 8-bit codes.
"""

import threading
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from indexsvc.arrays import Array, spans, spread_sample, unit
from indexsvc.compiled import for_spans, single_threaded_blas
from indexsvc.compiled.codes import Codes, encode, padded
from indexsvc.crystal import Phase
from indexsvc.dictionary import summaries
from indexsvc.dictionary.compensation import add_moments, compensate, leading_direction
from indexsvc.dictionary.lattice import Cells, group_into_cells, link_neighbours
from indexsvc.dictionary.opening import open_dictionary
from indexsvc.dictionary.remainders import encode_remainders
from indexsvc.dictionary.replacement import replacing_dictionary
from indexsvc.dictionary.store import Dictionary, check_files
from indexsvc.dictionary.store_writer import StoreWriter
from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc.forward import Detector, ForwardModel, MasterPattern
from indexsvc.progress import Progress, Tally

_BLOCK_ENTRIES = 128  # the patterns that one core reads at a time
_BACKGROUND_SAMPLE_VALUES = 1 << 24  # patterns × pixels in the sample that gives a first estimate of the background
_FIXED_POINT_SCALE = 2**32  # Sums over all the entries are kept as whole multiples of its inverse.


@dataclass(frozen=True)
class Source:
    """Where the entries of one phase come from.

    Attributes:
        phase: The phase.
        orientations: Unit quaternions (n, 4), one for each entry.
        read: Takes ascending row numbers, and gives their patterns as a new float32 array (rows, matched pixels),
            which the caller may overwrite.
        master: The master pattern; None if the patterns are imported.
    """

    phase: Phase
    orientations: Array
    read: Callable[[Array], Array]
    master: MasterPattern | None = None


def write_dictionary(
    sources: list[Source],
    mask: Array,
    out: PathLike,
    detector: Detector | None,
    progress: Progress,
    grid: int | None = None,
    model: ForwardModel | None = None,
) -> Dictionary:
    """Compensate, summarise and store the entries of `sources`, phase after phase.

    Args:
        sources: One for each phase.
        mask: The detector mask, bool (rows, columns), which the sources have already applied.
        out: The folder. It is replaced only if every stage succeeds.
        detector: The geometry to record, if it is known.
        progress: Told of each stage.
        grid: The cubochoric N to record, if the entries are simulated.
        model: The forward model to record, if the entries are simulated.

    Returns:
        The new dictionary, open.
    """
    with replacing_dictionary(out) as folder:
        store = StoreWriter(folder)
        background, mean_pattern = _find_background(sources, mask, progress)
        entries = _write_entries(store, sources, background, progress)

        progress("Linking neighbours", 0, 0)
        links, spacing_deg = _link_within_phases(sources)

        progress("Summarising", 0, 0)
        peak_size = summaries.peak_size(entries, links)
        _write_summaries(store, sources, entries, peak_size)

        store.put("mask", mask)
        store.put("background", background)
        store.put("mean_pattern", mean_pattern)
        store.put("links", links)
        store.put("orientations", np.concatenate([source.orientations for source in sources]))
        for number, source in enumerate(sources):
            if source.master:
                store.put(f"master_{number}", source.master.hemispheres)

        progress("Saving", 0, 0)
        store.finish(
            {
                "phases": [_phase_record(source) for source in sources],
                "detector": asdict(detector) if detector else None,
                "grid": grid,
                "model": asdict(model) if model else None,
                "spacing_deg": round(spacing_deg, 4),
                "peak_size": peak_size,
            }
        )
        del entries  # Windows cannot rename a folder while its files are mapped.
    dictionary = open_dictionary(out)
    check_files(dictionary)  # The files are still in the system's cache, and the first run is spared this.
    return dictionary


def _phase_record(source: Source) -> dict[str, Any]:
    voltage_kv = source.master.voltage_kv if source.master else None
    return asdict(source.phase) | {"entries": len(source.orientations), "voltage_kv": voltage_kv}


def _entry_count(sources: list[Source]) -> int:
    return sum(len(source.orientations) for source in sources)


def _for_each_block(sources: list[Source], work: Callable[[int, Array], None], stage: str, progress: Progress) -> None:
    """Call `work(first ID, patterns)` for every block of entries, on all cores."""
    blocks = []
    phase_start = 0
    for source in sources:
        for rows in spans(len(source.orientations), _BLOCK_ENTRIES):
            blocks.append((source, rows, phase_start + rows.start))
        phase_start += len(source.orientations)
    tally = Tally(progress, stage, _entry_count(sources))

    def run_block(span: slice) -> None:
        source, rows, first_id = blocks[span.start]
        work(first_id, source.read(np.arange(rows.start, rows.stop)))
        tally.add(rows.stop - rows.start)

    with single_threaded_blas():
        for_spans(run_block, len(blocks), 1, 1)


def _estimate_background(sources: list[Source], pixels: int) -> Array:
    """The first principal component (pixels,) of a sample that is drawn equally from every phase."""
    per_phase = max(1, _BACKGROUND_SAMPLE_VALUES // (pixels * len(sources)))
    sample = np.concatenate([source.read(spread_sample(len(source.orientations), per_phase)) for source in sources])
    return leading_direction(sample)


def _find_background(sources: list[Source], mask: Array, progress: Progress) -> tuple[Array, Array]:
    """The first principal component (pixels,) and the mean unit pattern (rows, columns) of the whole dictionary.

    A sample gives an estimate of the component, and one step of power iteration over all the entries completes it.
    """
    estimate = _estimate_background(sources, int(mask.sum()))
    # In fixed point the order of the blocks does not matter, so a rebuild gives the same fingerprint.
    totals = np.zeros((2, len(estimate)), np.int64)
    lock = threading.Lock()

    def add_block(first_id: int, patterns: Array) -> None:
        sums = np.zeros(totals.shape)
        add_moments(patterns, estimate, sums)
        with lock:
            np.add(totals, np.rint(sums * _FIXED_POINT_SCALE).astype(np.int64), out=totals)

    _for_each_block(sources, add_block, "Finding the background", progress)
    pattern_sum, power_step = totals / _FIXED_POINT_SCALE
    mean_pattern = np.zeros(mask.shape, np.float32)
    mean_pattern[mask] = pattern_sum / _entry_count(sources)
    return unit(power_step).astype(np.float32), mean_pattern


def _write_entries(store: StoreWriter, sources: list[Source], background: Array, progress: Progress) -> Codes:
    """Compensate every pattern and store it in 16 bits. Returns the 8-bit codes, mapped from their file."""
    count = _entry_count(sources)
    shape = count, padded(len(background))
    code_file = store.rows("entry_codes", shape, np.uint8)
    remainder_file = store.rows("entry_remainders", shape, np.int8)
    weights = np.empty((count, 2), np.float32)
    scales = np.empty(count, np.float32)

    def write_block(first_id: int, patterns: Array) -> None:
        ids = slice(first_id, first_id + len(patterns))
        compensate(patterns, background, weights[ids])
        codes = encode(patterns)
        scales[ids] = codes.scales
        code_file.write(first_id, codes.values)
        remainder_file.write(first_id, encode_remainders(patterns, codes))

    _for_each_block(sources, write_block, "Writing entries", progress)
    if not weights[:, 0].any():
        raise InputError("The entries are all alike, so there is nothing to search. Use a larger `grid`.")
    store.put("raw_weights", weights)
    store.put("entry_scales", scales)
    return Codes(store.get("entry_codes"), store.get("entry_scales"))


def _link_within_phases(sources: list[Source]) -> tuple[Array, float]:
    """The IDs of each entry's neighbours, which are of its own phase, and the widest of the phases' spacings."""
    tables = []
    spacings_deg = []
    phase_start = 0
    for source in sources:
        links, spacing_deg = link_neighbours(source.orientations, source.phase.symmetry)
        tables.append(links + np.int32(phase_start))
        spacings_deg.append(spacing_deg)
        phase_start += len(links)
    return np.concatenate(tables), max(spacings_deg)


def _cells_of_all_phases(sources: list[Source], edge: float) -> Cells:
    return Cells.join([group_into_cells(source.orientations, source.phase.symmetry, edge) for source in sources])


def _write_summaries(store: StoreWriter, sources: list[Source], entries: Codes, peak_size: int) -> None:
    """Store what the approximate searches read: the principal components, and the cells and entries in them."""
    coarse_edge, fine_edge = summaries.cell_edges(peak_size)
    coarse = _cells_of_all_phases(sources, coarse_edge)
    fine = _cells_of_all_phases(sources, fine_edge)

    components = summaries.principal_components(entries, fine)
    store.put_codes("component", components)

    for name, cells, length in (("coarse", coarse, summaries.COARSE_LENGTH), ("fine", fine, summaries.FINE_LENGTH)):
        store.put_codes(name, summaries.summarise_cells(entries, cells, components.first(length)))
        store.put(f"{name}_members", cells.members)
        store.put(f"{name}_bounds", cells.bounds)

    reduced, variances = summaries.reduce_entries(entries, components.first(summaries.REDUCED_LENGTH))
    store.put_codes("reduced", reduced)
    store.put("component_variances", variances[: summaries.COARSE_LENGTH])
