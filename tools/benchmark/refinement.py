"""Refinement beside kikuchipy's, the coverage of the error bound, and what stays unindexed."""

import functools

import kikuchipy
import numpy as np
from orix.crystal_map import CrystalMap, PhaseList, create_coordinate_arrays
from orix.quaternion import Rotation

from indexsvc.arrays import Array
from indexsvc.crystal import misorientation_deg
from indexsvc_client import IndexResult, Searcher, Settings, embed, index_scan, prepare_patterns
from indexsvc_client.analysis.refinement import Refiner
from indexsvc_client.simulation import Microstructure, SimulatedScan, random_orientations
from tests.oracles import NICKEL_MASTER, NICKEL_SCAN
from tools.benchmark.common import DETECTOR, NICKEL_PC, SQUARE, Table, Workspace, each, silenced, timed
from tools.benchmark.patterns import frames, projected_by_kikuchipy

_PLAIN, _REFINE = Settings(audit=0), Settings(refine=True, audit=0)
_COUNT, _PEER_COUNT = 2000, 500


def run(work: Workspace) -> None:
    truth = random_orientations(_COUNT, np.random.default_rng(0))
    clean = projected_by_kikuchipy(work.master, truth)
    with embed(work.dictionary(), "cpu") as searcher:
        searcher.expect(10**6)
        _beside_kikuchipy(work, searcher, frames(clean[:_PEER_COUNT], 0.5), truth[:_PEER_COUNT])
        real = index_scan(NICKEL_SCAN, searcher, _REFINE).reference_misorientation_deg
        if real is not None:
            table = Table("Nine real nickel patterns", "Mean error, °", "Largest, °")
            table.row("refined", *each([real.mean(), real.max()], 2))

        table = Table("Signal", "Indexed", "Median error, °", "Covered", "Refined: median error, °", "Covered")
        for signal in (0.2, 0.3, 0.5, 0.7):
            plain, refined = (index_scan(frames(clean, signal), searcher, settings) for settings in (_PLAIN, _REFINE))
            table.row(signal, f"{plain.indexed.mean():.1%}", *_coverage(plain, truth), *_coverage(refined, truth))

        table = Table("Against nickel", "Not indexed: signal 0.3", "0.5", "0.9")
        table.row("pure noise", f"{1 - index_scan(frames(clean, 0), searcher).indexed.mean():.1%}", "", "")
        for name in ("ferrite", "titanium-alpha", "quartz") if work.data else ():
            foreign = projected_by_kikuchipy(work.library(name), truth[:1000])
            shares = (index_scan(frames(foreign, signal), searcher).indexed.mean() for signal in (0.3, 0.5, 0.9))
            table.row(name, *(f"{1 - share:.1%}" for share in shares))

        weak = SimulatedScan(work.master, DETECTOR, Microstructure(signal=0.1, anomaly_share=0))
        table = Table("64×80 map, signal 0.1", "Within 2° of the truth")
        for name, radius in (("alone", 0), ("`--nlpar`", 3)):
            error = _errors(index_scan(weak, searcher, Settings(nlpar_radius=radius)), weak.orientations)
            table.row(name, f"{np.mean(error < 2):.1%}")


def _errors(result: IndexResult, truth: Array) -> Array:
    return misorientation_deg(result.orientations, truth, result.phases[0].symmetry)


def _coverage(result: IndexResult, truth: Array) -> tuple[str, str]:
    error = _errors(result, truth)[result.indexed]
    return f"{np.median(error):.3f}", f"{np.mean(error <= result.error_deg[result.indexed]):.1%}"


def _beside_kikuchipy(work: Workspace, searcher: Searcher, patterns: Array, truth: Array) -> None:
    """Both get the same prepared patterns and start from the same estimates. Compiling is left out of both times."""
    queries = prepare_patterns(patterns, searcher.description)
    starts, count = index_scan(patterns, searcher).orientations, len(truth)
    table = Table(f"{count} patterns, signal 0.5", "Patterns/s", "Median error, °", "95th percentile, °")

    def report(name: str, found: Array, seconds: float) -> None:
        error = misorientation_deg(found, truth, work.master.phase.symmetry)
        table.row(name, f"{count / seconds:,.0f}", *each(np.percentile(error, [50, 95]).tolist()))

    refine = Refiner([work.master], DETECTOR, searcher.description.mask)
    arguments = queries, np.zeros((count, 1), int), starts[:, None], np.ones((count, 1))
    refine(*arguments)
    refined, seconds = timed(lambda: refine(*arguments))
    report("indexsvc", refined.orientation, seconds)
    index_scan(patterns, searcher, _REFINE)
    result, seconds = timed(lambda: index_scan(patterns, searcher, _REFINE))
    report("indexsvc, the whole of `index_scan`, with search and rivals", result.orientations, seconds)

    master = kikuchipy.load(NICKEL_MASTER, projection="lambert", hemisphere="both")
    detector = kikuchipy.detectors.EBSDDetector(SQUARE, pc=NICKEL_PC)

    def theirs(number: int, method: str) -> Array:
        places = create_coordinate_arrays((number,))[0]
        start = CrystalMap(Rotation(starts[:number]), phase_list=PhaseList(master.phase), **places)
        with silenced():
            signal = kikuchipy.signals.EBSD(queries[:number].astype(np.float32))
            return signal.refine_orientation(start, detector, master, 20, method=method).rotations.data

    for name, method in (("kikuchipy, SciPy's Nelder-Mead", "minimize"), ("kikuchipy, NLopt's", "ln_neldermead")):
        theirs(4, method)
        report(name, *timed(functools.partial(theirs, count, method)))
