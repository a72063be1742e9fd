"""Telling whether a scan could not be opened because it is still being written."""

import re
import time
from pathlib import Path

from indexsvc.errors import FormatError

#: A file that changed less than this long ago may still be written to.
_RECENT_S = 120
#: What the readers say of a file that lacks its end.
_INCOMPLETE = re.compile("truncated|is empty|holds no (patterns|numbered)|none were written|do not make a map")
#: What HDF5 says of a file that a writer has open.
_LOCKED = re.compile("unable to lock file|already open for write", re.IGNORECASE)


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
