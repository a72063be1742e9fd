"""A real browser for the tests of pages."""

import os
from contextlib import contextmanager

from tests.skipping import find_program, skip_for_want_of

_QUIET = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
    "disable-sync no-proxy-server disable-dev-shm-usage"
)


@contextmanager
def browser(window="1300,900"):
    from selenium import webdriver

    binary = find_program("chromium", "chromium-browser", "google-chrome")
    driver = find_program("chromedriver")
    if not (binary and driver):
        skip_for_want_of("Chromium and chromedriver on the PATH", is_present=bool(binary or driver))
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in [
        *_QUIET.split(),
        f"window-size={window}",
        *(["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened
