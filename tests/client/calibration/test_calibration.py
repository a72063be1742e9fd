import json

import pytest

from indexsvc_client import FormatError, load_calibrated_detector
from indexsvc_client.calibration.outcome import FORMAT, FORMAT_VERSION


def test_a_calibration_of_a_newer_format_is_refused(tmp_path):
    (tmp_path / "c.json").write_text(json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION + 1}))
    with pytest.raises(FormatError, match="Upgrade indexsvc"):
        load_calibrated_detector(tmp_path / "c.json")
