import numpy as np
import pytest

from indexsvc.errors import InputError
from indexsvc.forward import Detector
from indexsvc_client.simulation import Microstructure, SimulatedScan


def test_patterns_are_the_same_however_they_are_read(master):
    structure = Microstructure(shape=(4, 5), grains=3, anomaly_fraction=0.1)
    scan = SimulatedScan(master, Detector((16, 20), (0.5, 0.3, 0.6)), structure)
    one_by_one = np.concatenate([scan.read(number, 1) for number in range(len(scan))])
    np.testing.assert_array_equal(one_by_one, scan.read(0, len(scan)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("shape", (0, 4)),
        ("shape", 16),
        ("grains", 0),
        ("signal", 1.5),
        ("signal", np.nan),
        ("mosaic_deg", -1),
        ("probe_steps", 0),
        ("anomaly_fraction", -0.1),
        ("seed", -1),
    ],
)
def test_an_impossible_microstructure_is_refused(name, value):
    with pytest.raises(InputError, match=f"`{name}` must be"):
        Microstructure(**{name: value})
