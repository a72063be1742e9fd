"""Converting arrays and dataclasses to and from the messages of the proto file."""

import functools
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.crystal import Phase
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc.forward import Detector, ForwardModel
from indexsvc.forward.cap import Cap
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
_TYPE_NUMBERS = {dtype: number for number, dtype in _DTYPES.items()}

#: The search mode that each value of the enum `Mode` stands for. None leaves the choice to the server.
MODE_NAMES = {pb.MODE_UNSPECIFIED: None, pb.MODE_EXACT: "exact", pb.MODE_IVF: "ivf", pb.MODE_FAST: "fast"}
MODE_NUMBERS = {name: number for number, name in MODE_NAMES.items()}

_SPACE_NAMES = {pb.SPACE_UNSPECIFIED: "compensated", pb.SPACE_COMPENSATED: "compensated", pb.SPACE_RAW: "raw"}
_SPACE_NUMBERS = {"compensated": pb.SPACE_COMPENSATED, "raw": pb.SPACE_RAW}

# Fields that have the same names in the message and in the dataclass.
_DETECTOR_ANGLES = ("sample_tilt_deg", "camera_tilt_deg", "azimuth_deg", "twist_deg")
_HIT_ARRAYS = ("ids", "scores", "mean_similarity", "significance")

_MAX_AXES = 4
# An array with an axis of length 0 needs no data, so its other axes could be longer than NumPy can represent.
_ELEMENTS_CEILING = 1 << 48


def fill_array(message: pb.Array, array: Array) -> pb.Array:
    """Write an array into a message in place, which saves the copy that assigning a finished message would make.

    Args:
        message: The message to fill, usually a field of a larger one.
        array: Little-endian uint8, uint16, int16, int32, float32 or float64, of any shape.

    Returns:
        `message`, filled.
    """
    message.type = _TYPE_NUMBERS[array.dtype]
    message.data = array.tobytes()
    message.shape[:] = array.shape
    return message


def to_array(message: pb.Array) -> Array:
    """The read-only array that a message holds.

    Raises:
        InputError: The type is unknown, there are more than four axes, or the data does not fit the shape.
    """
    dtype = _DTYPES.get(message.type)
    shape = tuple(message.shape[: _MAX_AXES + 1])  # One axis more is enough to tell that there are too many.
    data = message.data
    if dtype is None:
        raise InputError("An array has no type, or one that this version does not know.")
    if len(shape) > _MAX_AXES:
        raise InputError("An array has more than four axes.")
    needed = math.prod(shape) * dtype.itemsize
    nonzero_lengths = filter(None, shape)
    if needed != len(data) or math.prod(nonzero_lengths) >= _ELEMENTS_CEILING:
        raise InputError(f"A {shape_text(shape)} array of {dtype.name} takes {needed:,} bytes, but has {len(data):,}.")
    return np.frombuffer(data, dtype).reshape(shape)


@functools.lru_cache(256)
def options_message(options: SearchOptions) -> pb.SearchOptions:
    """The message for search options. It is cached for all callers, so copy it and do not change it."""
    fields: dict[str, Any] = asdict(options)
    fields["mode"] = MODE_NUMBERS[options.mode]
    fields["space"] = _SPACE_NUMBERS[options.space]
    return pb.SearchOptions(**fields)


def to_options(message: pb.SearchOptions) -> SearchOptions:
    """The search options in a message. Fields that are not set take their defaults.

    Raises:
        InputError: The options are not valid.
    """
    set_fields = tuple((field.name, value) for field, value in message.ListFields())
    return _cached_options(set_fields)


@functools.lru_cache(256)
def _cached_options(set_fields: tuple[tuple[str, Any], ...]) -> SearchOptions:
    fields = dict(set_fields)
    mode = fields.pop("mode", pb.MODE_UNSPECIFIED)
    space = fields.pop("space", pb.SPACE_UNSPECIFIED)
    # An unknown number is passed on as it is, so that `SearchOptions` names it in its error.
    return SearchOptions(mode=MODE_NAMES.get(mode, mode), space=_SPACE_NAMES.get(space, space), **fields)


