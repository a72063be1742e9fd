import pytest

from tests import browser, oracles


def outcome_of(function):
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception)) as caught:
        function()
    return "skips" if caught.type is pytest.skip.Exception else "fails"


@pytest.mark.parametrize(
    ("ci", "has_data", "outcome"), [("true", True, "fails"), ("true", False, "skips"), ("", True, "skips")]
)
def test_a_missing_data_file_fails_only_in_ci_with_the_data_beside_it(monkeypatch, tmp_path, ci, has_data, outcome):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setattr(oracles, "SHARED_DATA", tmp_path if has_data else tmp_path / "absent")
    assert outcome_of(lambda: oracles.shared("masters/renamed.sht")) == outcome


@pytest.mark.parametrize(
    ("ci", "programs", "outcome"),
    [
        ("true", ["chromium"], "fails"),
        ("true", ["chromedriver"], "fails"),
        ("true", [], "skips"),
        ("", ["chromium"], "skips"),
    ],
)
def test_half_a_browser_fails_only_in_ci(monkeypatch, ci, programs, outcome):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setattr("shutil.which", lambda name: name if name in programs else None)
    assert outcome_of(browser.browser().__enter__) == outcome
