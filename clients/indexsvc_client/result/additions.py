"""What a user has added to a result's file, other than per-point arrays. It is kept as an HDF5 file in memory."""

import contextlib
import io
from collections.abc import Callable

import h5py

#: Given the path of an object in a result, the names of the attributes that indexsvc writes there. None if the object
#: is not one that indexsvc writes.
OwnAttributes = Callable[[str], set[str] | None]

_STAND_IN = "indexsvc stand-in"  # an attribute that marks a group which only holds the additions to one of our objects


def read_additions(file: h5py.File, own_attributes: OwnAttributes) -> bytes | None:
    """Every dataset, group, link and attribute of a result's file that indexsvc did not write. None if it has none."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as additions:
        count = _gather(file, additions, own_attributes)
    return buffer.getvalue() if count else None


def write_additions(content: bytes, file: h5py.File) -> None:
    """Put what `read_additions` gave into a result's file. The result's own datasets and attributes go first."""
    with h5py.File(io.BytesIO(content)) as additions:
        _restore(additions, file)


def _gather(source: h5py.HLObject, target: h5py.Group, own_attributes: OwnAttributes) -> int:
    count = _copy_attributes(source, target, own_attributes(source.name) or set())
    for name in source if isinstance(source, h5py.Group) else ():
        if own_attributes(f"{source.name.rstrip('/')}/{name}") is None:
            _copy(source, name, target)
            count += 1
        else:
            target.create_group(name).attrs[_STAND_IN] = True
            count += _gather(source[name], target[name], own_attributes)
    return count


def _restore(source: h5py.Group, target: h5py.HLObject) -> None:
    _copy_attributes(source, target, {_STAND_IN, *target.attrs})
    for name in source:
        is_stand_in = isinstance(source.get(name, getlink=True), h5py.HardLink) and _STAND_IN in source[name].attrs
        if is_stand_in and name in target:
            _restore(source[name], target[name])
        elif not is_stand_in and target.get(name, getlink=True) is None:
            _copy(source, name, target)


def _copy(source: h5py.Group, name: str, target: h5py.Group) -> None:
    link = source.get(name, getlink=True)
    if isinstance(link, h5py.HardLink):
        source.copy(name, target)
    else:
        target[name] = link


def _copy_attributes(source: h5py.HLObject, target: h5py.HLObject, skipped: set[str]) -> int:
    names = [name for name in source.attrs if name not in skipped]
    for name in names:
        dtype = source.attrs.get_id(name).dtype
        if name not in ("DIMENSION_LIST", "REFERENCE_LIST") and h5py.check_ref_dtype(dtype) is None:
            with contextlib.suppress(TypeError):  # A reference or an opaque type means nothing in another file.
                target.attrs.create(name, source.attrs[name], dtype=dtype)
    return len(names)
