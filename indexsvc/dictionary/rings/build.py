"""Simulating a ring dictionary from master patterns."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import xxhash

from indexsvc.arrays import Array, spans, unit
from indexsvc.compiled.vectors import LANES
from indexsvc.crystal.sampling import expected_count
from indexsvc.dictionary.build import MAX_ENTRIES, with_distinct_names
from indexsvc.dictionary.compensation import compensate
from indexsvc.dictionary.opening import open_dictionary
from indexsvc.dictionary.replacement import replacing_dictionary
from indexsvc.dictionary.rings.dictionary import halved_cap
from indexsvc.dictionary.rings.joining import joined_arrays
from indexsvc.dictionary.rings.sector import NEIGHBOURS, axis_orientations, nearest_directions, sector_directions
from indexsvc.dictionary.rings.spectra import Spectra, as_pairs
from indexsvc.dictionary.store import RECIPE, RINGS, RINGS_FORMAT_VERSION, Dictionary, check_replaceable
from indexsvc.dictionary.store_writer import StoreWriter
from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc.forward import ForwardModel, MasterPattern, Projector
from indexsvc.forward.cap import Cap
from indexsvc.forward.gradients import blurred
from indexsvc.forward.master import check_polarity, master_identity
from indexsvc.progress import Progress, silent

#: Raise this with any change to a ring dictionary's arrays or manifest, and record the new numbers in
#: tests/recorded_numbers.json.
BUILD_VERSION = 1

#: The range of `grid`.
MIN_GRID = 20
MAX_GRID = 200

#: A cubochoric grid of N has entries this angle over N apart.
_GRID_SPAN_DEG = 123.0
#: The cap's bandwidth over N. Its values are then about as far apart as the pixels of a 60×60 pattern, at N = 100.
_BANDWIDTH_PER_GRID = 1.2
#: The cap's radius. It holds all but the corners of a square screen at a distance of 0.4 heights.
_CAP_RADIUS_DEG = 57.0
#: The σ of the master pattern's blur, in spacings of the cap. It keeps finer detail from aliasing.
_BLUR_SPACINGS = 0.23
#: The σ of the blur for the coarse level, in spacings of the cap. There it also widens each peak.
_COARSE_BLUR_SPACINGS = 0.55
#: The coarse level's directions are this many times as far apart.
_COARSE_FACTOR = 2.0
_DIRECTIONS_AT_ONCE = 512
#: A narrow dictionary's cap, with a radius of 12° and values 0.5° apart, and the angle between its directions.
_NARROW_CAP = Cap(360, 24)
_NARROW_SPACING_DEG = 0.45


class RingLayout(NamedTuple):
    """A ring dictionary's cap, how many entries each crystal direction has, and the angle between directions."""

    cap: Cap
    angles: int
    direction_spacing_deg: float


def build_ring_dictionary(
    masters: MasterPattern | Sequence[MasterPattern],
    out: PathLike,
    *,
    grid: int = 100,
    polarity: str = "physical",
    narrow: bool = False,
    progress: Progress = silent,
) -> Dictionary:
    """Simulate and store a dictionary that serves any detector.

    Args:
        masters: A master pattern, or one for each phase. A phase that repeats an earlier one's name has its position
            added, as in "Ni (2)".
        out: The folder to write. A dictionary that is already there is replaced once the new one is complete.
        grid: From 20 to 200. The entries are as many, and as far apart, as those of a cubochoric grid of this N. The
            default is the paper's, and takes about 15 MB for a cubic phase.
        polarity: For crystals with no centre of inversion: "physical", or "emsoft" for its inverse.
        narrow: Hold only 12° about each pattern's middle, in three times the detail, for channelling patterns. At the
            default `grid` that is seven times the entries.
        progress: Called with the name of a stage, the phases done, and the phases in all.

    Returns:
        The new dictionary, open. Its description has a `cap`, and no `detector`. Its fingerprint follows the
        master patterns, the grid and the polarity, and not the computer that built it.

    Raises:
        InputError: There is no master pattern, `grid` is out of range or gives over 20 million entries, `polarity`
            is another word, or `out` holds anything but a dictionary.
        StorageError: `out` cannot be written.

    Example:
        >>> from indexsvc.dictionary import build_ring_dictionary
        >>> from indexsvc.forward import load_master
        >>> rings = build_ring_dictionary(load_master("master.h5"), "nickel_rings", grid=30)
        >>> rings.description.detector is None
        True
    """
    masters = [masters] if isinstance(masters, MasterPattern) else list(masters)
    if not masters:
        raise InputError("A dictionary needs at least one master pattern.")
    check_ring_grid(grid)
    check_polarity(polarity)
    entries = sum(expected_count(master.phase.symmetry, grid) for master in masters)
    if narrow:
        entries = round(entries * (_GRID_SPAN_DEG / grid / _NARROW_SPACING_DEG) ** 2)
    if entries > MAX_ENTRIES:
        advice = "The crystal's symmetry is too low for channelling patterns." if narrow else "Use a smaller `grid`."
        raise InputError(f"That would be about {entries:,} entries; the limit is {MAX_ENTRIES:,}. {advice}")
    check_replaceable(out)
    recipe = ring_recipe(masters, grid, polarity, narrow)
    masters = with_distinct_names(masters)

    cap, angles, direction_spacing_deg = ring_layout(grid, narrow)
    parts = []
    for number, master in enumerate(masters):
        progress("Simulating rings", number, len(masters))
        parts.append(_simulate(master.with_polarity(polarity), cap, angles, direction_spacing_deg))

    with replacing_dictionary(out) as folder:
        store = StoreWriter(folder)
        for name, array in joined_arrays(parts).items():
            store.put(name, array)
        phases = [
            asdict(master.phase) | {"entries": angles * len(part["axes"]), "voltage_kv": master.voltage_kv}
            for master, part in zip(masters, parts, strict=True)
        ]
        store.finish(
            {
                "format_version": RINGS_FORMAT_VERSION,
                "kind": RINGS,
                "phases": phases,
                "cap": asdict(cap),
                "angles": angles,
                "detector": None,
                "grid": grid,
                "model": asdict(ForwardModel(invert=polarity == "physical")),
                "spacing_deg": round(_GRID_SPAN_DEG / grid, 4),
                RECIPE: recipe,
            }
        )
    return open_dictionary(out)


