"""One point of a map: its pattern beside the simulations of its solutions."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.crystal import euler_from_quaternions, quaternions_from_euler
from indexsvc.errors import IndexsvcError, InputError
from indexsvc.forward import MasterPattern, Projector
from indexsvc_client.camera import IDEAL, screen_maps, seen_master, seen_points
from indexsvc_client.preprocess.background import MatchedPixels
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.result.columns import Column
from indexsvc_client.result.origin import Origin
from indexsvc_client.result.record import RunRecord
from indexsvc_client.result.sameness import are_same_patterns
from indexsvc_client.result.sources import Sources
from indexsvc_client.viewer.images import grey_limits
from indexsvc_client.viewer.pattern_file import PatternFile
from indexsvc_client.viewer.point_words import point_rows
from indexsvc_client.viewer.rejection import Match, why_not_indexed
from indexsvc_client.viewer.words import Rows

_OVERSAMPLE = 3  # A simulation has this many times the pixels along each side, and is binned as a camera's would be.
_CONTRAST = 0.05  # A simulation's bands lie on a background, since preparation divides by one.
_DEVIATIONS = (-3.0, 3.0)  # the black and the white of a prepared pattern, in standard deviations
# The solutions that a point may have: each one's label, and the prefix of its arrays' names.
_SOLUTIONS = {"Simulated": "", "Rejected match": "rejected_", "Competing": "runner_up_", "Second crystal": "second_"}
_REJECTED = Column("rejected_euler_rad", "Rejected match", "rad", angles_of="rejected_phase")


class Panel(NamedTuple):
    """A pattern (rows, columns) that is NaN outside the mask, with the values that are black and white."""

    label: str
    pattern: Array
    limits: tuple[float, float] = _DEVIATIONS


@dataclass
class Inspection:
    """What is shown of a point. `notes` say what is missing."""

    title: str
    rows: Rows
    panels: list[Panel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Inspector:
    """Reads, prepares and simulates single patterns of a run.

    Args:
        record: The run.
        columns: The descriptions of its arrays.
        sources: Its mask, background and master patterns; None if they were not kept.
        file: Its patterns.
        best_match: Tells what an entry of the dictionary is, if it can.

    Attributes:
        missing: What it cannot show of any point, and why.
    """

    def __init__(
        self,
        record: RunRecord,
        columns: Mapping[str, Column],
        sources: Sources | None,
        file: PatternFile,
        best_match: Callable[[int], Match | None],
    ) -> None:
        self._record = record
        self._columns = {_REJECTED.name: _REJECTED, **columns}
        self._best_match = best_match
        self._sources = sources
        self._file = file
        self._detector = record.geometry.detector if record.geometry else record.dictionary.detector
        self._camera = record.geometry.camera if record.geometry else IDEAL
        self._masters: dict[int, MasterPattern] = {}
        self.missing = [file.missing] if file.missing else []
        if sources is None:
            self.missing.append("There are no simulations: this result holds no master patterns. Index the scan again.")
        elif self._detector is None or not sources.masters.any():
            self.missing.append("There are no simulations: the dictionary had no master pattern or no geometry.")

    def inspect(self, row: int, col: int, values: Mapping[str, Any]) -> Inspection:
        """Show the point at a position. `values` are its rows of a result's arrays, by their names."""
        notes = list(self.missing)
        if values["phase"] < 0:
            notes.insert(0, f"Not indexed. {why_not_indexed(values, self._record)}")
            if match := self._best_match(int(values["neighbor_ids"][0])):
                euler_rad = euler_from_quaternions(match.orientation[None])[0]
                values = {**values, "rejected_phase": match.phase, _REJECTED.name: euler_rad}
        rows = point_rows(values, self._columns, self._record.dictionary.phases)
        shown = Inspection(f"Row {row}, column {col}", rows, notes=notes)
        prepared = None
        try:
            if not self._file.missing:
                measured = self._file.read(row, col)
                self._check_is_own(measured, values)
                pattern = measured[0].astype(np.float32)
                shown.panels.append(Panel("Measured", pattern, grey_limits(pattern)))
                prepared = self._standardised(self._prepare, measured) if self._sources else None
        except IndexsvcError as error:
            shown.notes.append(str(error))
        if prepared is not None:
            shown.panels.append(Panel("Prepared", prepared))
            if self._record.settings.nlpar_radius:
                shown.notes.append("This is the point's own pattern. It was indexed after averaging with others.")

        for label, prefix in _SOLUTIONS.items():
            simulated = self._simulated(values.get(f"{prefix}phase", -1), values.get(f"{prefix}euler_rad"), values)
            if simulated is not None and prepared is not None:
                correlation = float(np.nanmean(prepared * simulated))
                shown.panels.append(Panel(f"{label}: r = {correlation:.2f}", simulated))
                if prefix in ("", "rejected_"):
                    shown.panels.append(Panel("Difference", prepared - correlation * simulated))
            elif simulated is not None:
                shown.panels.append(Panel(label, simulated))
        if prepared is not None:  # That puts the prepared pattern and its simulation first, side by side.
            shown.panels.insert(2, shown.panels.pop(0))
        return shown

    def _check_is_own(self, measured: Array, values: Mapping[str, Any]) -> None:
        """Refuse a pattern (1, rows, columns) whose background is not the one that the run found at this point."""
        stored = values.get("background_moments")
        if stored is None or self._sources is None or values.get("origin", Origin.THIS_RUN) != Origin.THIS_RUN:
            return
        if self._finds_the_runs_moments and not self._has_moments(measured, stored):
            raise InputError(
                f"The scan {self._record.scan.name} has been replaced or written over: its pattern at this point is "
                "not the one that was indexed. Give the original as `scan`."
            )

    @functools.cached_property
    def _finds_the_runs_moments(self) -> bool:
        """Whether a result's examples show that its patterns were prepared as they are here."""
        examples = self._file.examples()
        return bool(examples) and all(self._has_moments(*example) for example in examples)

    def _has_moments(self, pattern: Array, stored: Array) -> bool:
        return are_same_patterns(self._prepare(pattern).moments[0], stored)

    def _simulated(self, phase: int, euler_rad: Any, values: Mapping[str, Any]) -> Array | None:
        """The prepared pattern of a solution, at the point's own pattern centre; None if there is none."""
        sources, detector = self._sources, self._detector
        if sources is None or detector is None or not 0 <= phase < len(sources.masters):
            return None
        if not sources.masters[phase].any():
            return None
        if "pc" in values and np.isfinite(values["pc"]).all():
            detector = replace(detector, pc=tuple(values["pc"].tolist()))
        rows, cols = sources.detector_mask.shape
        detector = replace(detector, shape=(_OVERSAMPLE * rows, _OVERSAMPLE * cols))
        if phase not in self._masters:
            crystal = self._record.dictionary.phases[phase]
            self._masters[phase] = seen_master(
                self._camera, MasterPattern(crystal, sources.masters[phase], self._record.kv)
            )
        directions = unit(seen_points(self._camera, detector) @ detector.to_sample().T)
        pattern = Projector(self._masters[phase], directions)(quaternions_from_euler(euler_rad[None]))
        bands = bin_patterns(((pattern - pattern.mean()) / pattern.std()).reshape(1, *detector.shape), (rows, cols))
        gains = screen_maps(self._camera, (rows, cols)).gains
        return self._standardised(self._prepare_simulated, 1 + _CONTRAST * gains * bands)

    @functools.cached_property
    def _prepare(self) -> Preparer:
        assert self._sources is not None
        static = self._sources.static_background
        pixels = MatchedPixels(self._sources.detector_mask)
        return Preparer(
            pixels, None if np.isnan(static).all() else static, self._record.settings.highpass_px
        ).for_camera(self._camera)

    @functools.cached_property
    def _prepare_simulated(self) -> Preparer:
        return Preparer(MatchedPixels(self._prepare.mask), None, self._record.settings.highpass_px)

    @staticmethod
    def _standardised(prepare: Preparer, pattern: Array) -> Array | None:
        """A pattern (1, rows, columns), prepared, with a mean of 0 and a deviation of 1; None if it is blank."""
        image = np.where(prepare.mask, prepare(pattern).queries[0], np.nan)
        deviation = np.nanstd(image)
        return (image - np.nanmean(image)) / deviation if deviation else None
