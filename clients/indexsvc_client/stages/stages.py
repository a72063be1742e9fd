"""The stages that take each pattern on its own, set up for one dictionary and one run. `driver` calls them in order."""

from dataclasses import replace

import numpy as np
import xxhash
from numpy.typing import ArrayLike

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc.search import Hits, SearchOptions
from indexsvc_client.connection import Searcher
from indexsvc_client.matching.confirmation import Confirmation, Confirmer, Matches, Queries, best_matches
from indexsvc_client.matching.ring_view import RingView, needs_detector
from indexsvc_client.matching.second_look import SecondLook
from indexsvc_client.orientation.estimate import Estimates, estimate_orientations, neighbour_count
from indexsvc_client.orientation.peaks import find_peaks, peak_score
from indexsvc_client.orientation.refinement import Refiner
from indexsvc_client.orientation.variants import Variants
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.preprocess.preparation import Prepared, Preparer, matched_pixels
from indexsvc_client.result.record import SettingsRecord
from indexsvc_client.result.table import Columns, stored_euler
from indexsvc_client.stages.refining import Refinement
from indexsvc_client.stages.settings import Settings


class Stages:
    """Prepares, searches, confirms, estimates and refines batches of patterns. Several threads may use it at once.

    Args:
        searcher: The dictionary.
        settings: How to index.
        static: The static background, at the camera's or the dictionary's size.
        detector_mask: bool, in the dictionary's shape: the pixels that the screen covers. The default is all.
        live: Go ahead of bulk work on a server.

    Attributes:
        prepare: Turns camera frames into queries.
        options: The search, with its defaults filled in.
        shape: The dictionary's rows and columns.
        device: Where the search runs: "cpu" or "gpu".
    """

    def __init__(
        self,
        searcher: Searcher,
        settings: Settings,
        static: ArrayLike | None,
        detector_mask: ArrayLike | None,
        live: bool,
    ) -> None:
        description = searcher.description
        if needs_detector(description):
            raise InputError(
                f"The dictionary {description.name} serves any detector, so say which with `for_detector()`, or use "
                "`index_scan()`."
            )
        self._rings = searcher if isinstance(searcher, RingView) else None
        self.settings = settings
        self.shape = description.shape
        self._searcher = searcher
        self._description = description
        self._live = live
        # Fixing the mode here keeps it the same even if the server comes back on another device.
        self.options = settings.search.resolved(description, searcher.default_mode)

        pixels = matched_pixels(description, detector_mask)
        self.prepare = Preparer(pixels, static, settings.highpass_px)
        refiner = self._new_refiner() if settings.refine or self._rings else None
        second_look = SecondLook(self._rings, refiner, pixels.mask) if self._rings and refiner else None
        self._orientations = searcher.orientations
        variants = Variants.find(searcher.masters() if settings.refine or len(description.phases) > 1 else [])
        alike = variants.alike()
        self._confirmer = Confirmer(searcher, self.prepare.mask, settings.min_significance, live, second_look, alike)
        self._refinement = None
        if refiner and settings.refine:
            search = replace(self.options, k=self._confirmer.count, space="compensated")
            self._refinement = Refinement(searcher, settings, self.prepare, static, refiner, variants, search, live)
        self.device = searcher.search_with(np.zeros((0, *self.shape), np.int16), self.options).device

    def _new_refiner(self) -> Refiner:
        masters = self._searcher.masters()
        if not masters or self._description.detector is None:
            raise InputError(
                f"Refinement needs master patterns, and the imported dictionary {self._description.name} has none."
            )
        return Refiner(masters, self._description.detector, self.prepare.mask)

    @property
    def refinement(self) -> Refinement:
        """The last stage."""
        if self._refinement is None:
            raise InputError("This run was not set up for refinement. Set `refine=True`.")
        return self._refinement

    def resample(self, prepared: Array, pc_shifts: Array | None = None) -> Queries:
        """Put prepared patterns on a ring dictionary's cap, each from its own centre. A fixed one needs nothing."""
        return Queries(prepared, self._rings.resample(prepared, pc_shifts) if self._rings else prepared, pc_shifts)

    def in_space(self, queries: Queries, patterns: Array) -> Array:
        """What the run searches: the queries, or in raw space the camera's `patterns`, only binned and masked."""
        if self.options.space == "compensated":
            return queries.resampled
        binned = np.where(self.prepare.mask, bin_patterns(patterns, self.shape), np.float32(0))
        return self.resample(binned, queries.pc_shifts).resampled

    def lengthened(self, options: SearchOptions) -> SearchOptions:
        """The search that is made for these options: it has enough matches for `confirm`, however small k is."""
        return replace(options, k=max(options.k, self._confirmer.count))

    def search(self, queries: Array, options: SearchOptions | None = None) -> Hits:
        """The best matches of queries (n, rows, columns); see `lengthened`. Only the run's own search is live."""
        options = options or self.options
        live = self._live and options == self.options
        return self._searcher.search_with(queries, self.lengthened(options), live=live)

    def confirm(self, queries: Queries, hits: Hits, own_queries: Queries | None = None) -> Confirmation:
        """Decide which patterns to index, and find their competing solutions, in the same way for every k.

        Args:
            queries: From `resample`.
            hits: From `search`. If they are from raw space, the answer does not depend on them.
            own_queries: If the queries are NLPAR's averages, the prepared patterns themselves.
        """
        return self._confirmer(queries, hits, own_queries)

    def estimate(self, hits: Hits, confirmation: Confirmation) -> Matches:
        """Fit an orientation to the k best of the `hits` of each confirmed pattern, and bound its error."""
        kept = best_matches(hits, self.options.k)
        if hits.options.space == "raw":
            accepted = self._confirmer.agrees(hits.ids[:, 0], confirmation)
            estimates = self._fit(kept, accepted)
            error_deg = np.full(len(hits), np.nan)  # The bound was fitted in compensated space alone.
            peaks = find_peaks(hits.ids[:, : self._confirmer.count], self._orientations, self._description)
            rival_score = peak_score(hits.scores, peaks, 1)
        else:
            accepted = confirmation.accepted
            is_same_fit = kept is confirmation.hits and self._has_usual_estimator()
            estimates = confirmation.estimates if is_same_fit else self._fit(kept, accepted)
            error_deg = self._confirmer.bound_deg(estimates, confirmation)
            rival_score = confirmation.peak_scores[:, 1].copy()
        kept = replace(kept, significance=confirmation.hits.significance)
        return Matches(kept, accepted, estimates, error_deg, rival_score, confirmation)

    def match(
        self, patterns: Array, prepared: Prepared, options: SearchOptions | None = None, pc_shifts: Array | None = None
    ) -> Matches:
        """Search, confirm and estimate as the driver does, for camera frames and what `prepare` made of them."""
        queries = self.resample(prepared.queries, pc_shifts)
        hits = self.search(self.in_space(queries, patterns), options)
        return self.estimate(hits, self.confirm(queries, hits))

    def _has_usual_estimator(self) -> bool:
        settings = self.settings
        return settings.estimator == "robust" and settings.estimator_k is None and not settings.paper

    def _fit(self, hits: Hits, accepted: Array) -> Estimates:
        return estimate_orientations(
            np.where(accepted[:, None], hits.ids, -1),
            hits.scores,
            self._orientations,
            self._description,
            self.settings.estimator,
            self.settings.estimator_k,
            capped=not self.settings.paper,
        )

    def columns(self, prepared: Prepared, matches: Matches) -> Columns:
        """What is stored of a batch before refinement."""
        hits = matches.hits
        return {
            "phase": matches.estimates.phase,
            "euler_rad": stored_euler(matches.estimates.orientation),
            "kappa": matches.estimates.kappa.astype(np.float32),
            "error_deg": matches.error_deg.astype(np.float32),
            "significance": hits.significance,
            "rival_score": matches.rival_score,
            "neighbor_ids": hits.ids,
            "neighbor_scores": hits.scores,
            "background_moments": prepared.moments,
            "raw_mean_similarity": prepared.raw_mean_similarity,
            "pattern_quality": prepared.quality,
        }

    def settings_record(self, moving_pc: bool) -> SettingsRecord:
        """The settings with their defaults filled in. `moving_pc` says whether refinement is given shifts."""
        settings = self.settings
        static = self.prepare.static
        return SettingsRecord(
            search_mode=str(self.options.mode),
            k=self.options.k,
            space=self.options.space,
            nlist=self.options.nlist,
            nprobe=self.options.nprobe,
            effort=self.options.effort,
            static_background=None if static is None else xxhash.xxh3_64_hexdigest(static.tobytes()),
            used_pixels=int(self.prepare.mask.sum()),
            highpass_px=self.prepare.highpass_px,
            estimator=settings.estimator,
            estimator_k=min(neighbour_count(settings.estimator, settings.estimator_k), self.options.k),
            min_significance=self._confirmer.min_significance,
            refine=settings.refine,
            screen_height_mm=settings.screen_height_mm,
            scan_rotated=settings.scan_rotated,
            nlpar_radius=settings.nlpar_radius,
            nlpar_smoothing=settings.nlpar_smoothing if settings.nlpar_radius else None,
            fit_background=settings.fit_background,
            fixed_thresholds=settings.thresholds,
            grain_angle_deg=settings.grain_angle_deg,
            min_grain_points=settings.min_grain_points,
            moving_pc=moving_pc,
            paper=settings.paper,
            refine_shape="{}x{}".format(*shape) if isinstance(shape := settings.refine_shape, tuple) else shape,
            overlap=settings.overlap,
        )
