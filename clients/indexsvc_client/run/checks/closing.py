"""The checks that are made of a result before it is written."""

import logging
from dataclasses import replace

from indexsvc.errors import IndexsvcError, InputError
from indexsvc_client.io.scans import Scan
from indexsvc_client.io.vendor_maps import OrientationMap
from indexsvc_client.result.reference import compare_with
from indexsvc_client.result.result import IndexResult
from indexsvc_client.result.sources import Sources
from indexsvc_client.run.checks.audit import audited
from indexsvc_client.run.checks.examples import pick_examples
from indexsvc_client.run.checks.geometry import checked_geometry
from indexsvc_client.run.indexer import Indexer

_log = logging.getLogger(__name__)


def check_against_scan(
    result: IndexResult, scan: Scan, indexer: Indexer, reference: OrientationMap | None
) -> IndexResult:
    """Add examples and sources, a test of the geometry, the audit, and the comparison with `reference` or the file's.

    None of them is worth losing the result for, so one that fails is logged and left out.
    """
    stages = indexer.stages
    searcher = indexer.searcher
    try:
        result = replace(result, examples=pick_examples(result, scan, searcher, stages.prepare))
    except IndexsvcError as error:
        _log.warning("The report will have no example patterns. %s", error)
    try:
        result = replace(result, sources=Sources.of(stages.prepare.mask, stages.prepare.static, searcher.masters()))
    except IndexsvcError as error:
        _log.warning("The viewer will have no simulated patterns. %s", error)
    try:
        if not (indexer.geometry and indexer.geometry.patterns):  # A fitted one has been tested already.
            result = checked_geometry(result, scan, searcher, stages, indexer.pc_shift)
    except IndexsvcError as error:
        _log.warning("The pattern centre could not be tested. %s", error)
    try:
        result = audited(result, scan, stages, indexer.pc_shift)
    except IndexsvcError as error:
        _log.warning("The search could not be audited. %s", error)
    if reference := reference or scan.metadata.reference:
        try:
            result = compare_with(result, reference)
        except InputError as error:
            _log.warning("%s", error)
    return result
