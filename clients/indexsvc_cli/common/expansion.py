"""Expanding arguments on Windows, whose shells leave that to the program and do not tell it which were quoted."""

import glob
import os
from pathlib import Path

from indexsvc.errors import IndexsvcError

_IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".npy")


def expand_arguments(arguments: list[str]) -> list[str]:
    """Expand ~, variables and wildcards, but leave a wildcard that picks the images of one scan for `open_scan`."""
    expanded = []
    for argument in arguments:
        text = os.path.expandvars(os.path.expanduser(argument))  # noqa: PTH111 (Most arguments are not paths.)
        matches = sorted(glob.glob(text, recursive=True))  # noqa: PTH207 (Path.glob takes no absolute pattern.)
        if not matches or _picks_images(Path(text), matches):
            expanded.append(text)
        else:
            expanded += matches
    return expanded


def _picks_images(wildcard: Path, matches: list[str]) -> bool:
    """Whether a wildcard picks single patterns from one folder. TIFF stacks and arrays of patterns are whole scans."""
    if not (any(mark in wildcard.name for mark in "*?") and wildcard.parent.is_dir()):
        return False
    images = [match for match in matches if match.lower().endswith(_IMAGE_SUFFIXES)]
    if 2 * len(images) <= len(matches):  # Scans may have a picture beside each of them.
        return False
    from indexsvc_client import open_scan  # It is slow to import, and most commands never come this far.

    try:
        with open_scan(images[0]) as scan:
            return len(scan) == 1
    except IndexsvcError:
        return False
