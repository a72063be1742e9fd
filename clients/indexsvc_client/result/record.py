"""The record of a run: its settings, its dictionary, its scan, and the checks that were made of it.

A result file holds the record as JSON, and `IndexResult.run` as those same plain values. The classes here give them
names and types. The names of their fields are the stored keys, so renaming one changes the format. A new field needs a
default, because the files that are already stored lack it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

import cattrs

from indexsvc.arrays import Shape
from indexsvc.crystal import Phase
from indexsvc.dictionary import Description
from indexsvc.dictionary.description import phases_from_json
from indexsvc.forward import Detector, ForwardModel
from indexsvc_client.classification.background_similarity import similarity_ceiling
from indexsvc_client.classification.decision_tree import Thresholds
from indexsvc_client.findings import Finding, finding, from_stored_text, texts_of
from indexsvc_client.geometry.retest import GeometryCheck
from indexsvc_client.geometry.scan_geometry import Movement, ScanGeometry
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans import Scan
from indexsvc_client.result.part_records import RegionRecord, UpdateRecord, VendorRecord

#: A run that does not record its voltage simulated its crystals at this one, in kV, unless it was given another.
DEFAULT_KV = 20.0


@dataclass(frozen=True, kw_only=True)
class SettingsRecord:
    """The settings as they were used, with every default filled in. Most are those of `Settings` and `SearchOptions`.

    Attributes:
        static_background: A digest of the binned static background; None if there was none.
        used_pixels: How many pixels were matched: those in both the dictionary's mask and the detector's.
        nlpar_smoothing: None unless patterns were averaged.
        fixed_thresholds: The thresholds that were given. The others were fitted.
        moving_pc: Whether refinement followed the pattern centre across the map.
        refine_shape: "full", or the rows and columns as in "240x320".
    """

    search_mode: str
    k: int
    space: str
    nlist: int | None
    nprobe: int | None
    effort: float | None
    static_background: str | None
    used_pixels: int
    highpass_px: float
    estimator: str
    estimator_k: int
    min_significance: float
    refine: bool
    screen_height_mm: float | None
    scan_rotated: bool
    nlpar_radius: int
    nlpar_smoothing: float | None
    fit_background: bool
    fixed_thresholds: Thresholds
    grain_angle_deg: float
    min_grain_points: int
    moving_pc: bool
    paper: bool = False
    refine_shape: str | None = None
    overlap: bool = False

    def single_values(self) -> dict[str, Any]:
        """The settings that are one number or word each, by name. Those that are None are left out."""
        return {name: value for name, value in vars(self).items() if name != "fixed_thresholds" and value is not None}


@dataclass(frozen=True, kw_only=True)
class DictionaryRecord:
    """The dictionary that was searched. The fields are those of its `Description`, without the arrays.

    Attributes:
        similarity_ceiling: The mean similarity of a pattern that is pure background.
        is_rings: Whether it is a ring dictionary. Its shape and its detector are then the run's own.
        plain: All this as it is stored.
    """

    name: str
    fingerprint: str
    entries: int
    shape: Shape
    pixels: int
    grid: int | None
    spacing_deg: float
    detector: Detector | None
    model: ForwardModel | None
    phases: tuple[Phase, ...]
    phase_entries: tuple[int, ...]
    similarity_ceiling: float
    is_rings: bool
    plain: dict[str, Any] = field(repr=False, compare=False)

    @classmethod
    def of(cls, description: Description) -> Self:
        """The record of a dictionary."""
        return _STORED.structure(description.summary() | {"similarity_ceiling": similarity_ceiling(description)}, cls)

    def with_detector(self, detector: Detector) -> Self:
        """The record with another detector."""
        return replace(self, detector=detector, plain=self.plain | {"detector": asdict(detector)})


@dataclass(frozen=True, kw_only=True)
class ScanRecord:
    """Where the patterns came from. Patterns that were handed to an `Indexer` directly have only the first three.

    Attributes:
        points: How many were expected; None if the map could grow.
        hexagonal: Whether odd rows are shifted right by half a step.
        step_um: The distances between columns and between rows, in micrometres, if they are known.
        name: The name of the scan's file.
        path: The file's absolute path.
        options: The `name`, `map_shape` and `hexagonal` of the `ScanOptions` with which it was opened.
        format: The file's format, in words.
        pattern_shape: The camera's rows and columns.
        map_columns: The width of the map, if it was known at the start.
        geometry: The fields of a `Detector` that the file states.
        warnings: The `findings` in words.
        findings: What is doubtful in the file, and where it does not suit the dictionary.
        static_background: Where the static background came from: "file", "given", "mean" or "none".
        flip: How the patterns were flipped as they were read; see `ScanOptions`.
        invert_contrast: Whether they were inverted.
        scan_rotation_deg: The angle from the top of the map to the sample's X, anticlockwise. It is 0 unless the
            scan's file or the reference states another.
        plain: All this as it is stored, with any further values that the caller gave.
    """

    points: int | None
    hexagonal: bool
    step_um: tuple[float, float] | None
    name: str | None = None
    path: str | None = None
    options: dict[str, Any] | None = None
    format: str | None = None
    pattern_shape: list[int] | None = None
    map_columns: int | None = None
    geometry: dict[str, Any] | None = None
    warnings: list[str] | None = None
    findings: tuple[Finding, ...] = ()
    static_background: str | None = None
    flip: str | None = None
    invert_contrast: bool = False
    scan_rotation_deg: float = 0.0
    plain: dict[str, Any] = field(repr=False)

    @classmethod
    def of(cls, grid: MapGrid | None, hexagonal: bool, details: Mapping[str, Any]) -> Self:
        """The record of a map whose positions are `grid`, if they are known, with plain values about its source."""
        layout = {
            "points": None if grid is None else len(grid),
            "hexagonal": hexagonal,
            "step_um": None if grid is None else grid.step_um,
        }
        return _STORED.structure({**layout, **details}, cls)

    def with_values(self, **values: Any) -> Self:
        """The record with these plain values in the place of its own."""
        return _STORED.structure(self.plain | values, type(self))

    def with_fallback_rotation(self, scan_rotation_deg: float | None) -> Self:
        """The record with this scan rotation, unless one has been stated already."""
        if scan_rotation_deg is None or "scan_rotation_deg" in self.plain:
            return self
        return self.with_values(scan_rotation_deg=float(scan_rotation_deg))


def scan_record(scan: Scan, grid: MapGrid | None, static_background: str, findings: Sequence[Finding]) -> ScanRecord:
    """The record of a scan's file. The `findings` follow those of its reader."""
    map_shape = scan.options.map_shape
    details = {
        "name": scan.path.name if scan.path else None,
        "path": str(scan.path.absolute()) if scan.path else None,
        "options": {
            "name": scan.options.name,
            "map_shape": [int(side) for side in map_shape] if map_shape else None,
            "hexagonal": scan.options.hexagonal,
        },
        "format": scan.format,
        "pattern_shape": list(scan.pattern_shape),
        "map_columns": None if grid is None else grid.shape[1],
        "geometry": scan.metadata.geometry,
        **_stored_findings([*(finding("scan_file", text) for text in scan.metadata.warnings), *findings]),
        "static_background": static_background,
        "flip": scan.options.flip,
        "invert_contrast": scan.options.invert_contrast,
    }
    return ScanRecord.of(grid, scan.grid.hexagonal, details).with_fallback_rotation(scan.metadata.scan_rotation_deg)


@dataclass(frozen=True, kw_only=True)
class Agreement:
    """How closely an approximate search follows exact search on the same points.

    Recall is over the points that exact search indexes, since the matches of the others are noise.

    Attributes:
        points: How many were compared.
        same_answer: The fraction that neither indexes, or that both give one phase and orientations within 0.5°.
        same_answer_interval: Its 95% confidence interval, low and high.
        same_phase: The fraction with the same phase.
        recall_at_1: The fraction with the same best match; None if exact search indexes no point.
        recall_at_k: The mean fraction of the true k best matches that were found; None likewise.
        median_change_deg: The median misorientation between the two answers; None if no point has both.
        p99_change_deg: Its 99th percentile.
    """

    points: int
    same_answer: float
    same_answer_interval: list[float]
    same_phase: float
    recall_at_1: float | None
    recall_at_k: float | None
    median_change_deg: float | None
    p99_change_deg: float | None


@dataclass(frozen=True, kw_only=True)
class ReferenceRecord:
    """How the result stands against another program's orientations.

    Attributes:
        source: Where those came from.
        points: How many points both have indexed.
        same_phase: How many of those have the same phase.
        median_deg: Their median misorientation; None if there are none.
        within_2_deg: How many of them agree within 2°.
        offset: The constant rotation that explains the difference, as plain values; None if none does.
    """

    source: str
    points: int
    same_phase: int
    median_deg: float | None
    within_2_deg: int
    offset: dict[str, Any] | None


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """How a result was made. `IndexResult.run_record` gives it, and `help` on any part lists that part's fields.

    Attributes:
        settings: The settings, with every default filled in.
        device: Where the search ran: "cpu", "gpu", or "cpu+gpu" if it was shared or resumed.
        dictionary: The dictionary's name, fingerprint, phases and detector.
        scan: The scan's name, format, step and stated geometry.
        audit: How a sample of the points agreed with exact search; None if there was no audit.
        reference: How the orientations agree with another program's; None if there were none.
        geometry_check: The pattern centre that a sample of the patterns fits; None if no sample was tested.
        geometry: The geometry that was fitted or stated, and its uncertainty. None if it was the dictionary's.
        region: The region to which the run was limited; None if it had the whole scan.
        vendor: The vendor's map from which it took some of its points; None if it took none.
        update: How its phases differ from those of the result that it updated; None if it updated none.
        kv: The voltage, in kV, of the first phase's master pattern. None if that has none, and in older files.
    """

    settings: SettingsRecord
    device: str
    dictionary: DictionaryRecord
    scan: ScanRecord
    audit: Agreement | None = None
    reference: ReferenceRecord | None = None
    geometry_check: GeometryCheck | None = None
    geometry: ScanGeometry | None = None
    region: RegionRecord | None = None
    vendor: VendorRecord | None = None
    update: UpdateRecord | None = None
    kv: float | None = None

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        """Give names and types to stored values.

        Args:
            plain: An `IndexResult.run`.

        Returns:
            The record.
        """
        return _STORED.structure(plain, cls)

    def as_plain(self) -> dict[str, Any]:
        """The record as plain values, ready for JSON."""
        return {name: part for name, part in _STORED.unstructure(self).items() if part is not None}


