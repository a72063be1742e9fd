"""The matcher of a ring dictionary, which resamples any detector's patterns onto the dictionary's cap."""

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import for_spans
from indexsvc.crystal.rotations import conjugate, multiply
from indexsvc.dictionary.build import checked_mask
from indexsvc.dictionary.summaries import REDUCED_LENGTH
from indexsvc.errors import InputError
from indexsvc.forward import Detector, Projector
from indexsvc.progress import Progress
from indexsvc.search import SearchOptions
from indexsvc.search.request import chance_level
from indexsvc_client.camera import Camera
from indexsvc_client.connection import Searcher
from indexsvc_client.geometry.from_scan import FitRequest, fit_geometry
from indexsvc_client.geometry.indexed_fit import BestMatches
from indexsvc_client.geometry.scan_geometry import ScanGeometry
from indexsvc_client.geometry.stated import Geometry, stated_geometry
from indexsvc_client.io.scans import Scan
from indexsvc_client.matching.matcher import Judge, Matcher, Queries
from indexsvc_client.matching.second_look import SecondLook
from indexsvc_client.orientation.peaks import JUDGED_MATCHES, PEAKS, find_peaks, peak_score, stands_out
from indexsvc_client.orientation.refinement import Refiner
from indexsvc_client.preprocess.binning import matched_shape
from indexsvc_client.preprocess.resampling import Resampler

#: A match counts in the fit of the geometry if its significance is this much above chance.
_ABOVE_CHANCE = 0.5
_FLOAT_BYTES = 4


