"""Record what later releases must keep: `python -m tools.record_release`.

It adds to the list of the interface, and writes small samples of the stored formats if their versions have none yet.
"""

import json
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from indexsvc.crystal import load_structure
from indexsvc.dictionary import build_dictionary, build_ring_dictionary, store
from indexsvc.forward import Detector, ForwardModel, load_master
from indexsvc.forward.dynamical import MasterSettings, cached_master, simulate_master
from indexsvc.forward.io import emsoft
from indexsvc_client import (
    Batch,
    Geometry,
    Indexer,
    SearchOptions,
    Settings,
    calibrate,
    embed,
    for_detector,
    index_scan,
    prepare_patterns,
)
from indexsvc_client.calibration import outcome as calibration
from indexsvc_client.io.scans import ArrayScan
from indexsvc_client.result import journal, storage
from indexsvc_client.simulation import Microstructure, SimulatedScan
from tools.interface import interface

RELEASED = Path(__file__).parents[1] / "tests/released"
_MASTER_SETTINGS = MasterSettings(voltage_kv=5, side=61, energies=2, electrons=10_000)


def _write_samples(folder: Path) -> None:
    """Write one small file of each stored format, and in expected.npz what must be read from them."""
    master = load_master(simulate_master(load_structure("Ni"), folder / "master.h5", _MASTER_SETTINGS), by_energy=True)
    detector = Detector((12, 14), (0.5, 0.3, 0.9))
    dictionary = build_dictionary(master, detector, folder / "dictionary", grid=9, model=ForwardModel(oversample=2))

    map_shape = (4, 5)
    scan = SimulatedScan(master, detector, Microstructure(shape=map_shape, grains=2, signal=0.9))
    patterns = scan.read(0, len(scan))
    settings = Settings(search=SearchOptions(k=8, mode="exact"), refine=True, min_significance=0)
    with embed(dictionary, "cpu") as searcher:
        result = index_scan(patterns.reshape(*map_shape, *detector.shape), searcher, settings, out=folder / "result.h5")
        # A run that ends after the map's first row leaves its journal.
        first_row = Batch(np.zeros(5, int), np.arange(5), patterns[:5])
        with Indexer(searcher, settings, grid=map_shape, out=folder / "unfinished.h5") as indexer:
            list(indexer.run([first_row]))
        hits = searcher.search(patterns, k=8, mode="exact")

    result_arrays = {f"result_{name}": values for name, values in result.arrays.items()}
    np.savez(
        folder / "expected.npz",
        patterns=patterns,
        ids=hits.ids,
        scores=hits.scores,
        hemispheres=master.hemispheres,
        pc=_write_calibration(folder / "calibration.json").pc,
        **result_arrays,  # type: ignore[arg-type]
    )


def _write_ring_samples(folder: Path) -> None:
    """Write a small ring dictionary, the result and the journal of runs with it, and what must be read from them."""
    master = load_master(simulate_master(load_structure("Ni"), folder / "master.h5", _MASTER_SETTINGS))
    (folder / "master.h5").unlink()
    rings = build_ring_dictionary(master, folder / "rings", grid=20)
    detector = Detector((24, 28), (0.5, 0.3, 0.7))
    scan = SimulatedScan(master, detector, Microstructure(shape=(4, 5), grains=2, signal=0.9))
    patterns = scan.read(0, len(scan))
    settings = Settings(search=SearchOptions(k=8, mode="exact"), refine=True, min_significance=0)
    given = replace(settings, geometry=Geometry(pc=detector.pc, fit=False))
    with embed(rings, "cpu") as searcher:
        result = index_scan(patterns.reshape(4, 5, *detector.shape), searcher, given, out=folder / "result.h5")
        seeing = for_detector(searcher, detector)
        with Indexer(seeing, settings, grid=(4, 5), out=folder / "unfinished.h5") as indexer:
            (update,) = indexer.run([Batch(np.zeros(5, int), np.arange(5), patterns[:5])])
        queries = prepare_patterns(patterns, seeing.description)
        hits = seeing.search(queries, k=8, mode="exact")

    assert result.sources is not None
    np.savez_compressed(
        folder / "expected.npz",
        pc=detector.pc,
        queries=queries,
        ids=hits.ids,
        scores=hits.scores,
        journal_euler_rad=update.euler_rad,
        masters=result.sources.masters,
        **{f"result_{name}": values for name, values in result.arrays.items()},  # type: ignore[arg-type]
    )


def _write_calibration(path: Path) -> Detector:
    """Write a calibration, from larger patterns and a sharper master pattern than the other samples have."""
    master = load_master(cached_master(load_structure("Ni")))
    detector = Detector((60, 60), (0.5, 0.3, 0.6))
    frames = SimulatedScan(master, detector, Microstructure(shape=(2, 2), grains=4, signal=0.9)).read(0, 4)
    fit = calibrate(ArrayScan(frames), master, detector)
    path.write_text(json.dumps(fit.summary()), encoding="utf-8")
    return fit.detector


def main() -> None:
    """Add the present interface, and samples of any new versions of the formats, to tests/released."""
    listing = RELEASED / "interface.txt"
    earlier = listing.read_text(encoding="utf-8").splitlines() if listing.exists() else []
    listing.write_text("\n".join(sorted({*earlier, *interface()})) + "\n", encoding="utf-8")
    formats = {"master": emsoft, "dictionary": store, "result": storage, "calibration": calibration}
    name = "-".join(f"{kind}{module.FORMAT_VERSION}" for kind, module in formats.items())
    rings_name = f"rings{store.RINGS_FORMAT_VERSION}-result{storage.FORMAT_VERSION}-journal{journal.FORMAT_VERSION}"
    for stem, write in ((name, _write_samples), (rings_name, _write_ring_samples)):
        if not (RELEASED / f"{stem}.zip").exists():
            with tempfile.TemporaryDirectory() as folder:
                write(Path(folder))
                shutil.make_archive(str(RELEASED / stem), "zip", folder)


if __name__ == "__main__":
    main()
