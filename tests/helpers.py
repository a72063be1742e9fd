"""Running the product as its users do."""

import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
from click.testing import CliRunner

from indexsvc.forward import simulate_patterns
from indexsvc_cli.main import cli
from indexsvc_client.simulation import with_noise
from tests.oracles import random_orientations


def run(*arguments):
    """The output of a command that must succeed."""
    outcome = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome


def refused(*arguments):
    """The message of a command that must fail, and without a traceback."""
    outcome = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code in (1, 2), outcome.output
    return outcome.stderr


@contextmanager
def process(*arguments, **options):
    """The command in a process of its own, which is killed at the end of the block."""
    command = [sys.executable, "-m", "indexsvc_cli", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as child:
        try:
            yield child
        finally:
            child.kill()


@contextmanager
def serving(*arguments, listen="127.0.0.1:0"):
    with process("serve", *arguments, "--listen", listen) as child:
        line = child.stdout.readline()
        assert line.startswith("Ready on "), child.stderr.read()
        child.address = line.split()[-1]
        yield child


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def noisy_patterns(dictionary, count, signal=0.7, seed=0):
    """Positive patterns of the orientations `random_orientations(count, seed)`."""
    clean = simulate_patterns(dictionary.master(0), dictionary.description.detector, random_orientations(count, seed))
    return 10 + with_noise(clean, signal, np.random.default_rng(seed + 1))


def assert_same_hits(found, expected):
    for name in ("ids", "scores", "mean_similarity", "significance"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), err_msg=name)


def assert_same_result(found, expected):
    assert found.arrays.keys() == expected.arrays.keys()
    for name, values in expected.arrays.items():
        np.testing.assert_array_equal(found.arrays[name], values, err_msg=name)
    assert found.thresholds == expected.thresholds
