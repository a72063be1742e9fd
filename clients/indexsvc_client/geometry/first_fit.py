"""The first fit of a scan's pattern centre, from whatever is known of it, with the camera as it stands."""

import itertools
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import GeometryError
from indexsvc.progress import Progress
from indexsvc_client.geometry.centre_search import CentreSearch
from indexsvc_client.geometry.indexed_fit import IndexedFit, SampleFitter
from indexsvc_client.geometry.judgement import (
    NEGATIVES,
    RUN_LIMITS,
    beats_all,
    is_beyond_doubt,
    may_have_wrong_centre,
    why_rejected,
)
from indexsvc_client.geometry.sample import sample_of_prepared
from indexsvc_client.geometry.scan_geometry import ScanGeometry

#: How many patterns the search of all usual centres takes.
_SEARCHED = 9
#: At most this many further starts are tried, over all phases, and none this near to an earlier one.
_FURTHER_STARTS = 18
_SAME_START = 0.01


def first_fit(
    fitter: SampleFitter,
    stated: ScanGeometry,
    earlier: ScanGeometry | None,
    origin: Array,
    keeps_centre: bool,
    progress: Progress,
) -> IndexedFit:
    """The best fit that can be believed.

    Args:
        fitter: Has the sample.
        stated: The first guess.
        earlier: A fit to fewer of the scan's points. It is then the only start that is tried.
        origin: The column and row from which the sample's positions are measured.
        keeps_centre: The stated centre is the only start that is tried.
        progress: Called with the name of the stage.

    Raises:
        GeometryError: No fit can be believed.
    """
    if earlier is not None and earlier.is_fitted:
        col, row = np.rint([origin]).astype(int).T
        fits = [fitter(replace(stated.detector, pc=earlier.centres(row, col)[0]), np.array(earlier.slopes))]
    elif keeps_centre:
        fits = [fitter(stated.detector)]
    else:
        fits = list(_from_every_start(fitter, stated, progress))
    found = [fit for fit in fits if fit]
    guess = earlier.detector.pc if earlier and earlier.is_fitted else stated.stated_pc
    if reason := why_rejected(found, fitter.tables.phases, RUN_LIMITS, guess):
        raise GeometryError(reason)
    return max(found, key=lambda fit: fit.strength)


def _from_every_start(fitter: SampleFitter, stated: ScanGeometry, progress: Progress) -> list[IndexedFit]:
    """Fit from the stated centre, and then from the best of all usual centres for each phase, until one is sure."""
    fits = []
    if stated.stated_by and (fit := fitter(stated.detector)):
        fits.append(fit)
        if is_beyond_doubt(fit, stated.stated_pc):
            return fits
    sample = sample_of_prepared(fitter.mask, fitter.queries, _SEARCHED)
    negatives, further = [], []
    for master in fitter.tables.masters:
        search = CentreSearch(master, sample)
        quick = search.quick_fit(stated.detector, progress)
        if quick and (fit := fitter(quick.detector)) and is_beyond_doubt(fit):
            return [*fits, fit]
        trials = search.try_centres(stated.detector, None, progress)
        progress("Fitting the geometry", 0, 0)
        if fit := fitter(search.rough_fit(trials[0]).detector):
            fits.append(fit)
            if is_beyond_doubt(fit):
                return fits
        further.append(search.further_fits(trials[0]))
        if search.favours_negatives(trials):
            negatives.append(CentreSearch(master, sample.negative()).rough_fit([one.negative() for one in trials[0]]))
    for start in negatives:
        if (inverted := fitter.negative()(start.detector)) and beats_all(inverted, fits):
            raise GeometryError(NEGATIVES)
    tried = [fit.fit.detector.pc for fit in fits]
    starts = itertools.islice(itertools.chain.from_iterable(zip(*further, strict=True)), _FURTHER_STARTS)
    while may_have_wrong_centre(fits, len(fitter.queries)) and (rough := next(starts, None)):
        if not any(np.allclose(rough.detector.pc, pc, rtol=0, atol=_SAME_START) for pc in tried):
            tried.append(rough.detector.pc)
            fits += filter(None, [fitter(rough.detector)])
    return fits
