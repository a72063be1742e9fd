"""Arrays and dataclasses to and from messages."""

import functools
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.crystal import Phase
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc.forward import Detector, ForwardModel
from indexsvc.search import Hits, SearchOptions
from indexsvc.wire.limits import Limits
from indexsvc.wire.v1 import index_pb2 as pb

_DTYPES: dict[pb.Array.Type, np.dtype] = {
    pb.Array.UINT8: np.dtype("u1"),
    pb.Array.UINT16: np.dtype("<u2"),
    pb.Array.INT16: np.dtype("<i2"),
    pb.Array.INT32: np.dtype("<i4"),
    pb.Array.FLOAT32: np.dtype("<f4"),
    pb.Array.FLOAT64: np.dtype("<f8"),
}
_TYPES = {dtype: number for number, dtype in _DTYPES.items()}
MODE_NAMES = {pb.MODE_UNSPECIFIED: None, pb.MODE_EXACT: "exact", pb.MODE_IVF: "ivf", pb.MODE_FAST: "fast"}
MODE_NUMBERS = {name: number for number, name in MODE_NAMES.items()}
_SPACE_NAMES = {pb.SPACE_UNSPECIFIED: "compensated", pb.SPACE_COMPENSATED: "compensated", pb.SPACE_RAW: "raw"}
_SPACE_NUMBERS = {name: number for number, name in _SPACE_NAMES.items()}
_ANGLES = ("sample_tilt_deg", "camera_tilt_deg", "azimuth_deg", "twist_deg")
_HIT_ARRAYS = ("ids", "scores", "mean_similarity", "significance")


def fill_array(message: pb.Array, array: Array) -> pb.Array:
    """Set a message in place, which saves the copy that assigning a finished one would make."""
    message.type, message.data = _TYPES[array.dtype], array.tobytes()
    message.shape[:] = array.shape
    return message


def to_array(message: pb.Array) -> Array:
    """A read-only array; an `InputError` if the message contradicts itself."""
    dtype, shape, data = _DTYPES.get(message.type), tuple(message.shape[:5]), message.data
    if dtype is None:
        raise InputError("An array has no type, or one that this version does not know.")
    if len(shape) > 4:
        raise InputError("An array has more than four axes.")
    needed = math.prod(shape) * dtype.itemsize
    if needed != len(data) or math.prod(filter(None, shape)) >= 1 << 48:
        raise InputError(f"A {shape_text(shape)} array of {dtype.name} takes {needed:,} bytes, but has {len(data):,}.")
    return np.frombuffer(data, dtype).reshape(shape)


@functools.lru_cache(256)
def options_message(options: SearchOptions) -> pb.SearchOptions:
    """A shared message: copy it, and do not change it."""
    fields: dict[str, Any] = asdict(options) | {
        "mode": MODE_NUMBERS[options.mode],
        "space": _SPACE_NUMBERS[options.space],
    }
    return pb.SearchOptions(**fields)


def to_options(message: pb.SearchOptions) -> SearchOptions:
    numbers = tuple((field.name, value) for field, value in message.ListFields())
    return _options(numbers)


@functools.lru_cache(256)
def _options(numbers: tuple[tuple[str, Any], ...]) -> SearchOptions:
    fields = dict(numbers)
    mode, space = fields.pop("mode", 0), fields.pop("space", 0)
    return SearchOptions(mode=MODE_NAMES.get(mode, mode), space=_SPACE_NAMES.get(space, space), **fields)


def hits_message(hits: Hits) -> pb.SearchResponse:
    message = pb.SearchResponse(options=options_message(hits.options), device=hits.device)
    for name in _HIT_ARRAYS:
        fill_array(getattr(message, name), getattr(hits, name))
    return message


def to_hits(message: pb.SearchResponse) -> Hits:
    ids, scores, similarity, significance = (to_array(getattr(message, name)).copy() for name in _HIT_ARRAYS)
    return Hits(ids, scores, similarity, significance, to_options(message.options), message.device)


def description_message(description: Description, default_mode: str) -> pb.Dictionary:
    detector = description.detector
    message = pb.Dictionary(
        name=description.name,
        fingerprint=description.fingerprint,
        entries=description.entries,
        rows=description.shape[0],
        columns=description.shape[1],
        phases=[
            pb.Phase(**asdict(phase), entries=entries)
            for phase, entries in zip(description.phases, description.phase_entries, strict=True)
        ],
        detector=pb.Detector(pc=detector.pc, **{name: getattr(detector, name) for name in _ANGLES})
        if detector
        else None,
        grid=description.grid,
        spacing_deg=description.spacing_deg,
        default_mode=MODE_NUMBERS[default_mode],
        model=pb.ForwardModel(**asdict(description.model)) if description.model else None,
    )
    fill_array(message.mask, description.mask.astype(np.uint8))
    fill_array(message.mean_pattern, description.mean_pattern)
    return message


def to_description(message: pb.Dictionary) -> Description:
    detector = None
    if message.HasField("detector"):
        x, y, z = message.detector.pc
        angles = {name: getattr(message.detector, name) for name in _ANGLES}
        detector = Detector((message.rows, message.columns), (x, y, z), **angles)
    model = {name: getattr(message.model, name) for name in asdict(ForwardModel())}
    lattices: list[Any] = [tuple(phase.lattice) or None for phase in message.phases]
    return Description(
        name=message.name,
        fingerprint=message.fingerprint,
        phases=tuple(
            Phase(p.name, p.space_group, lattice) for p, lattice in zip(message.phases, lattices, strict=True)
        ),
        phase_entries=tuple(phase.entries for phase in message.phases),
        mask=to_array(message.mask) != 0,
        mean_pattern=to_array(message.mean_pattern),
        detector=detector,
        grid=message.grid if message.HasField("grid") else None,
        spacing_deg=message.spacing_deg,
        model=ForwardModel(**model) if message.HasField("model") else None,
    )


def limits_message(limits: Limits) -> pb.Limits:
    return pb.Limits(**asdict(limits))


def to_limits(message: pb.Limits) -> Limits:
    return Limits(**{name: getattr(message, name) for name in asdict(Limits())})
