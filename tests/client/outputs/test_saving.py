import base64

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import indexsvc_client as ix
from tests.helpers import run


def test_pictures_are_saved_beside_a_result(reference, tmp_path):
    paths = ix.save_pictures(reference, tmp_path / "r.h5")
    assert sorted(paths) == sorted(tmp_path.iterdir()) and tmp_path / "r_ipf.png" in paths
    assert all(np.asarray(Image.open(path)).std() > 10 for path in paths)


def test_no_saving_function_replaces_a_users_file(master, tmp_path):
    for name, kind in (("mine.json", "calibration"), ("comparison.json", "study"), ("mine.h5", "result")):
        (tmp_path / name).write_text("mine")
        with pytest.raises(ix.InputError, match="left as it is"):
            ix.check_output(tmp_path if kind == "study" else tmp_path / name, kind)
    with pytest.raises(ix.InputError, match="left as it is"):
        ix.save_master_picture(master, tmp_path / "mine.json")
    assert {path.read_text() for path in tmp_path.iterdir()} == {"mine"}


def backups(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.backup-*")}


@pytest.mark.parametrize("suffix", ["ang", "ctf", "csv"])
def test_an_export_keeps_another_programs_file_and_replaces_its_own(reference, tmp_path, caplog, suffix):
    theirs = b"grain_id,phase,phase_name,points,area_um2,phi1_deg,Phi_deg,phi2_deg,spread_deg,my_notes\r\n"
    (path := tmp_path / f"m.{suffix}").write_bytes(theirs)
    for _ in range(2):
        ix.export_result(reference, path)
    assert backups(tmp_path) == {f"m.backup-1.{suffix}": theirs} and f"m.backup-1.{suffix}" in caplog.text


def test_a_result_that_is_saved_over_a_journal_keeps_it(reference, searcher, tmp_path):
    with ix.Indexer(searcher, out=tmp_path / "r.h5") as indexer:
        list(indexer.run([(0, 0, np.ones((32, 32)))]))
    ix.save_result(reference, tmp_path / "r.h5.partial")
    assert len(ix.load_result(tmp_path / "r.h5.backup-1.partial")) == 1


@pytest.mark.long
def test_commands_keep_a_users_page_and_pictures_and_replace_their_own(fine, scan_file, tmp_path):
    np.save(tmp_path / "s.npy", np.load(scan_file)[:4, :4])
    Figure().savefig(tmp_path / "r_ipf.png", dpi=130)
    picture = (tmp_path / "r_ipf.png").read_bytes()
    (tmp_path / "r.html").write_text("mine")
    command = "index", tmp_path / "s.npy", "--dictionary", fine.path, "--out", tmp_path / "r.h5"
    said = run(*command).stderr
    assert "r.backup-1.html" in said and "r_ipf.backup-1.png" in said
    (tmp_path / "r.html").write_text("mine too")
    assert "r.backup-2.html" in run("report", tmp_path / "r.h5").stderr
    assert "backup" not in run(*command).stderr
    kept = {"r.backup-1.html": b"mine", "r.backup-2.html": b"mine too", "r_ipf.backup-1.png": picture}
    assert backups(tmp_path) == kept


@pytest.mark.long
def test_the_first_releases_unmarked_pictures_are_known_by_its_report(reference, tmp_path):
    for name, dpi in (("r_ipf.png", 10), ("r_grains.png", 11)):
        Figure().savefig(tmp_path / name, dpi=dpi)
    copy = base64.b64encode((tmp_path / "r_ipf.png").read_bytes()).decode()
    page = f'<title>s.npy · indexsvc report</title><img src="data:image/png;base64,{copy}">'
    (tmp_path / "r.html").write_text(page, encoding="utf-8")
    ix.save_report(reference, tmp_path / "r.html", pictures_beside=tmp_path / "r.h5")
    assert list(backups(tmp_path)) == ["r_grains.backup-1.png"]
