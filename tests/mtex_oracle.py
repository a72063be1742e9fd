"""What the `mtex` package makes of a map. It runs in a process of its own, to keep its folder off our path.

`.ci/run` installs it into `build/mtex`. One that is installed in the environment serves too.
"""

import importlib.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).resolve().parents[1] / "build/mtex"
_UNUSABLE = 3  # the exit status if mtex cannot be imported


def read_with_mtex(paths):
    """A description of each map, by its file's name. The test is skipped without mtex.

    A file with a name such as "correction90.ang" is imported with the Euler correction (90°, 180°, 0°).
    """
    from tests.skipping import skip_for_want_of

    if not FOLDER.is_dir() and importlib.util.find_spec("mtex") is None:
        skip_for_want_of("the mtex package, which .ci/run installs into build/mtex", is_present=False)
    search_path = os.pathsep.join(filter(None, [str(FOLDER), os.environ.get("PYTHONPATH")]))
    process = subprocess.run(
        [sys.executable, "-P", __file__, *map(str, paths)],
        env=os.environ | {"PYTHONPATH": search_path},
        capture_output=True,
        text=True,
    )
    if process.returncode == _UNUSABLE:
        skip_for_want_of(f"an mtex that can be imported ({process.stderr.strip()})", is_present=True)
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout)


def _describe(mtex, path):
    """Each point's phase and position. For the first phase: a, b and c in the map's frame, and misorientations."""
    options = {}
    if named := re.fullmatch(r"correction(\d+)", Path(path).stem):
        options["eulerCorrection"] = mtex.rotation.byEuler(int(named[1]) * mtex.degree, 180 * mtex.degree, 0)
    ebsd = mtex.loadEBSD(path, grid=False, **options)
    orientations = ebsd[ebsd.phaseId == 1].orientations
    axes = [(orientations * mtex.Miller(*uvw, orientations.CS, "uvw")).data for uvw in np.eye(3)]
    return {
        "names": [ebsd.CSList.frames[number].mineral if number else None for number in ebsd.phaseId.tolist()],
        "positions": ebsd.pos.data[:, :2].tolist(),
        "axes": np.stack(axes, axis=-1).tolist(),
        "misorientation_deg": np.degrees(mtex.angle(orientations[0], orientations)).tolist(),
    }


def _main(paths):
    try:
        import mtex
    except Exception as error:
        print(repr(error), file=sys.stderr)
        sys.exit(_UNUSABLE)
    json.dump({Path(path).name: _describe(mtex, path) for path in paths}, sys.stdout)


if __name__ == "__main__":
    _main(sys.argv[1:])
