import numpy as np
import pytest

from indexsvc.errors import InputError
from indexsvc_client import open_scan
from indexsvc_client.io.scans.replay import replay_scan


def test_on_start_comes_after_the_checks_and_before_the_writing(tmp_path):
    patterns = np.random.default_rng(0).integers(256, size=(2, 3, 8, 8), dtype=np.uint8)
    np.save(tmp_path / "scan.npy", patterns)
    out = tmp_path / "copy.npy"
    existed_at_start = []

    def on_start():
        existed_at_start.append(out.exists())

    with open_scan(tmp_path / "scan.npy") as scan:
        with pytest.raises(InputError, match="positive"):
            replay_scan(scan, out, 0, on_start=on_start)
        replay_scan(scan, out, 1000, on_start=on_start)
        with pytest.raises(InputError, match="choose another `out`"):
            replay_scan(scan, out, 1000, on_start=on_start)
    assert existed_at_start == [False]
    np.testing.assert_array_equal(np.load(out), patterns)
