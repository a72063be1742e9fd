"""Building a dictionary in bounded memory: patterns are made in blocks, twice, and never held all at once."""

import shutil
import threading
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text, size_text, spread_sample, unit
from indexsvc.compiled import for_spans, single_threaded_blas
from indexsvc.compiled.codes import MAX_WIDTH, Codes, encode, padded
from indexsvc.crystal import Phase, sample_fundamental_zone
from indexsvc.crystal.sampling import check_grid, expected_count
from indexsvc.dictionary import summaries
from indexsvc.dictionary.compensation import add_moments, compensate, leading_direction
from indexsvc.dictionary.lattice import Cells, group_into_cells, link_neighbours
from indexsvc.dictionary.remainders import encode_remainders
from indexsvc.dictionary.store import Dictionary, StoreWriter, check_replaceable, open_dictionary
from indexsvc.errors import InputError, StorageError
from indexsvc.files import PathLike, nearest_folder, replacing
from indexsvc.forward import Detector, ForwardModel, MasterPattern
from indexsvc.forward.patterns import PatternSimulator
from indexsvc.progress import Progress, Tally, silent

MAX_ENTRIES = 20_000_000
MIN_PIXELS, MAX_PIXELS = 64, MAX_WIDTH
_BLOCK = 128
_GUESS_VALUES = 1 << 24  # A sample this large, then one step of power iteration over all entries, gives the background.


@dataclass(frozen=True)
class Source:
    """One phase's entries. `read` gives fresh float32 patterns (n, masked pixels) for ascending row numbers."""

    phase: Phase
    orientations: Array
    read: Callable[[Array], Array]
    master: MasterPattern | None = None


def build_dictionary(
    masters: MasterPattern | Sequence[MasterPattern],
    detector: Detector,
    out: PathLike,
    *,
    grid: int = 100,
    mask: Array | None = None,
    model: ForwardModel | None = None,
    progress: Progress = silent,
) -> Dictionary:
    """Simulate a dictionary of one phase for each master pattern, and store it in the folder `out`.

    Args:
        grid: The cubochoric N. Neighbours are about 123° / N apart.
        mask: bool (rows, columns), True for the pixels to match. By default, all.
        model: What the camera adds to the plain projection.
    """
    masters = [masters] if isinstance(masters, MasterPattern) else list(masters)
    if not masters:
        raise InputError("A dictionary needs at least one master pattern.")
    check_grid(grid)
    for number, master in enumerate(masters):  # Maps and exports tell phases apart by name.
        if any(other.phase.name == master.phase.name for other in masters[:number]):
            masters[number] = replace(master, phase=replace(master.phase, name=f"{master.phase.name} ({number + 1})"))
    mask = checked_mask(mask, detector.shape)
    check_room(out, sum(expected_count(master.phase.symmetry, grid) for master in masters), int(mask.sum()))
    model = model or ForwardModel()
    simulators = [PatternSimulator(master, detector, model, mask) for master in masters]
    progress("Sampling orientations", 0, 0)

    def source(simulate: PatternSimulator) -> Source:
        orientations = sample_fundamental_zone(simulate.master.phase.symmetry, grid)
        return Source(simulate.master.phase, orientations, lambda rows: simulate(orientations[rows]), simulate.master)

    return write_dictionary(list(map(source, simulators)), mask, out, detector, progress, grid, model)


def checked_mask(mask: Array | None, shape: Shape) -> Array:
    """The mask as booleans, refused if it does not fit or leaves too few or too many pixels."""
    if shape[0] * shape[1] > 4 * MAX_PIXELS:
        raise InputError(
            f"{shape_text(shape)} patterns are too large to match. Bin them, with --shape 60x60 for example."
        )
    mask = np.ones(shape, bool) if mask is None else np.asarray(mask) != 0
    if mask.shape != shape:
        raise InputError(f"The mask is {shape_text(mask.shape)}, but the patterns are {shape_text(shape)}.")
    if not MIN_PIXELS <= mask.sum() <= MAX_PIXELS:
        raise InputError(
            f"A dictionary matches {MIN_PIXELS} to {MAX_PIXELS:,} pixels, not {mask.sum():,}. Choose another --shape "
            f"or --mask; 60x60 is usual."
        )
    return mask


def check_room(out: PathLike, entries: int, pixels: int) -> None:
    """Refuse, before any work, a dictionary that is too large or would replace something else."""
    check_replaceable(out)
    if entries > MAX_ENTRIES:
        raise InputError(
            f"That would be about {entries:,} entries; the limit is {MAX_ENTRIES:,}. Use a smaller --grid."
        )
    needed = entries * (2 * padded(pixels) + 800)
    free = shutil.disk_usage(nearest_folder(out)).free
    if needed > free:
        raise StorageError(
            f"{out} would take {size_text(needed)} for about {entries:,} entries of {pixels:,} pixels, but only "
            f"{size_text(free)} is free. Use a smaller --grid or --shape."
        )


