"""Reading NumPy's files while other threads parse Python, as NumPy itself does for every header."""

import ast
import gc
import json
import threading

import numpy as np
import pytest

from indexsvc.files import map_npy
from indexsvc.forward import load_master
from indexsvc_client import open_scan
from indexsvc_client.result.journal import Journal, read_journal


@pytest.fixture
def interrupted(monkeypatch):
    """Another thread parses something at every garbage collection during this thread's next `literal_eval`."""
    literal_eval = ast.literal_eval
    interruptions = []

    def let_another_thread_parse(phase, info):
        other = threading.Thread(target=ast.parse, args=("1",))
        other.start()
        other.join()
        interruptions.append(phase)

    def once(text):
        monkeypatch.setattr(ast, "literal_eval", literal_eval)
        thresholds = gc.get_threshold()
        gc.callbacks.append(let_another_thread_parse)
        gc.set_threshold(1, 10**6, 10**6)
        try:
            return literal_eval(text)
        finally:
            gc.set_threshold(*thresholds)
            gc.callbacks.remove(let_another_thread_parse)

    monkeypatch.setattr(ast, "literal_eval", once)
    yield
    assert interruptions


def test_arrays_are_mapped(tmp_path, interrupted):
    np.save(tmp_path / "a.npy", np.arange(3))
    assert map_npy(tmp_path / "a.npy").tolist() == [0, 1, 2]


def test_scans_are_opened(tmp_path, interrupted):
    np.save(tmp_path / "a.npy", np.ones((2, 3, 8, 8), np.uint8))
    with open_scan(tmp_path / "a.npy") as scan:
        assert scan.grid.shape == (2, 3)


def test_journals_are_read(tmp_path, reference, interrupted):
    journal = Journal(tmp_path / "r")
    journal.begin(reference.run_record, None)
    journal.append({"row": np.zeros(2, np.int32), "col": np.arange(2, dtype=np.int32)})
    journal.close(keep=True)
    assert read_journal(tmp_path / "r.partial").points["col"].tolist() == [0, 1]


def test_archives_are_read(tmp_path, interrupted):
    cell = dict.fromkeys(["a_angstrom", "b_angstrom", "c_angstrom"], 3)
    cell |= dict.fromkeys(["alpha_deg", "beta_deg", "gamma_deg"], 90)
    col, row, z_sign = np.meshgrid(np.arange(-10, 11), np.arange(-10, 11), [1, -1])
    np.savez(
        tmp_path / "m.npz",
        fundamental_sector=np.random.default_rng(0).random((1, 1, col.size)),
        fundamental_kij=np.column_stack([col.ravel(), row.ravel(), z_sign.ravel()]),
        pg_operators=np.eye(3),
        fs_normals=np.zeros((0, 3)),
        meta_json=np.frombuffer(json.dumps({"cell": cell | {"space_group": 1}}).encode(), np.uint8),
    )
    assert load_master(tmp_path / "m.npz").hemispheres.shape == (2, 21, 21)
