"""Refinement beside kikuchipy's, pure noise, and NLPAR. `tools.confidence` measures the error bound."""

import kikuchipy
import numpy as np
from orix.crystal_map import CrystalMap, PhaseList, create_coordinate_arrays
from orix.quaternion import Rotation

from indexsvc.arrays import Array
from indexsvc.crystal import misorientation_deg
from indexsvc_client import Searcher, Settings, embed, index_scan, prepare_patterns
from indexsvc_client.orientation.refinement import Refiner
from indexsvc_client.simulation import Microstructure, SimulatedScan, random_orientations
from tests.oracles import NICKEL_MASTER, NICKEL_SCAN
from tools.benchmark.measuring import timed
from tools.benchmark.patterns import errors_deg, noisy_frames, projected_by_kikuchipy
from tools.benchmark.tables import Table, decimals, silenced
from tools.benchmark.workspace import LONG_RUN, NICKEL_DETECTOR, NICKEL_PC, SQUARE_SHAPE, Workspace

_REFINED = Settings(refine=True, audit=0)
_PATTERNS = 2000
_KIKUCHIPY_PATTERNS = 500  # how many of them kikuchipy refines too
_KIKUCHIPY_METHODS = {"kikuchipy, SciPy's Nelder-Mead": "minimize", "kikuchipy, NLopt's": "ln_neldermead"}


def run(work: Workspace) -> None:
    """Print the suite's tables."""
    truth = random_orientations(_PATTERNS, np.random.default_rng(0))
    clean = projected_by_kikuchipy(work.nickel_master, truth)
    with embed(work.dictionary(), "cpu") as searcher:
        searcher.expect(LONG_RUN)
        _beside_kikuchipy(work, searcher, noisy_frames(clean[:_KIKUCHIPY_PATTERNS], 0.5), truth[:_KIKUCHIPY_PATTERNS])
        _real_patterns(searcher)
        _pure_noise(searcher, clean)
        _nlpar(work, searcher)


def _beside_kikuchipy(work: Workspace, searcher: Searcher, frames: Array, truth: Array) -> None:
    """Both get the same prepared patterns and start from the same estimates. Compiling is left out of both times."""
    count = len(truth)
    master = work.nickel_master
    queries = prepare_patterns(frames, searcher.description)
    starts = index_scan(frames, searcher).orientations
    table = Table(f"{count} patterns, signal 0.5", "Patterns/s", "Median error, °", "95th percentile, °")

    def report(name: str, found: Array, seconds: float) -> None:
        errors = misorientation_deg(found, truth, master.phase.symmetry)
        table.row(name, f"{count / seconds:,.0f}", *decimals(np.percentile(errors, [50, 95])))

    refine = Refiner([master], NICKEL_DETECTOR, searcher.description.mask)
    # Each pattern has one candidate, of phase 0.
    phases = np.zeros((count, 1), int)
    scores = np.ones((count, 1))
    refine(queries, phases, starts[:, None], scores)  # compiles
    refined, seconds = timed(refine, queries, phases, starts[:, None], scores)
    report("indexsvc", refined.orientation[:, 0], seconds)

    index_scan(frames, searcher, _REFINED)  # compiles
    result, seconds = timed(index_scan, frames, searcher, _REFINED)
    report("indexsvc, the whole of `index_scan`, with search and competing solutions", result.orientations, seconds)

    their_master = kikuchipy.load(NICKEL_MASTER, projection="lambert", hemisphere="both")
    their_detector = kikuchipy.detectors.EBSDDetector(SQUARE_SHAPE, pc=NICKEL_PC)

    def refine_with_kikuchipy(patterns: int, method: str) -> Array:
        coordinates, _ = create_coordinate_arrays((patterns,))
        start = CrystalMap(Rotation(starts[:patterns]), phase_list=PhaseList(their_master.phase), **coordinates)
        with silenced():
            signal = kikuchipy.signals.EBSD(queries[:patterns].astype(np.float32))
            return signal.refine_orientation(start, their_detector, their_master, 20, method=method).rotations.data

    for name, method in _KIKUCHIPY_METHODS.items():
        refine_with_kikuchipy(4, method)  # compiles
        report(name, *timed(refine_with_kikuchipy, count, method))


def _real_patterns(searcher: Searcher) -> None:
    errors = index_scan(NICKEL_SCAN, searcher, _REFINED).reference_misorientation_deg
    if errors is not None:
        table = Table("Nine real nickel patterns", "Mean error, °", "Largest, °")
        table.row("refined", *decimals([errors.mean(), errors.max()], 2))


def _pure_noise(searcher: Searcher, clean: Array) -> None:
    indexed = index_scan(noisy_frames(clean, 0), searcher).indexed
    table = Table(f"{len(clean):,} patterns", "Not indexed")
    table.row("pure noise", f"{1 - indexed.mean():.1%}")


def _nlpar(work: Workspace, searcher: Searcher) -> None:
    weak = SimulatedScan(work.nickel_master, NICKEL_DETECTOR, Microstructure(signal=0.1, anomaly_fraction=0))
    table = Table("64×80 map, signal 0.1", "Within 2° of the truth")
    for name, radius in (("alone", 0), ("`--nlpar`", 3)):
        errors = errors_deg(index_scan(weak, searcher, Settings(nlpar_radius=radius)), weak.orientations)
        table.row(name, f"{np.mean(errors < 2):.1%}")