def predates_voltage(record: RunRecord) -> bool:
    """Whether a record is from a release that simulated phases for a run without storing the voltage.

    The fingerprint of such a run changed whenever a phase was simulated again, and Python did not refine by default.
    """
    return record.kv is None and record.dictionary.is_rings


def _is_left_out(geometry: ScanGeometry, name: str) -> bool:
    """Whether a field is one that older records lack, and still has the very value that stands in for it."""
    names = [each.name for each in fields(geometry)]
    return names.index(name) >= names.index("camera") and getattr(geometry, name) is getattr(ScanGeometry, name)


def _stored_findings(findings: Sequence[Finding]) -> dict[str, Any]:
    """Findings as plain values. Their texts are also stored as "warnings", where programs of every release look."""
    return {"warnings": list(texts_of(findings))} | ({"findings": list(map(asdict, findings))} if findings else {})


def _findings_in(plain: Mapping[str, Any], otherwise: str = "other") -> dict[str, Any]:
    """The stored findings of a part of the record. An older one has only their texts."""
    older = (asdict(from_stored_text(text, otherwise)) for text in plain.get("warnings") or ())
    return {"findings": plain.get("findings") or list(older)}


def _dictionary_fields(plain: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "model": plain.get("model"),
        "phases": phases_from_json(plain["phases"]),
        "phase_entries": [phase["entries"] for phase in plain["phases"]],
        "is_rings": "cap" in plain,
        "plain": plain,
    }


def _scan_fields(plain: Mapping[str, Any]) -> dict[str, Any]:
    step_um = plain["step_um"] if isinstance(plain["step_um"], list | tuple) else None
    return {"step_um": step_um, "plain": plain} | _findings_in(plain, "scan_file")


def _converter() -> cattrs.BaseConverter:
    """Converts records to and from plain values. A value that no field is for is passed over.

    It is not the converter that generates code for each class, which would add to the time that every command takes.
    """
    converter = cattrs.BaseConverter(detailed_validation=False)
    kind: type
    for kind in (str, int, float, bool, Phase):  # Stored values stay as they were written.
        converter.register_structure_hook(kind, lambda value, _: value)
    converter.register_structure_hook_func(lambda kind: kind == Movement | None, lambda *_: None)

    def read_with(kind: type, derived: Callable[[Mapping[str, Any]], dict[str, Any]]) -> None:
        structure = converter.structure_attrs_fromdict
        converter.register_structure_hook(kind, lambda plain, _: structure({**plain, **derived(plain)}, kind))

    def with_findings(part: ScanGeometry | VendorRecord) -> dict[str, Any]:
        stored = (each.name for each in fields(part) if each.name not in ("findings", "stated_movement"))
        if isinstance(part, ScanGeometry):
            stored = (name for name in stored if not _is_left_out(part, name))
        return {name: converter.unstructure(getattr(part, name)) for name in stored} | _stored_findings(part.findings)

    read_with(DictionaryRecord, _dictionary_fields)
    read_with(ScanRecord, _scan_fields)
    for kind in (DictionaryRecord, ScanRecord):
        converter.register_unstructure_hook(kind, lambda part: part.plain)
    for kind in (ScanGeometry, VendorRecord):
        read_with(kind, _findings_in)
        converter.register_unstructure_hook(kind, with_findings)
    return converter


_STORED = _converter()
