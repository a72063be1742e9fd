"""The quality of a scan's patterns, which needs no dictionary."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.files import PathLike
from indexsvc.progress import Progress, silent
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.background import MatchedPixels
from indexsvc_client.preprocess.binning import matched_shape
from indexsvc_client.preprocess.from_scan import Background
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.run.batches import scan_batches
from indexsvc_client.run.job import Job
from indexsvc_client.run.source import opened
from indexsvc_client.run.start import screen_of
from indexsvc_client.stages.settings import Settings


def pattern_quality(
    scan: Scan | PathLike | Array, *, background: Background = "auto", progress: Progress = silent
) -> Array:
    """Measure how clear each pattern's bands are, with no phase, geometry or dictionary.

    The quality is the correlation between adjacent pixels of the prepared pattern, at the size of `matched_shape`. It
    falls on boundaries and in deformed grains. Compare it only between patterns of one camera and setting. A result has
    the same measure as `pattern_quality`.

    Args:
        scan: An open scan, or anything that `open_scan` takes.
        background: The static background; see `Job`.
        progress: Called with the stage's name, how many points are done, and how many there are.

    Returns:
        float32 (points,), in the scan's order: about 0 for noise, and above 0.5 for clean bands. NaN for a pattern that
        is blank, saturated, not finite or missing.

    Raises:
        FormatError: The scan cannot be read.
        InputError: The background cannot be used.

    Example:
        >>> from indexsvc_client import pattern_quality
        >>> bool((pattern_quality("scan.h5") > 0.1).all())
        True
    """
    with opened(scan) as scan:
        prepare = usual_preparer(Job(scan, background=background), scan)
        quality = np.full(len(scan), np.nan, np.float32)
        done = 0
        for batch in scan_batches(scan, prepare, Settings(), np.ones(scan.stored, bool)):
            values = prepare(np.asarray(batch.patterns)).quality
            quality[done : done + len(values)] = values
            done += len(values)
            progress("Measuring quality", done, scan.stored)
        return quality


def usual_preparer(job: Job, scan: Scan) -> Preparer:
    """What prepares a job's patterns at their usual size, with no dictionary."""
    mask, static, _ = screen_of(job, scan, np.ones(matched_shape(scan.pattern_shape), bool))
    return Preparer(MatchedPixels(mask), static)
