"""Telling that a scan is still being written, or was never written to its end."""

import bisect
import re
import time
from pathlib import Path

from indexsvc.errors import FormatError
from indexsvc_client.io.scans.base import Scan

#: A file that changed less than this long ago may still be written to.
_RECENT_S = 120
#: What the readers say of a file that lacks its end.
_INCOMPLETE = re.compile("truncated|is empty|holds no (patterns|numbered)|none were written|do not make a map")
#: What HDF5 says of a file that a writer has open.
_LOCKED = re.compile("unable to lock file|already open for write", re.IGNORECASE)


def blank_end_warnings(scan: Scan) -> list[str]:
    """A warning if a scan ends in patterns that are all zeros, as a file does that was given its length in advance."""

    def is_zero(number: int) -> bool:
        try:
            return not scan._read(number, 1).any()
        except Exception:  # The run reports a pattern that cannot be read, when it comes to it.
            return False

    if scan.stored < 2 or not is_zero(scan.stored - 1):
        return []
    written = bisect.bisect_left(range(scan.stored), True, key=is_zero)
    if not written:  # A scan with no pattern at all gets a finding of its own.
        return []
    return [
        f"{scan} ends in zeros: its last {scan.stored - written:,} of {scan.stored:,} patterns are blank. Its "
        "acquisition or its copying did not finish. If it is still being written, use `follow=True`."
    ]


def seems_unfinished(path: Path, error: FormatError) -> bool:
    """Whether following the scan may get past an error, which does not yet say so."""
    if "`follow=True`" in str(error):
        return False
    if _LOCKED.search(str(error.__cause__)):
        return True
    try:
        age_s = time.time() - (path if path.exists() else path.parent).stat().st_mtime
    except OSError:
        return False
    return age_s < _RECENT_S and _INCOMPLETE.search(str(error)) is not None
