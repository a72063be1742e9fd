"""The verdict, and the summaries that it opens."""

import json
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from indexsvc_cli.common.flags import with_flags
from indexsvc_client import Finding, ScanOptions, Settings, index_scan, load_result, open_scan, save_result
from indexsvc_client.findings import CODES, finding
from indexsvc_client.result import verdict as verdict_module
from indexsvc_client.result.result import with_findings
from tests.helpers import noisy_patterns, refused, run
from tests.oracles import NICKEL_SCAN, orix_error_deg, stored_nickel_euler

NOTE = finding("no_examples", "The report will have no example patterns.")
WARNING = finding("audit_differs", "Exact search differs at 3.5% of the points. It is <b>slow</b>. Raise `effort`.")
ERROR = finding("inverted_contrast", "The patterns' contrast is inverted, so it is wrong. Add `invert_contrast=True`.")


def test_the_gravest_finding_decides_and_gives_the_next_step(reference):
    assert reference.verdict == "sound" and with_findings(reference, [NOTE]).verdict == "sound"
    check = with_findings(reference, [NOTE, WARNING]).verdict
    assert check == "check" and check.reasons == ("Exact search differs at 3.5% of the points.",)
    assert check.next_step == "Raise `effort`."
    unsound = pickle.loads(pickle.dumps(with_findings(reference, [WARNING, ERROR]).verdict))
    assert unsound == "unsound" and "inverted" in unsound.reasons[0] and "invert_contrast" in unsound.next_step
    assert with_findings(reference, [Finding("of_a_later_release", "grave", "Unknown.")]).verdict == "check"
    assert replace(reference, warnings=("Etched twice.",)).verdict.reasons == ("Etched twice.",)


def test_a_tested_cause_is_mended_before_its_symptom(reference):
    weak, coarse = finding("weak_matches", "Weak. Do this."), finding("coarse_dictionary", "Coarse. Use `grid=60`.")
    verdict = with_findings(reference, [weak, coarse]).verdict
    assert verdict == "unsound" and verdict.next_step == "Use `grid=60`."


def test_all_advice_is_for_real_codes_and_has_flags():
    advice = verdict_module._CAUSES | verdict_module._SYMPTOMS
    assert set(advice) <= set(CODES)
    assert [text for pair in advice.values() for text in pair if text and "`" in with_flags(text)] == []


def test_the_verdict_opens_the_summary_and_is_in_the_json(reference, tmp_path):
    save_result(with_findings(reference, [WARNING]), tmp_path / "r.h5")
    brief = run("info", tmp_path / "r.h5").stdout
    assert re.match(r"Verdict +Check.*\nWhy +Exact search differs.*\nNext +Raise --effort\.\n", brief)
    assert "significance" in brief and "score" not in brief and "Thresholds" not in brief
    assert "Thresholds" in run("info", tmp_path / "r.h5", "--verbose").stdout
    values = json.loads(run("info", tmp_path / "r.h5", "--json").stdout)
    assert (values["verdict"], values["next_step"], values["device"]) == ("check", "Raise --effort.", "cpu")
    assert values["kv"] == reference.run_record.kv and values["findings"][0]["code"] == "audit_differs"


@pytest.mark.parametrize(
    ("signal", "verdict", "code", "step"),
    [(0.25, "check", "noisy_patterns", "nlpar"), (0.02, "unsound", "weak_matches", "nlpar")],
)
def test_noise_is_named_as_noise(fine, searcher, signal, verdict, code, step):
    with open_scan(noisy_patterns(fine, 24, signal).reshape(4, 6, 32, 32)) as scan:
        result = index_scan(scan, searcher, Settings(audit=0))
    assert result.verdict == verdict and step in result.verdict.next_step
    assert code in [found.code for found in result.findings]


def test_a_cause_is_named_only_if_it_helps(fine, searcher):
    patterns = noisy_patterns(fine, 12, 0.8)
    with open_scan(patterns, ScanOptions(invert_contrast=True)) as scan:
        assert "invert_contrast" in index_scan(scan, searcher, Settings(audit=0)).verdict.next_step
    # No flip or negative mends patterns whose quarters have changed places.
    with open_scan(np.roll(patterns, (16, 16), (1, 2))) as scan:
        scrambled = index_scan(scan, searcher, Settings(audit=0))
    assert scrambled.verdict == "unsound" and "identify" in scrambled.verdict.next_step
    assert not re.search("flip|invert|voltage", " ".join(scrambled.warnings))


def test_one_image_prints_its_orientation_and_draws_its_match(nickel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with open_scan(NICKEL_SCAN) as scan:
        Image.fromarray(scan.read(0, 1)[0]).save("<b>one.png")
    printed = run("index", "<b>one.png", "--dictionary", nickel, "--refine").stdout
    angles = re.search(r"Euler angles +(.*)°, (.*)°, (.*)° \(Bunge\)\nError bound +[\d.]+° at 95%", printed).groups()
    assert orix_error_deg(np.radians([list(map(float, angles))]), stored_nickel_euler()[:1])[0] < 1.5
    assert printed.startswith("Verdict") and re.search("Phase +[Nn]i", printed) and "Grains" not in printed
    assert [path.name for path in tmp_path.glob("*_indexed_*.png")] == ["<b>one_indexed_match.png"]
    assert "the picture <b>one_indexed_match.png" in printed
    page = (tmp_path / "<b>one_indexed.html").read_text()
    assert "The match" in page and "Decision tree" not in page and "<b>one" not in page
    (tmp_path / "<b>one.png").unlink()
    assert "beside its simulation" in load_result("<b>one_indexed.h5")._repr_html_()
    assert "needs --out" in refused("index", NICKEL_SCAN, NICKEL_SCAN, "--dictionary", nickel)