def write_dictionary(
    sources: list[Source],
    mask: Array,
    out: PathLike,
    detector: Detector | None,
    progress: Progress,
    grid: int | None = None,
    model: ForwardModel | None = None,
) -> Dictionary:
    """Compensate, summarise and store the entries of `sources`."""
    with replacing(out) as folder:
        store = StoreWriter(folder)
        background, mean_pattern = _find_background(sources, mask, progress)
        entries = _write_entries(store, sources, background, progress)
        progress("Linking neighbours", 0, 0)
        links, spacing_deg = _link(sources)
        progress("Summarising", 0, 0)
        peak_size = summaries.peak_size(entries, links)
        _write_summaries(store, sources, entries, peak_size)
        orientations = np.concatenate([source.orientations for source in sources])
        arrays = {"mask": mask, "background": background, "mean_pattern": mean_pattern, "links": links}
        arrays |= {f"master_{n}": source.master.hemispheres for n, source in enumerate(sources) if source.master}
        for name, array in (arrays | {"orientations": orientations}).items():
            store.put(name, array)
        phases = [
            asdict(source.phase)
            | {"entries": len(source.orientations), "voltage_kv": source.master and source.master.voltage_kv}
            for source in sources
        ]
        progress("Saving", 0, 0)
        store.finish(
            {
                "phases": phases,
                "detector": detector and asdict(detector),
                "grid": grid,
                "model": model and asdict(model),
                "spacing_deg": round(spacing_deg, 4),
                "peak_size": peak_size,
            }
        )
        del entries  # Windows cannot rename a folder while its files are mapped.
    return open_dictionary(out)


def _each_block(
    sources: list[Source], work: Callable[[int, Array], None], stage: str, progress: Progress, block: int = _BLOCK
) -> None:
    """Call `work(first ID, patterns)` for every block of entries, on all cores."""
    sizes = [len(source.orientations) for source in sources]
    blocks = [
        (source, sum(sizes[:n]), np.arange(start, min(start + block, sizes[n])))
        for n, source in enumerate(sources)
        for start in range(0, sizes[n], block)
    ]
    tally = Tally(progress, stage, sum(sizes))

    def run(span: slice) -> None:
        source, first, rows = blocks[span.start]
        work(first + int(rows[0]), source.read(rows))
        tally.add(len(rows))

    with single_threaded_blas():
        for_spans(run, len(blocks), 1, 1)


def _find_background(sources: list[Source], mask: Array, progress: Progress) -> tuple[Array, Array]:
    """The first principal component (pixels) and the mean unit pattern (rows, columns) of the whole dictionary."""
    share = max(1, _GUESS_VALUES // (int(mask.sum()) * len(sources)))
    guess = leading_direction(np.concatenate([s.read(spread_sample(len(s.orientations), share)) for s in sources]))
    totals, lock = np.zeros((2, len(guess)), np.int64), threading.Lock()

    def add(first: int, patterns: Array) -> None:
        sums = np.zeros(totals.shape)
        add_moments(patterns, guess, sums)
        with lock:  # In fixed point the order of the blocks does not matter, so a rebuild gives the same fingerprint.
            np.add(totals, np.rint(sums * 2**32).astype(np.int64), out=totals)

    _each_block(sources, add, "Finding the background", progress)
    mean_pattern = np.zeros(mask.shape, np.float32)
    mean_pattern[mask] = totals[0] / 2**32 / sum(len(source.orientations) for source in sources)
    return unit(totals[1] / 2**32).astype(np.float32), mean_pattern


def _write_entries(store: StoreWriter, sources: list[Source], background: Array, progress: Progress) -> Codes:
    count, pixels = sum(len(source.orientations) for source in sources), len(background)
    values = store.rows("entry_codes", (count, padded(pixels)), np.uint8)
    remainders = store.rows("entry_remainders", (count, padded(pixels)), np.int8)
    weights, scales = np.empty((count, 2), np.float32), np.empty(count, np.float32)

    def write(first: int, patterns: Array) -> None:
        span = slice(first, first + len(patterns))
        compensate(patterns, background, weights[span])
        codes = encode(patterns)
        scales[span] = codes.scales
        values.write(first, codes.values)
        remainders.write(first, encode_remainders(patterns, codes))

    _each_block(sources, write, "Writing entries", progress)
    if not weights[:, 0].any():
        raise InputError("The entries are all alike, so there is nothing to search. Use a larger --grid.")
    store.put("raw_weights", weights)
    store.put("entry_scales", scales)
    return Codes(store.get("entry_codes"), store.get("entry_scales"))


def _link(sources: list[Source]) -> tuple[Array, float]:
    tables, spacings, first = [], [], 0
    for source in sources:
        links, spacing_deg = link_neighbours(source.orientations, source.phase.symmetry)
        tables.append(links + np.int32(first))
        spacings.append(spacing_deg)
        first += len(links)
    return np.concatenate(tables), max(spacings)


def _write_summaries(store: StoreWriter, sources: list[Source], entries: Codes, peak_size: int) -> None:
    coarse, fine = (
        Cells.join([group_into_cells(source.orientations, source.phase.symmetry, edge) for source in sources])
        for edge in summaries.cell_edges(peak_size)
    )
    components = summaries.principal_components(entries, fine)
    store.put_codes("component", components)
    for name, cells, length in (("coarse", coarse, summaries.COARSE_LENGTH), ("fine", fine, summaries.FINE_LENGTH)):
        store.put_codes(name, summaries.summarise_cells(entries, cells, components.first(length)))
        store.put(f"{name}_members", cells.members)
        store.put(f"{name}_bounds", cells.bounds)
    reduced, variances = summaries.reduce_entries(entries, components.first(summaries.REDUCED_LENGTH))
    store.put_codes("reduced", reduced)
    store.put("component_variances", variances[: summaries.COARSE_LENGTH])
