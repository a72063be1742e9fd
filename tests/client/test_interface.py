"""A notebook's way through the client, on its public names alone."""

import json
from dataclasses import replace

import numpy as np
import pytest

import indexsvc_client as ix
from indexsvc import errors
from indexsvc.crystal import misorientation_deg
from indexsvc.dictionary import build_dictionary
from indexsvc.forward import circular_mask
from tests.helpers import run
from tests.oracles import NICKEL_MASTER, NICKEL_SCAN


def test_every_name_imports_and_every_error_is_among_them():
    names = {}
    exec("from indexsvc_client import *", names)
    assert set(ix.__all__) <= set(names) & set(dir(ix))
    assert all(names.get(name) is kind for name, kind in vars(errors).items() if isinstance(kind, type))
    with pytest.raises(AttributeError, match="plot_nothing"):
        ix.plot_nothing  # noqa: B018


def test_the_papers_steps_one_at_a_time_give_the_pipelines_result(scan_file, searcher):
    settings = ix.Settings(estimator="plain", min_significance=0, audit=0)
    result = ix.index_scan(scan_file, searcher, settings)
    with ix.open_scan(scan_file) as scan:
        patterns = scan.read(0, len(scan))
    hits = searcher.search(ix.prepare_patterns(patterns, searcher.description))

    np.testing.assert_array_equal(ix.neighborhood_similarity(hits.ids, scan.grid), result.neighborhood_similarity)

    mean = ix.mean_similarity(patterns, searcher.description)
    np.testing.assert_array_equal(mean.similarity, result.mean_similarity)
    classes, thresholds = ix.classify(
        mean.similarity,
        hits.ids,
        scan.grid,
        smooth_share=mean.smooth_share,
        ceiling=mean.ceiling,
        grain_id=result.grain_id,
    )
    np.testing.assert_array_equal(classes, result.pixel_class)
    assert thresholds == result.thresholds and len(set(classes.tolist())) == 4

    symmetry = searcher.description.phases[0].symmetry
    orientations, _ = ix.fit_vmf(searcher.orientations[hits.ids[:, :10]], symmetry)
    assert misorientation_deg(orientations, result.orientations, symmetry).max() < 1e-4


def test_the_steps_follow_the_pipeline_on_a_round_screen(scan_file, searcher, tmp_path):
    np.save(tmp_path / "round.npy", np.load(scan_file)[:4, :5] * circular_mask((32, 32)))
    with ix.open_scan(tmp_path / "round.npy") as scan:
        result = ix.index_scan(scan, searcher, ix.Settings(audit=0))
        patterns, mask = scan.read(0, 20), ix.detector_mask(scan, (32, 32))
    assert 0.5 < mask.mean() < 0.8
    hits = searcher.search(ix.prepare_patterns(patterns, searcher.description, mask=mask))
    np.testing.assert_array_equal(hits.ids, result.neighbor_ids)
    mean = ix.mean_similarity(patterns, searcher.description, mask=mask, normal=result.indexed)
    np.testing.assert_array_equal(mean.similarity, result.mean_similarity)
    with pytest.raises(ix.InputError, match="mask must be 32×32"):
        ix.prepare_patterns(patterns, searcher.description, mask=mask[1:])


def test_the_steps_refuse_arrays_that_do_not_belong_together(reference, searcher):
    ids, grid = reference.neighbor_ids, reference.grid
    for step, cause in (
        (lambda: ix.neighborhood_similarity(ids[:5], grid), "5 points, but the grid has 1,584"),
        (lambda: ix.neighborhood_similarity(ids[:, 0], grid), r"shape \(points, k\)"),
        (lambda: ix.neighborhood_similarity(reference.neighbor_scores, grid), "whole numbers"),
        (lambda: ix.neighborhood_similarity(ids, (36, 44)), "must be a MapGrid"),
        (lambda: ix.neighborhood_similarity(ids, grid, usable=[True]), "chosen from 1"),
        (
            lambda: ix.classify(reference.score[:5], ids, grid, smooth_share=reference.score, ceiling=1),
            "mean_similarity must",
        ),
        (lambda: ix.classify(reference.score, ids, grid, smooth_share=None, ceiling=1), "smooth_share must"),
        (lambda: ix.classify(reference.score, ids, grid, smooth_share=reference.score, ceiling=0), "positive"),
        (lambda: ix.mean_similarity(np.ones((2, 32, 32)), searcher.description, normal=[True]), "each of the 2"),
        (lambda: ix.describe("result.h5"), "cannot be described"),
        (lambda: ix.check_output("x", "scan"), "one of result"),
    ):
        with pytest.raises(ix.InputError, match=cause):
            step()


def test_a_dictionary_built_in_python_is_that_of_the_command(master, tmp_path):
    run("build", "--master", NICKEL_MASTER, "--like", NICKEL_SCAN, "--out", tmp_path / "command", "--grid", 10)
    with ix.open_scan(NICKEL_SCAN) as scan:
        detector = replace(scan.detector, shape=ix.matched_shape(scan.pattern_shape))
        own = build_dictionary(master, detector, tmp_path / "own", grid=10, mask=ix.detector_mask(scan, detector.shape))
    assert json.loads(run("info", tmp_path / "command", "--json").stdout)["fingerprint"] == own.description.fingerprint
    assert "coarse" in ix.dictionary_warnings(own.description)[0]
