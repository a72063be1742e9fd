"""Work that nobody watches: batches, oversized files, killed runs, and odd file systems."""

import os
import shutil
import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from indexsvc.compiled.cache import cache_folder
from indexsvc.files import replacing
from indexsvc_cli.main import cli
from indexsvc_client import load_result, save_result
from tests.helpers import process, refused, run
from tests.oracles import NICKEL_SCAN


def test_a_batch_goes_on_past_bad_scans_and_ends_with_a_table(tmp_path, scan_file, fine):
    patterns = np.load(scan_file)[:6, :8]
    for name, values in (
        ("a", patterns),
        ("cut", patterns),
        ("noise", np.random.default_rng(0).random(patterns.shape)),
    ):
        np.save(tmp_path / f"{name}.npy", values)
    np.save(tmp_path / "z.npy", patterns)
    np.save(tmp_path / "shape.npy", patterns[..., :20])
    os.truncate(tmp_path / "cut.npy", 5000)
    (tmp_path / "out").mkdir()
    np.save(tmp_path / "taken.npy", patterns)
    (tmp_path / "out/taken.h5").write_text("Someone's notes")
    names = ["cut", "a", "missing", "shape", "taken", "noise", "z"]
    command = ["index", *(f"{tmp_path}/{name}.npy" for name in names), "--dictionary", str(fine.path)]
    command += ["--out", str(tmp_path / "out"), "--no-pictures"]

    for flags in ([], ["--resume"]):
        outcome = CliRunner().invoke(cli, command + flags, catch_exceptions=False)
        assert outcome.exit_code == 1 and "4 of 7 scans failed" in outcome.stderr
        table = [line.split()[:2] for line in outcome.stdout.splitlines()[-7:]]
        good = load_result(tmp_path / "out/a.h5").verdict
        assert good != "unsound"
        verdicts = ["failed", good, "failed", "failed", "failed", "unsound", good]
        assert table == [[f"{tmp_path}/{name}.npy", word] for name, word in zip(names, verdicts, strict=True)]
        assert "truncated" in outcome.stdout.splitlines()[-7]
    assert outcome.stdout.count("Already finished") == 3
    assert (
        len(load_result(tmp_path / "out/z.h5")) == 48 and (tmp_path / "out/taken.h5").read_text() == "Someone's notes"
    )
    run("index", tmp_path / "a.npy", tmp_path / "noise.npy", *command[8:])  # A bad verdict is no failure.


def hollow(path, datasets, attributes=()):
    """An HDF5 file that declares large datasets, and holds one chunk of each."""
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes)
        for name, shape in datasets.items():
            dataset = file.create_dataset(name, shape, "f4", chunks=(1,) * (len(shape) - 1) + (min(shape[-1], 64),))
            dataset[(0,) * len(shape)] = 1


def scattered(path):
    path.mkdir()
    for name in ("x0y0", "x1y0", "x0y1", "x18000y18000"):
        Image.new("L", (32, 32), 7).save(path / f"{name}.png")


def hollow_result(path, reference):
    save_result(reference, path)
    with h5py.File(path, "r+") as file:
        for name, values in reference.arrays.items():
            del file[name]
            file.create_dataset(name, (150_000_000, *values.shape[1:]), values.dtype, chunks=True)