def hits_message(hits: Hits) -> pb.SearchResponse:
    """The response that carries the hits of a search."""
    message = pb.SearchResponse(options=options_message(hits.options), device=hits.device)
    for name in _HIT_ARRAYS:
        fill_array(getattr(message, name), getattr(hits, name))
    return message


def to_hits(message: pb.SearchResponse) -> Hits:
    """The hits in a response. Their arrays are copies, so they can be written to."""
    arrays = {name: to_array(getattr(message, name)).copy() for name in _HIT_ARRAYS}
    return Hits(**arrays, options=to_options(message.options), device=message.device)


def description_message(
    description: Description, default_mode: str, voltages_kv: Sequence[float | None]
) -> pb.Dictionary:
    """The message that describes a dictionary, with its default mode and the voltage of each phase."""
    rows, columns = description.shape
    phases = [
        pb.Phase(**asdict(phase), entries=entries, voltage_kv=voltage_kv)
        for phase, entries, voltage_kv in zip(description.phases, description.phase_entries, voltages_kv, strict=True)
    ]
    message = pb.Dictionary(
        name=description.name,
        fingerprint=description.fingerprint,
        entries=description.entries,
        rows=rows,
        columns=columns,
        phases=phases,
        detector=_detector_message(description.detector) if description.detector else None,
        grid=description.grid,
        spacing_deg=description.spacing_deg,
        default_mode=MODE_NUMBERS[default_mode],
        model=pb.ForwardModel(**asdict(description.model)) if description.model else None,
        cap=pb.Cap(**asdict(description.cap)) if description.cap else None,
    )
    fill_array(message.mask, description.mask.astype(np.uint8))
    fill_array(message.mean_pattern, description.mean_pattern)
    return message


def to_description(message: pb.Dictionary) -> Description:
    """The description of a dictionary that a message holds."""
    shape = (message.rows, message.columns)
    return Description(
        name=message.name,
        fingerprint=message.fingerprint,
        phases=tuple(_to_phase(phase) for phase in message.phases),
        phase_entries=tuple(phase.entries for phase in message.phases),
        mask=to_array(message.mask) != 0,
        mean_pattern=to_array(message.mean_pattern),
        detector=_to_detector(message.detector, shape) if message.HasField("detector") else None,
        grid=message.grid if message.HasField("grid") else None,
        spacing_deg=message.spacing_deg,
        model=_to_model(message.model) if message.HasField("model") else None,
        cap=Cap(message.cap.bandwidth, message.cap.rings) if message.HasField("cap") else None,
    )


def _detector_message(detector: Detector) -> pb.Detector:
    angles = {name: getattr(detector, name) for name in _DETECTOR_ANGLES}
    return pb.Detector(pc=detector.pc, **angles)


def _to_detector(message: pb.Detector, shape: tuple[int, int]) -> Detector:
    x, y, z = message.pc
    angles = {name: getattr(message, name) for name in _DETECTOR_ANGLES}
    return Detector(shape, (x, y, z), **angles)


def _to_phase(message: pb.Phase) -> Phase:
    lattice: Any = tuple(message.lattice) if message.lattice else None
    return Phase(message.name, message.space_group, lattice)


def _to_model(message: pb.ForwardModel) -> ForwardModel:
    return ForwardModel(**{name: getattr(message, name) for name in asdict(ForwardModel())})


def limits_message(limits: Limits) -> pb.Limits:
    """The message that tells a client the server's limits."""
    return pb.Limits(**asdict(limits))


def to_limits(message: pb.Limits) -> Limits:
    """The limits that a message holds."""
    return Limits(**{name: getattr(message, name) for name in asdict(Limits())})
