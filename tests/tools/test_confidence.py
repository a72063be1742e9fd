"""The tool that fits the constants of the error bound and of rejection."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from indexsvc_client.orientation.peaks import RejectionConstants
from indexsvc_client.orientation.uncertainty import FITTED_BOUND, grid_bound_deg
from tests.band_patterns import band_master
from tests.oracles import shared
from tools.confidence import fitting
from tools.confidence.__main__ import main
from tools.confidence.evidence import gather

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def evidence(searcher):
    foreign = band_master(194, (2.95, 2.95, 4.68, 90, 90, 120))
    return gather(searcher, [foreign], 150, np.random.default_rng(0))


@pytest.mark.parametrize("scale", [1, 3])
def test_the_fitted_bound_is_the_95th_percentile_of_the_errors_from_any_start(evidence, scale):
    case = replace(evidence, error_deg=evidence.error_deg / scale)
    fitted = fitting.fit_bound([case], start=replace(FITTED_BOUND, grid_fraction=0.6, noise_deg=1))
    bound = grid_bound_deg(case.own.peak_scores[:, 0], case.own.peak_size, case.pixels, case.description, fitted)
    assert np.mean((case.error_deg <= bound)[case.own.accepted]) == pytest.approx(0.95, abs=0.015)


def test_the_fitted_rejection_beats_having_none(evidence):
    foreign_indexed, own_lost = fitting.rejection_errors([evidence], fitting.fit_rejection([evidence]))
    unchecked, too_weak = fitting.rejection_errors([evidence], RejectionConstants(min_lead=1))
    assert foreign_indexed < unchecked / 2 and own_lost < too_weak + 0.1


def test_the_command_takes_any_dictionary_and_repeats_itself(fine, small):
    def printed(task, dictionary):
        arguments = task, dictionary.path, "--data", shared("masters").parent, "--count", 8
        outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return outcome.stdout

    fit = printed("fit", fine)
    assert "| grid_fraction |" in fit and fit == printed("fit", fine)
    assert printed("coverage", small).count("| small |") == 5
