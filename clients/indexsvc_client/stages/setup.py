"""What the stages of one run share: its dictionary, its settings, and how its patterns are prepared and searched."""

import functools
from dataclasses import replace

import numpy as np
import xxhash
from numpy.typing import ArrayLike

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc.search import Hits, SearchOptions
from indexsvc.search.request import chance_level
from indexsvc_client.matching import Matcher, Queries
from indexsvc_client.matching.confirmation import Confirmer
from indexsvc_client.orientation.estimate import neighbour_count
from indexsvc_client.orientation.refinement import Refiner
from indexsvc_client.orientation.variants import Variants
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.preprocess.preparation import Preparer, matched_pixels
from indexsvc_client.result.record import SettingsRecord
from indexsvc_client.stages.settings import Settings, completed


class Setup:
    """One run's dictionary and settings. What takes time to make is made when a stage first asks for it.

    Args:
        matcher: The dictionary, with its detector.
        settings: How to index.
        static: The static background, at the camera's or the dictionary's size.
        mask: bool, in the dictionary's shape: the pixels that the screen covers. The default is all.
        live: Go ahead of bulk work on a server.

    Attributes:
        settings: The settings, with nothing left to the dictionary.
        prepare: Turns camera frames into prepared patterns.
        options: The search, with its defaults filled in.
        shape: The rows and columns that are matched.
    """

    def __init__(
        self,
        matcher: Matcher,
        settings: Settings,
        static: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        live: bool = False,
    ) -> None:
        self.matcher = matcher
        self.settings = completed(settings, matcher)
        self.static = static
        self.live = live
        self.shape = matcher.description.shape
        # Fixing the mode here keeps it the same even if the server comes back on another device.
        self.options = self.settings.search.resolved(matcher.description, matcher.searcher.default_mode)
        self.prepare = Preparer(matched_pixels(matcher.description, mask), static, settings.highpass_px).for_camera(
            matcher.camera
        )

    def for_matcher(self, matcher: Matcher) -> "Setup":
        """The setup of the same run with a matcher for another camera or detector."""
        return Setup(matcher, self.settings, self.static, self.prepare.mask, self.live)

    @functools.cached_property
    def refiner(self) -> Refiner:
        """Refines on the matched pixels."""
        description = self.matcher.description
        if not self.matcher.masters or description.detector is None:
            raise InputError(
                f"Refinement needs master patterns, and the imported dictionary {description.name} has none."
            )
        return Refiner(
            self.matcher.masters, description.detector, self.prepare.mask, self.matcher.camera, self.prepare.highpass_px
        )

    @functools.cached_property
    def variants(self) -> Variants:
        """The near-symmetries of the phases, and which phases are alike."""
        is_needed = self.settings.refine or len(self.matcher.description.phases) > 1
        return Variants.find(self.matcher.masters if is_needed else [])

    @functools.cached_property
    def confirmer(self) -> Confirmer:
        """Judges matches."""
        mask = self.prepare.mask
        second_look = self.matcher.second_look(lambda: self.refiner, mask)
        return Confirmer(
            self.matcher, mask, self.settings.min_significance, self.live, second_look, self.variants.alike()
        )

    def in_space(self, queries: Queries, patterns: Array) -> Array:
        """What the run searches: the queries, or in raw space the camera's `patterns`, only binned and masked."""
        if self.options.space == "compensated":
            return queries.resampled
        binned = np.where(self.prepare.mask, bin_patterns(patterns, self.shape), np.float32(0))
        return self.matcher.queries(binned, queries.pc_shifts).resampled

    def lengthened(self, options: SearchOptions) -> SearchOptions:
        """The search that is made for these options: it has enough matches to be judged, however small k is."""
        return replace(options, k=max(options.k, self.confirmer.count))

    def search(self, resampled: Array, options: SearchOptions) -> Hits:
        """The best matches of queries; see `lengthened`. Only the run's own search is live."""
        live = self.live and options == self.options
        return self.matcher.searcher.search_with(resampled, self.lengthened(options), live=live)

    def settings_record(self, moving_pc: bool) -> SettingsRecord:
        """The settings with their defaults filled in. `moving_pc` says whether a movement of the centre is stated."""
        settings = self.settings
        options = self.options
        static = self.prepare.static
        chance = chance_level(self.matcher.description.entries)
        return SettingsRecord(
            search_mode=str(options.mode),
            k=options.k,
            space=options.space,
            nlist=options.nlist,
            nprobe=options.nprobe,
            effort=options.effort,
            static_background=None if static is None else xxhash.xxh3_64_hexdigest(static.tobytes()),
            used_pixels=int(self.prepare.mask.sum()),
            highpass_px=self.prepare.highpass_px,
            estimator=settings.estimator,
            estimator_k=min(neighbour_count(settings.estimator, settings.estimator_k), options.k),
            min_significance=chance if settings.min_significance is None else settings.min_significance,
            refine=bool(settings.refine),
            screen_height_mm=settings.screen_height_mm,
            scan_rotated=settings.scan_rotated,
            nlpar_radius=settings.nlpar_radius,
            nlpar_smoothing=settings.nlpar_smoothing if settings.nlpar_radius else None,
            fit_background=bool(settings.fit_background),
            fixed_thresholds=settings.thresholds,
            grain_angle_deg=settings.grain_angle_deg,
            min_grain_points=settings.min_grain_points,
            moving_pc=moving_pc,
            paper=settings.paper,
            refine_shape="{}x{}".format(*shape) if isinstance(shape := settings.refine_shape, tuple) else shape,
            overlap=settings.overlap,
        )