class RingMatcher(Matcher):
    """Matches patterns against a ring dictionary. It fits a geometry as it is, and matches once it has a detector.

    Args:
        searcher: The ring dictionary.
        detector: The geometry, in the shape at which patterns are matched.
        mask: bool, in that shape: the pixels to match. The default is all.
    """

    refines_by_default = True
    follows_centres = True

    def __init__(self, searcher: Searcher, detector: Detector | None = None, mask: Array | None = None) -> None:
        super().__init__(searcher)
        assert self.description.cap is not None
        self._cap = self.description.cap
        if detector:
            mask = checked_mask(mask, detector.shape)
            self.resample = Resampler(self._cap, detector, mask)
            # The entries hold every orientation, so their mean is uniform.
            mean_pattern = (np.linalg.norm(self.description.mean_pattern) / np.sqrt(mask.sum()) * mask).astype("f")
            self.description = replace(self.description, detector=detector, mask=mask, mean_pattern=mean_pattern)

    @functools.cached_property
    def orientations(self) -> Array:
        """The orientation of each entry in this detector's sample frame, as quaternions (entries, 4)."""
        times_inverse = multiply(np.eye(4), conjugate(self.resample.to_sample))  # The product is linear.
        on_cap = self.searcher.orientations
        table = np.empty(on_cap.shape)
        for_spans(
            lambda span: np.einsum("ni,ij->nj", on_cap[span], times_inverse, out=table[span]), len(table), 1 << 18
        )
        return table

    def built_in_geometry(self) -> ScanGeometry | None:
        """The detector that the matcher was given."""
        if self.description.detector is None:
            raise InputError(
                f"The dictionary {self.description.name} serves any detector, so say which with `for_detector()`, or "
                "use a `Run`."
            )
        return super().built_in_geometry()

    def stated_geometry(self, scan: Scan, given: Geometry) -> tuple[ScanGeometry | None, Array]:
        """What the user and the file state, unless the matcher has a detector already. Any pixel can be matched."""
        if self.description.detector:
            return super().stated_geometry(scan, given)
        stated = stated_geometry(given, scan, matched_shape(scan.pattern_shape, given.shape, source=str(scan)))
        if not given.fit and stated.stated_by is None:
            raise InputError(f"{scan} does not state its pattern centre. Give `pc`, or leave out `Geometry.fit=False`.")
        return stated, np.ones(stated.detector.shape, bool)

    def fit_geometry(self, request: FitRequest, progress: Progress) -> ScanGeometry:
        """The geometry that `geometry.from_scan.fit_geometry` finds."""
        if request.stated.is_built_in:
            return request.stated
        return fit_geometry(request, self.masters, self._best_matches, progress)

    def _best_matches(
        self, prepared: Array, detector: Detector, mask: Array, pc_shifts: Array, camera: Camera
    ) -> BestMatches:
        """Index a sample at a trial geometry."""
        resample = Resampler(self._cap, detector, mask, camera)
        hits = self.searcher.search_with(resample(prepared, pc_shifts), SearchOptions(k=JUDGED_MATCHES, mode="fast"))
        description = self.searcher.description
        table = self.searcher.orientations
        significance = np.nan_to_num(hits.significance)
        fourth = peak_score(hits.scores, find_peaks(hits.ids, table, description), PEAKS - 1)
        fourth = np.where(np.isnan(fourth), hits.scores[:, -1], fourth)
        chance = chance_level(description.entries)
        counts = (significance >= chance + _ABOVE_CHANCE) & stands_out(hits.scores[:, 0], fourth, significance, chance)
        orientation = multiply(table[hits.ids[:, 0]], conjugate(resample.to_sample))
        return BestMatches(np.maximum(description.phase_of(hits.ids[:, 0]), 0), orientation, significance, counts)

    def for_detector(self, detector: Detector, mask: Array) -> Self:
        """A matcher of this detector's patterns on the pixels of `mask`. One that has a detector already keeps it."""
        if self.description.detector:
            return self
        matcher = type(self)(self.searcher, detector, mask)
        if "masters" in vars(self):  # They need not be read again.
            matcher.masters = self.masters
        return matcher

    def for_camera(self, camera: Camera) -> Self:
        """The matcher for another camera. It keeps its detector, so its IDs keep their meaning."""
        assert self.description.detector is not None
        matcher = copy.copy(self)
        matcher.camera = camera
        matcher.resample = Resampler(self._cap, self.description.detector, self.description.mask, camera)
        return matcher

    def queries(self, prepared: Array, pc_shifts: Array | None = None) -> Queries:
        """Put prepared patterns (n, rows, columns) on the cap, each from its own centre."""
        return Queries(prepared, self.resample(prepared, pc_shifts), pc_shifts)

    def entries(self, ids: Array) -> Array:
        """Some entries, projected onto the detector from the master patterns: float32 (n, rows, columns)."""
        description = self.description
        assert description.detector is not None
        directions = description.detector.directions()[description.mask]
        values = np.zeros((len(ids), description.pixels), np.float32)
        for number, master in enumerate(self.masters):
            of_phase = description.phase_of(ids) == number
            values[of_phase] = Projector(master, directions)(self.orientations[ids[of_phase]])
        images = np.zeros((len(ids), *description.shape), np.float32)
        images[:, description.mask] = unit(values)
        return images

    def starts(self, orientations: Array, pc_shifts: Array | None, refiner: Refiner) -> Array:
        """Where refinement starts from matches (n, peaks, 4). Each was searched from its own centre."""
        return orientations

    def second_look(self, refiner: Callable[[], Refiner], mask: Array) -> Judge:
        """What judges borderline matches on the detector's own pixels."""
        return SecondLook(self, self.resample, refiner(), mask)

    def check_phases_can_change(self, earlier: Mapping[str, Any]) -> None:
        """Refuse to keep points from a fixed dictionary. Among ring dictionaries, no phase changes another's scores."""
        if self.description.detector or "cap" not in earlier:
            super().check_phases_can_change(earlier)

    def memory_bytes(self, options: SearchOptions) -> int:
        """The size of the arrays that a search keeps reading. Only the inverted file has anything for each entry."""
        entries = self.description.entries
        angles = 4 * round(90 / self.description.spacing_deg)
        return _FLOAT_BYTES * self._cap.size * entries // angles + REDUCED_LENGTH * entries * (options.mode == "ivf")
