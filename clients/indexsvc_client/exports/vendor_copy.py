"""Exporting a result as a copy of its scan's `.h5oina` or `.oh5`."""

import logging
from pathlib import Path

from indexsvc.errors import InputError
from indexsvc.files import open_hdf5, reading
from indexsvc_client.exports.limits import warn_of_limits, warn_of_new_axes
from indexsvc_client.exports.original import COPIED_LAYOUTS, Original
from indexsvc_client.exports.points import SECOND_CRYSTAL, VENDOR_COLUMNS, exported_points
from indexsvc_client.io.vendor_maps.export_axes import on_file_axes, on_space_group_axes
from indexsvc_client.io.vendor_maps.hdf5.copying import write_copy
from indexsvc_client.io.vendor_maps.hdf5.edax_writer import oh5_map
from indexsvc_client.io.vendor_maps.hdf5.oxford_writer import h5oina_map
from indexsvc_client.result.result import IndexResult

_log = logging.getLogger(__name__)

#: EDAX stores a point's phase in a signed byte.
_MAX_PHASES = 127


def write_vendor_copy(path: Path, result: IndexResult, original: Original, suffix: str, patterns: bool) -> None:
    """Write a copy of the vendor's file, with the result's phases and orientations in the place of its own.

    Raises:
        InputError: `patterns` is set and the file has none, or there are too many phases.
    """
    is_oxford = suffix == ".h5oina"
    # If the last phase had no points, MTEX would conclude that the phases count from 0.
    last = max(numbers.max(initial=-1) for numbers in (result.phase, result.second_phase) if numbers is not None)
    used = result.phases[: last + 1]
    if len(used) > _MAX_PHASES:
        raise InputError(f"An {suffix} export holds at most {_MAX_PHASES} phases, not {len(used)}.")
    phases = [on_space_group_axes(phase) if is_oxford else on_file_axes(phase) for phase in used]
    points = exported_points(result, original.source, phases, (*VENDOR_COLUMNS, *SECOND_CRYSTAL))
    points["in_result"] = original.source >= 0

    layout = COPIED_LAYOUTS[suffix]
    with open_hdf5(original.path) as file:
        with reading(original.path, f"an {suffix} file"):
            group = file[original.group]
            if patterns and not layout.find_patterns(group):
                raise InputError(f"{original.path} holds no patterns to copy. Export it without `patterns`.")
            kv = result.run_record.kv
            new_map = h5oina_map(group, phases, points, kv) if is_oxford else oh5_map(group, phases, points)
        try:
            warnings = write_copy(path, group, layout, new_map, original.unchanged, patterns)
        except (RuntimeError, KeyError, TypeError, ValueError) as error:  # h5py's, for damage and for a full disk
            raise OSError(f"copying {original.path} failed: {error}") from error

    warn_of_new_axes(phases)
    warn_of_limits(phases, suffix)
    if original.absent:
        warnings.append(f"The result lacks {original.absent:,} of the scan's points. In the copy they are not indexed.")
    for warning in warnings:
        _log.warning("%s", warning)
    _log.info("No vendor's program has opened such a copy yet. Keep %s, which is unchanged.", original.path)
