"""Setting up a run with a ring dictionary: its geometry comes from the scan, and not from the dictionary."""

import contextlib

from indexsvc.arrays import Array, Shape
from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike
from indexsvc.forward import Detector
from indexsvc.progress import Progress
from indexsvc_client.connection import Searcher
from indexsvc_client.geometry.from_scan import as_stated, fit_geometry
from indexsvc_client.geometry.scan_geometry import ScanGeometry
from indexsvc_client.geometry.stated import Stated
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.binning import matched_shape
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.result.journal import journal_path, read_begun
from indexsvc_client.stages.settings import Settings

_VOLTAGE_TOLERANCE = 0.06  # as a fraction of the scan's voltage


def shape_for_rings(scan: Scan, settings: Settings) -> Shape:
    """The shape at which a scan's patterns are matched."""
    return matched_shape(scan.pattern_shape, settings.geometry.shape, source=str(scan))


def find_geometry(
    scan: Scan,
    rings: Searcher,
    settings: Settings,
    prepare: Preparer,
    progress: Progress,
    points: Array | None = None,
    earlier: ScanGeometry | None = None,
) -> ScanGeometry:
    """A scan's geometry: fitted, or as it is stated if the settings say so. The rest is as for `fit_geometry`."""
    stated = Stated.of(settings.geometry, scan, shape_for_rings(scan, settings))
    if settings.geometry.fit:
        return fit_geometry(scan, rings, stated, prepare, points=points, earlier=earlier, progress=progress)
    if stated.pc_source is None:
        raise InputError(f"{scan} does not state its pattern centre. Give `pc`, or leave out `Geometry.fit=False`.")
    return as_stated(stated, scan.grid.hexagonal)


def begun_detector(out: PathLike, rings: Searcher, shape: Shape) -> Detector | None:
    """The detector with which an unfinished run began. It says what the IDs of that run's points mean."""
    with contextlib.suppress(FormatError):
        begun = read_begun(journal_path(out))
        if begun and begun.dictionary.fingerprint == rings.description.fingerprint and begun.dictionary.shape == shape:
            return begun.dictionary.detector
    return None


def voltage_warnings(scan: Scan, rings: Searcher) -> list[str]:
    """A warning for each phase whose master pattern is for another voltage than the scan's."""
    scan_kv = scan.metadata.voltage_kv
    return [
        f"The master pattern of {master.phase.name} is for {master.voltage_kv:g} kV, and the scan was taken at "
        f"{scan_kv:g} kV. Its bands have the wrong widths, so scores will be lower."
        for master in rings.masters()
        if scan_kv and master.voltage_kv and abs(master.voltage_kv / scan_kv - 1) > _VOLTAGE_TOLERANCE
    ]
