"""Fixtures that the client's tests share."""

import numpy as np
import pytest

from indexsvc.crystal import euler_from_quaternions
from tests.client.edited_results import PHASES, subset, with_phases
from tests.oracles import random_orientations


@pytest.fixture(scope="module")
def mixed(reference):
    """Four phases with unrelated orientations, points that are not indexed, and a hole."""
    phase = np.arange(len(reference)) % 5 - 1
    euler = np.where(phase[:, None] >= 0, euler_from_quaternions(random_orientations(len(reference))), np.nan)
    return subset(with_phases(reference, PHASES, phase=phase, euler_rad=euler), np.arange(len(reference)) != 101)
