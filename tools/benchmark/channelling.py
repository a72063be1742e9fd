"""Channelling patterns: real ones against the stage's movements, and faint simulated ones against their truth."""

import itertools
import re
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from indexsvc.arrays import Array
from indexsvc.crystal import misorientation_deg
from indexsvc.forward import MasterPattern, simulate_patterns
from indexsvc_client import Channelling, ChannellingRun, Geometry, IndexResult, Job, Run, Settings
from tests.oracles import random_orientations
from tools.benchmark.tables import Table, decimals
from tools.benchmark.workspace import Workspace

_WIDTH_DEG = 17
_SHAPE = (110, 128)
_COUNT = 40
_RIGHT_DEG = 2.0
#: Each case's width in degrees, and its white noise over the contrast of its bands.
_CASES = ((17, 0.5), (17, 1.5), (17, 3.0), (10, 0.5), (10, 1.5), (30, 1.5))


def run(work: Workspace) -> None:
    """Print the suite's tables. The real patterns need `--data`."""
    if work.data:
        _stage_movements(work.data / "real/channelling-silicon")
    _faint_patterns(work.nickel_master)


def _stage_movements(folder: Path) -> None:
    """Each image is indexed alone with its stage's position, so all should give the one crystal's orientation."""
    results: dict[tuple[int, int, int], IndexResult] = {}
    for path in folder.glob("*.png"):
        tilt, rotation, number = map(int, re.findall(r"-?\d+", path.stem))
        run = ChannellingRun(Job(path, "Si", kv=20), Channelling(_WIDTH_DEG, tilt, rotation))
        results[number, tilt, rotation] = run.execute()

    def miss_and_bound(first: IndexResult, second: IndexResult) -> tuple[float, float]:
        miss_deg = misorientation_deg(first.orientations, second.orientations, first.phases[0].symmetry)[0]
        return miss_deg, np.hypot(first.error_deg[0], second.error_deg[0])

    table = Table("Image", "Tilt °", "Rotation °", "Fitted width °", "Miss from image 1 °", "Joint bound °", "Inside")
    first = results[min(results)]
    for position, result in sorted(results.items()):
        miss_deg, bound_deg = miss_and_bound(first, result)
        width_deg = result.run["scan"]["channelling"]["fitted_width_deg"] or np.nan
        table.row(*position, *decimals([width_deg, miss_deg, bound_deg], 2), "yes" if miss_deg <= bound_deg else "no")
    misses, bounds = np.transpose([miss_and_bound(*pair) for pair in itertools.combinations(results.values(), 2)])
    print(
        f"\n{sum(int(result.indexed[0]) for result in results.values())} of {len(results)} are indexed. Of all "
        f"{len(misses)} pairs, {np.sum(misses <= bounds)} are inside their joint bound. Their median miss is "
        f"{np.nanmedian(misses):.2f}°, and the largest {np.nanmax(misses):.2f}°."
    )


def _faint_patterns(master: MasterPattern) -> None:
    """Patterns from EMsoft's master pattern, indexed with our own, and told a width that is a tenth too small."""
    truth = random_orientations(_COUNT, 3)
    table = Table("Width °", "Noise", "Right as EBSD", "Right", "Wrong", "Median error °", "Covered", "Fitted width °")
    for width_deg, noise in _CASES:
        detector = Channelling(width_deg).detector(_SHAPE)
        patterns = _spoiled(simulate_patterns(master, detector, truth).reshape(-1, *_SHAPE), noise)
        result = ChannellingRun(Job(patterns, "Ni", kv=20), Channelling(0.9 * width_deg)).execute()
        geometry = Geometry(fit=False, pc=detector.pc, sample_tilt_deg=0, camera_tilt_deg=detector.camera_tilt_deg)
        as_ebsd = Run(Job(patterns, master, settings=Settings(geometry=geometry, audit=0))).execute()
        errors, ebsd_errors = (
            misorientation_deg(each.orientations, truth, master.phase.symmetry) for each in (result, as_ebsd)
        )
        table.row(
            width_deg,
            noise,
            f"{np.mean(ebsd_errors < _RIGHT_DEG):.0%}",
            f"{np.mean(errors < _RIGHT_DEG):.0%}",
            f"{np.mean(errors >= _RIGHT_DEG):.0%}",
            f"{np.nanmedian(errors):.2f}",
            f"{np.sum(errors <= result.error_deg)} of {result.indexed.sum()}",
            f"{result.run['scan']['channelling']['fitted_width_deg'] or np.nan:.2f}",
        )


def _spoiled(clean: Array, noise: float) -> Array:
    """Patterns (n, rows, columns) with a beam's blur, uneven shading, the surface's own contrast, and white noise."""
    rng = np.random.default_rng(0)

    def clutter(sigma_px: float) -> Array:
        smooth = gaussian_filter(rng.normal(size=clean.shape), sigma_px, axes=(1, 2))
        return smooth / smooth.std()

    bands = (clean - clean.mean(axis=(1, 2), keepdims=True)) / clean.std(axis=(1, 2), keepdims=True)
    blurred = gaussian_filter(bands, 1, axes=(1, 2))
    return (30 + blurred + clutter(20) + 0.4 * clutter(3) + noise * clutter(0)).astype(np.float32)