def ring_layout(grid: int, narrow: bool = False) -> RingLayout:
    """How a ring dictionary of this `grid` is laid out."""
    angles = LANES * round(360 / (_GRID_SPAN_DEG / grid) / LANES)
    if narrow:
        return RingLayout(_NARROW_CAP, angles, _NARROW_SPACING_DEG)
    bandwidth = 2 * round(_BANDWIDTH_PER_GRID * grid / 2)
    cap = Cap(bandwidth, 2 * round(_CAP_RADIUS_DEG * bandwidth / 360))
    # Over the whole sphere, the directions times the angles are as many as a cubochoric grid has points.
    return RingLayout(cap, angles, math.degrees(math.sqrt(4 * math.pi * angles / (2 * grid) ** 3)))


def ring_recipe(masters: Sequence[MasterPattern], grid: int, polarity: str, narrow: bool = False) -> str:
    """A digest of all that a ring dictionary is made from. It is the fingerprint, and the key in the cache.

    The arrays cannot serve for that, as their last bits depend on the processor.
    """
    identities = [master_identity(master.with_polarity(polarity)) for master in masters]
    layout = [_NARROW_CAP.bandwidth, _NARROW_CAP.rings, _NARROW_SPACING_DEG] if narrow else []
    return xxhash.xxh3_128_hexdigest(json.dumps([BUILD_VERSION, identities, float(grid), *layout]).encode())


def check_ring_grid(grid: int) -> None:
    """Raise `InputError` unless a ring dictionary can have this `grid`."""
    if not MIN_GRID <= grid <= MAX_GRID:
        raise InputError(f"For any detector, `grid` must be between {MIN_GRID} and {MAX_GRID}, not {grid}.")


def _simulate(master: MasterPattern, cap: Cap, angles: int, spacing_deg: float) -> dict[str, Array]:
    """The arrays of a dictionary of one phase. docs/formats.md describes them."""
    symmetry = master.phase.symmetry
    layout = Spectra(cap)
    # Every direction is as bright as any other once all the orientations are taken together.
    background = unit(np.ones(cap.size, np.float32))

    directions = sector_directions(symmetry, spacing_deg)
    sharp = blurred(master, _BLUR_SPACINGS * cap.spacing_deg)
    spectra, raw_weights = _compensated_spectra(sharp, layout, background, directions)

    coarse_directions = sector_directions(symmetry, _COARSE_FACTOR * spacing_deg)
    smooth = blurred(master, _COARSE_BLUR_SPACINGS * cap.spacing_deg, small=True)
    coarse_spectra, _ = _compensated_spectra(smooth, layout, background, coarse_directions)

    links, turns = nearest_directions(directions, symmetry, directions, NEIGHBOURS + 1)
    coarse_links, coarse_turns = nearest_directions(directions, symmetry, coarse_directions, 1)
    return {
        "mask": np.ones((1, cap.size), bool),
        "background": background,
        "mean_pattern": (background * raw_weights[:, 1].mean(dtype=float)).astype(np.float32)[None],
        "axes": axis_orientations(directions),
        "spectra": as_pairs(spectra),
        "raw_weights": raw_weights,
        "moments": layout.moments(spectra),
        "links": links[:, 1:],
        "link_turns": np.rint(turns[:, 1:] * angles).astype(np.int32),
        "coarse_spectra": as_pairs(unit(layout.halved(coarse_spectra, Spectra(halved_cap(cap))))),
        "coarse_links": coarse_links[:, 0],
        "coarse_link_turns": np.rint(coarse_turns[:, 0] * angles).astype(np.int32),
        "master_0": master.hemispheres,
    }


def _compensated_spectra(
    master: MasterPattern, layout: Spectra, background: Array, directions: Array
) -> tuple[Array, Array]:
    """The spectrum (n, length) of the compensated pattern about each crystal direction, and its raw weights (n, 2)."""
    project = Projector(master, layout.cap.directions())
    spectra = np.empty((len(directions), layout.length), np.float32)
    raw_weights = np.empty((len(directions), 2), np.float32)
    for span in spans(len(directions), _DIRECTIONS_AT_ONCE):
        patterns = project(axis_orientations(directions[span]))
        compensate(patterns, background, raw_weights[span])
        spectra[span] = layout.of(patterns)
    return spectra, raw_weights