DATA = "1/EBSD/Data/"
OVERSIZED = {
    "patterns.h5": lambda path: hollow(path, {DATA + "Processed Patterns": (14_000, 14_000, 4, 4)}),
    "list.h5": lambda path: hollow(path, {DATA + "Pattern": (30_000_000, 2, 2), DATA + "X Position": (30_000_000,)}),
    "large.h5": lambda path: hollow(path, {DATA + "RawPatterns": (900, 900, 4000, 4000)}),
    "map.h5oina": lambda path: hollow(path, {DATA + "Euler": (196_000_000, 3), DATA + "Phase": (196_000_000,)}),
    "s.up1": lambda path: path.write_bytes(
        struct.pack("<4IBIIBdd", 3, 4, 4, 42, 0, 14_000, 14_000, 0, 1, 1) + bytes(64)
    ),
    "s.pat": lambda path: path.write_bytes(struct.pack("<5IhBh", 1, 14_000, 14_000, 2, 2, -1, 16, 0) + bytes(64)),
    "m.ctf": lambda path: path.write_text(
        "Channel Text File\nXCells 14000\nYCells 14000\nPhase X Y Euler1 Euler2 Euler3\n1 0 0 1 2 3\n"
    ),
    "folder": scattered,
}
MEASURE = """
import sys
from indexsvc_cli.main import cli
from click.testing import CliRunner
for command in sys.argv[1:]:
    outcome = CliRunner().invoke(cli, command.split("|"), catch_exceptions=False)
    print(outcome.exit_code, outcome.stderr.splitlines()[-1])
print(max(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line) >> 10)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_oversized_input_is_refused_before_it_takes_memory(tmp_path, reference, small):
    for name, write in OVERSIZED.items():
        write(tmp_path / name)
    hollow_result(tmp_path / "result.h5", reference)
    index = f"|--dictionary|{small.path}|--out|{tmp_path}/r.h5"
    commands = [f"info|{tmp_path / name}" for name in (*OVERSIZED, "result.h5")]
    commands += [f"index|{tmp_path / name}{index}" for name in OVERSIZED]
    *lines, peak_mb = subprocess.check_output([sys.executable, "-c", MEASURE, *commands], text=True).splitlines()
    assert [line for line in lines if not line.startswith("1 Error:") or "memory" in line] == []
    assert len(lines) == len(commands) and int(peak_mb) < 500


@pytest.mark.parametrize("name", ["patterns.h5", "s.up1", "s.pat"])
def test_a_live_map_that_cannot_fit_in_memory_is_refused(tmp_path, small, monkeypatch, name):
    monkeypatch.setattr("indexsvc_client.grid.limits._RUN_BYTES_PER_POINT", 1 << 20)  # on any computer
    OVERSIZED[name](tmp_path / name)
    flags = "--follow", "--dictionary", small.path, "--out", tmp_path / "r.h5"
    assert "196,000,000 points" in refused("index", tmp_path / name, *flags)


def test_what_a_killed_run_was_writing_is_cleaned_up(tmp_path, scan_file, fine):
    script = "import os, sys\nfrom indexsvc.files import replacing\n"
    script += "with replacing(sys.argv[1]) as scratch:\n scratch.write_text('half')\n os._exit(9)"
    subprocess.run([sys.executable, "-c", script, tmp_path / "r_ipf.png"])
    (tmp_path / ".r.h5.0123abcd.tmp").write_text("from an earlier release")
    (tmp_path / ".notes.0123abcd.tmp").write_text("someone else's")
    np.save(tmp_path / "s.npy", np.load(scan_file)[:2, :2])
    with replacing(tmp_path / "other.h5") as in_use:
        in_use.write_text("being written")
        assert len(list(tmp_path.glob(".*.tmp"))) >= 3
        run("index", tmp_path / "s.npy", "--dictionary", fine.path, "--out", tmp_path / "r.h5", "--no-pictures")
        assert set(tmp_path.glob(".*.tmp")) == {in_use, tmp_path / ".notes.0123abcd.tmp"}


@pytest.mark.parametrize("name", ["r" * 242 + ".h5", "é" * 125 + ".h5", "r" * 300 + ".h5", "r" * 300 + "/r.h5"])
def test_a_name_that_is_too_long_gets_a_message(tmp_path, scan_file, fine, reference, name):
    assert "name" in refused("index", scan_file, "--dictionary", fine.path, "--out", tmp_path / name)
    assert list(tmp_path.iterdir()) == []
    save_result(reference, tmp_path / "r.h5")
    assert "name too long" in refused("export", tmp_path / "r.h5", "--out", tmp_path / f"{'m' * 300}.ang")
    assert "name too long" in refused("info", tmp_path / ("m" * 300))


@pytest.mark.long
@pytest.mark.parametrize("error", ["ENOLCK", "ENOSYS", "EOPNOTSUPP"])
def test_a_file_system_with_no_locks_gets_a_warning(tmp_path, error):
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs Linux and a C compiler, to take flock away")
    (tmp_path / "no.c").write_text(
        f"#include <errno.h>\nint flock(int file, int how) {{ errno = {error}; return -1; }}\n"
    )
    subprocess.run(["cc", "-shared", "-fPIC", tmp_path / "no.c", "-o", tmp_path / "no.so"], check=True)
    shutil.copytree(cache_folder(), tmp_path / "cache", ignore=shutil.ignore_patterns("rings", "masters", "usage"))
    environment = os.environ | {"LD_PRELOAD": str(tmp_path / "no.so"), "INDEXSVC_CACHE": str(tmp_path / "cache")}
    small_master = "--side", 101, "--energies", 2, "--electrons", 20_000
    for command in (
        ("master", "Ni", *small_master, "--out", tmp_path / "ni.h5"),
        ("index", NICKEL_SCAN, "--phase", tmp_path / "ni.h5", "--out", tmp_path / "r.h5", "--no-pictures"),
        ("export", tmp_path / "r.h5", "--out", tmp_path / "orix.h5"),
    ):
        with process(*command, env=environment) as child:
            _, notes = child.communicate()
        assert child.returncode == 0 and "Traceback" not in notes, notes
        assert command[0] != "index" or f"The file system of {tmp_path} has no locks" in notes
