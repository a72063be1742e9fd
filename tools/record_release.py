"""Record what later releases must keep: `python -m tools.record_release`.

It adds to the list of the interface, and writes small samples of the stored formats if their versions have none yet.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

from indexsvc.crystal import load_structure
from indexsvc.dictionary import build_dictionary, store
from indexsvc.forward import Detector, ForwardModel, emsoft, load_master
from indexsvc.forward.dynamical import MasterSettings, cached_master, simulate_master
from indexsvc_client import Batch, Indexer, SearchOptions, Settings, calibrate, embed, index_scan
from indexsvc_client.calibration import outcome
from indexsvc_client.results import storage
from indexsvc_client.scans import ArrayScan
from indexsvc_client.simulation import Microstructure, SimulatedScan
from tools.interface import interface

RELEASED = Path(__file__).parents[1] / "tests/released"


def _write_samples(folder: Path) -> None:
    settings = MasterSettings(voltage_kv=5, side=61, energies=2, electrons=10_000)
    master = load_master(simulate_master(load_structure("Ni"), folder / "master.h5", settings), by_energy=True)
    detector = Detector((12, 14), (0.5, 0.3, 0.9))
    dictionary = build_dictionary(master, detector, folder / "dictionary", grid=9, model=ForwardModel(oversample=2))
    patterns = SimulatedScan(master, detector, Microstructure(shape=(4, 5), grains=2, signal=0.9)).read(0, 20)
    run = Settings(search=SearchOptions(k=8, mode="exact"), refine=True, min_significance=0)
    with embed(dictionary, "cpu") as searcher:
        result = index_scan(patterns.reshape(4, 5, 12, 14), searcher, run, out=folder / "result.h5")
        with Indexer(searcher, run, grid=(4, 5), out=folder / "unfinished.h5") as indexer:
            list(indexer.run([Batch(np.zeros(5, int), np.arange(5), patterns[:5])]))
        hits = searcher.search(patterns, k=8, mode="exact")
    larger, sharp = Detector((60, 60), (0.5, 0.3, 0.6)), load_master(cached_master(load_structure("Ni")))
    frames = SimulatedScan(sharp, larger, Microstructure(shape=(2, 2), grains=4, signal=0.9)).read(0, 4)
    fit = calibrate(ArrayScan(frames), sharp, larger)
    (folder / "calibration.json").write_text(json.dumps(fit.summary()), encoding="utf-8")
    np.savez(
        folder / "expected.npz",
        patterns=patterns,
        ids=hits.ids,
        scores=hits.scores,
        hemispheres=master.hemispheres,
        pc=fit.detector.pc,
        **{f"result_{name}": values for name, values in result.arrays.items()},  # type: ignore[arg-type]
    )


def main() -> None:
    listing = RELEASED / "interface.txt"
    earlier = listing.read_text(encoding="utf-8").splitlines() if listing.exists() else []
    listing.write_text("\n".join(sorted({*earlier, *interface()})) + "\n", encoding="utf-8")
    formats = {"master": emsoft, "dictionary": store, "result": storage, "calibration": outcome}
    name = "-".join(f"{kind}{module.FORMAT_VERSION}" for kind, module in formats.items())
    if not (RELEASED / f"{name}.zip").exists():
        with tempfile.TemporaryDirectory() as folder:
            _write_samples(Path(folder))
            shutil.make_archive(str(RELEASED / name), "zip", folder)


if __name__ == "__main__":
    main()
