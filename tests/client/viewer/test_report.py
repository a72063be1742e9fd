import re

import numpy as np
import pytest

from indexsvc_client import export_result, load_result
from indexsvc_client.plot.percentages import CLASS_NAMES
from tests.browser import browser
from tests.helpers import run


@pytest.mark.long
def test_the_report_in_a_real_browser(scan_file, server, reference, fine, tmp_path):
    scan = tmp_path / "<b id=injected>&amp;.npy"
    scan.symlink_to(scan_file)
    run("index", scan, "--server", server.address, "--dictionary", "fine", "--out", tmp_path / "r.h5", "--step", 0.5)
    examples = load_result(tmp_path / "r.h5").examples
    np.testing.assert_array_equal(examples.measured, np.load(scan_file).reshape(-1, 32, 32)[examples.point])
    np.testing.assert_array_equal(
        examples.best_match.reshape(-1, 1024), fine.raw(reference.neighbor_ids[examples.point, 0])
    )

    export_result(reference, tmp_path / "vendor.ctf")
    run("report", tmp_path / "r.h5", "--reference", tmp_path / "vendor.ctf")
    (tmp_path / "alone").mkdir()
    report = (tmp_path / "r.html").rename(tmp_path / "alone/r.html")
    with browser() as page:
        page.get(report.as_uri())
        text = page.find_element("tag name", "body").text
        assert page.find_element("tag name", "h1").text == scan.name and not page.find_elements("id", "injected")
        assert text.splitlines()[1].startswith(reference.verdict.headline)
        widths = page.execute_script("return Array.from(document.images, image => image.naturalWidth)")
        assert len(widths) == 12 + 3 * len(examples.point) and min(widths) > 0
        assert (
            page.get_log("browser") == []
            and page.execute_script("return performance.getEntriesByType('resource')") == []
        )
        page.set_window_size(500, 900)
        assert page.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    percentages = {name: float(re.search(f"{name}\n(.*)%", text)[1]) for name in CLASS_NAMES}
    assert sum(percentages.values()) == pytest.approx(100)
    assert percentages["grain boundary"] == pytest.approx(100 * np.mean(reference.pixel_class == 2), abs=0.1)
    for words in (
        f"grain boundary {percentages['grain boundary']}%",
        f"below {reference.thresholds.boundary:.4g}?",
        "Against vendor.ctf",
        "highpass_px",
    ):
        assert words in text
