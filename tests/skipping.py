"""Skipping for want of something. In CI, a test that skips for a thing that is there fails instead.

Otherwise a renamed data file, or a browser that the tests no longer find, would leave CI green with less tested.
"""

import os
import shutil

import pytest


def skip_for_want_of(thing, is_present):
    """Skip the test; or in CI fail it, if `is_present` says that the thing should have been found."""
    if is_present and os.environ.get("CI"):
        pytest.fail(f"This test would skip in CI, but it needs {thing}, which should be here.", pytrace=False)
    pytest.skip(f"needs {thing}")


def find_program(*names):
    return next(filter(None, map(shutil.which, names)), None)
