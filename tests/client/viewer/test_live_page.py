import logging
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace
from urllib.parse import urlsplit

import grpc
import h5py
import numpy as np
import pytest
from PIL import Image

from indexsvc.errors import InputError, UnavailableError
from indexsvc_client import Job, Progressed, Run, ScanOptions, embed, follow_scan
from indexsvc_client.connection.failed_calls import translate_error
from indexsvc_client.io.scans.growing import GrowingScan
from indexsvc_client.plot.colours import CLASS_COLOURS
from indexsvc_client.run.live import PASSING
from indexsvc_client.simulation import camera_background, expose
from indexsvc_client.viewer.live_page import LivePage
from tests.browser import browser
from tests.client.viewer.pages import Screen, fetch, layer, point, state
from tests.helpers import process, serving, wait_until


@pytest.mark.long
def test_the_map_grows_in_a_real_browser(server, scan_file, reference, tmp_path):
    path = tmp_path / "<img src=x onerror=alert(1)>.npy"
    content = scan_file.read_bytes()
    command = "index", path, "--follow", "--server", server.address, "--dictionary", "fine", "--out", tmp_path / "r.h5"
    with browser() as page, process(*command, "--no-pictures") as client, path.open("wb", buffering=0) as file:
        screen = Screen(page, re.search(r"http://127\.0\.0\.1:\d+/", client.stderr.readline())[0])
        text = screen.text

        def pixels(name):
            screen.choose(name)
            return screen.colours(reference.row, reference.col)

        wait_until(lambda: text("state") == "waiting")
        assert text("title") == path.name
        for rows in (5, 10):
            file.write(content[file.tell() : 128 + 1024 * 44 * rows])
            wait_until(lambda rows=rows: text("points") == f"{44 * rows} of 1,584")
        wait_until(lambda: np.count_nonzero(pixels("ipf")[:, 3]) == 440)
        wait_until(lambda: np.count_nonzero(pixels("classes")[:, 3]) == 396)
        assert text("backlog") == "0" and "provisional" in text("layer-title")
        screen.click(3, 7)
        wait_until(lambda: "Simulated: r = " in text("point"))
        assert page.get_log("browser") == []

        file.write(content[file.tell() :])
        wait_until(lambda: text("state") == "finished")
        assert client.wait(60) == 0
        np.testing.assert_array_equal(pixels("classes")[:, :3], CLASS_COLOURS[reference.pixel_class])

        # The command has ended, and the page is the result's viewer.
        screen.click(3, 8)
        wait_until(lambda: "Row 3, column 8" in text("point") and "KAM" in text("point"))
        screen.find("[data-tab=thresholds]").click()
        screen.drag("#boundary-histogram", (50, 40), (200, 40))
        wait_until(lambda: f"reclassify {tmp_path}/r.h5 --out" in text("keep-thresholds"))
        assert text("state") == "finished" and text("trouble") == ""
        port = urlsplit(page.current_url).port
        page.get("about:blank")
        wait_until(lambda: not is_served(port), 20)


def is_served(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.mark.long
@pytest.mark.parametrize("ending", ["finished", "killed"])
def test_the_next_scan_on_the_same_port_replaces_the_map(server, scan_file, reference, tmp_path, ending):
    with LivePage("", []) as probe:
        port = urlsplit(probe.url).port
    content = scan_file.read_bytes()
    flags = "--follow", "--server", server.address, "--dictionary", "fine", "--no-pictures", "--page-port", port
    for name, rows in (("first", 20), ("second", 3)):
        (tmp_path / f"{name}.npy").write_bytes(content[: 128 + 1024 * 44 * rows])
    with browser() as driver:
        with process("index", tmp_path / "first.npy", *flags, "--out", tmp_path / "1.h5") as first:
            screen = Screen(driver, re.search(r"http://127\.0\.0\.1:\d+/", first.stderr.readline())[0])
            wait_until(lambda: screen.text("points") == "880 of 1,584")
            screen.click(12, 3)
            first.terminate() if ending == "finished" else first.kill()
            _, notes = first.communicate()
        assert ("now shows the result" in notes) == (ending == "finished")
        wait_until(lambda: is_served(port) == (ending == "finished"))
        with process("index", tmp_path / "second.npy", *flags, "--out", tmp_path / "2.h5") as second:
            wait_until(lambda: driver.title == "second.npy")
            wait_until(lambda: screen.text("points") == "132 of 1,584")
            screen.choose("ipf")
            wait_until(lambda: np.count_nonzero(screen.colours(reference.row, reference.col)[:, 3]) == 132)
            assert "Row 12" not in screen.text("point")
            second.kill()


def test_the_backlog_is_counted_before_the_run_has_started(scan_file, small_rings, tmp_path):
    path = tmp_path / "s.npy"
    content = scan_file.read_bytes()
    path.write_bytes(content[: 128 + 1024 * 88])
    shown = []

    def on_event(event):
        page.on_event(event)
        if isinstance(event, Progressed) and event.source and not event.stage.startswith("Waiting"):
            path.write_bytes(content[: 128 + 1024 * 132])
            shown.append((event.stage, state(page)))
            raise InputError("Enough.")

    with LivePage("scan", []) as page, embed(small_rings) as rings, pytest.raises(InputError, match="Enough"):
        Run(Job(path, follow=True), rings, on_event=on_event).execute()
    ((stage, during),) = shown
    assert (during["state"], during["backlog"]) == (stage.lower(), 132)


@pytest.mark.parametrize("name", ["grows.npy", "zeros.npy", "grows.h5", "zeros.h5", "folder"])
def test_patterns_are_counted_while_the_run_is_held_up(tmp_path, name):
    path = tmp_path / name
    patterns = np.random.default_rng(0).integers(1, 255, (40, 16, 16), np.uint8)

    def acquire(count):
        stored = patterns[:count] if "grows" in name else patterns * (np.arange(40) < count)[:, None, None]
        if name == "folder":
            path.mkdir(exist_ok=True)
            for number in range(count):
                Image.fromarray(patterns[number]).save(path / f"p_{number}.png")
            return
        if name.endswith(".npy"):
            np.save(tmp_path / "new.npy", patterns if "grows" in name else stored)
            content = (tmp_path / "new.npy").read_bytes()[: 128 + stored.size]
        else:
            with h5py.File(tmp_path / "new.h5", "w") as file:
                file.create_dataset("1/EBSD/Data/Pattern", data=stored, chunks=(1, 16, 16), maxshape=(None, 16, 16))
            content = (tmp_path / "new.h5").read_bytes()
        path.touch()
        with path.open("r+b") as file:
            file.write(content)

    acquire(5)
    scan = GrowingScan(path, ScanOptions(), 60, threading.Event())
    with closing(scan.batches(lambda row, col: np.ones(len(row), bool))) as batches:
        next(batches)  # The run has the scan open, and gets no further.
        for count in (5, 17, 40):
            acquire(count)
            wait_until(lambda count=count: scan.written() == count, 10)


@pytest.mark.parametrize(("count", "is_complete"), [(12, True), (10, False)])
def test_a_folder_that_is_complete_when_the_run_is_stopped(scan_file, searcher, tmp_path, count, is_complete):
    for number, pattern in enumerate(np.load(scan_file)[:3, :4].reshape(12, 32, 32)[:count]):
        Image.fromarray(pattern).save(tmp_path / f"x{number % 4}y{number // 4}.png")
    stop = threading.Event()
    result = follow_scan(tmp_path, searcher, out=tmp_path / "r.h5", stop=stop, on_update=lambda _: stop.set())
    assert len(result) == count and ("incomplete" not in [found.code for found in result.findings]) == is_complete
    assert (tmp_path / "r.h5.partial").exists() != is_complete


def test_a_hexagonal_folder_with_short_odd_rows_is_complete(scan_file, searcher, tmp_path):
    for row, col in np.ndindex(4, 5):
        if col + row % 2 < 5:
            Image.fromarray(np.load(scan_file)[row, col]).save(
                tmp_path / f"x{200 * col + 100 * (row % 2)}y{173 * row}.png"
            )
    job = Job(tmp_path, follow=True, idle_s=0.3, options=ScanOptions(map_shape=(4, 5), hexagonal=True))
    result = Run(job, searcher).execute()
    assert len(result) == 18 and "incomplete" not in [found.code for found in result.findings]


def test_the_page_plugs_into_follow_scan(scan_file, searcher, tmp_path):
    path = tmp_path / "s.npy"
    path.write_bytes(scan_file.read_bytes()[: 128 + 1024 * 44 * 3])  # the header and three rows of the map
    with LivePage("scan", searcher.description.phases) as page:
        result = follow_scan(path, searcher, idle_s=0.3, on_start=page.start, on_update=page.show)
        header, growing = layer(page, "ipf_x")
        assert (header["frame"]["rows"], len(growing), len(layer(page, "classes")[1])) == (36, 3, 2)
        assert not layer(page, "ipf_x", since=header["version"])[1].size
        assert {"Measured", "Simulated"} <= set(point(page, 2, 5)["patterns"])
        assert fetch(page, "/point", row=3, col=0)[0] == 400 and b"whole map" in fetch(page, "/decisions")[1]
        page.finish(result)
        expected = {"state": "finished", "points": 132, "expected": 1584, "backlog": 0, "rate": 0}
        assert expected.items() <= state(page).items()
        np.testing.assert_allclose(layer(page, "ipf_x")[1].astype(int), growing, atol=1)
        classes = layer(page, "classes")[1]
    np.testing.assert_array_equal(classes[..., :3].reshape(-1, 3), CLASS_COLOURS[result.pixel_class])


@pytest.mark.long
def test_one_point_in_many_is_not_rounded_away(fine, monkeypatch):
    with LivePage("scan", fine.description.phases) as page, browser() as driver:
        screen = Screen(driver, page.url)
        monkeypatch.setattr(page, "_points", 12_288)
        for indexed, shown in {12_288: "100.0%", 12_287: ">99.9%", 3_072: "25.0%", 1: "<0.1%", 0: "0.0%"}.items():
            monkeypatch.setattr(page, "_indexed_points", indexed)
            wait_until(lambda shown=shown: screen.text("indexed") == shown)
        assert driver.get_log("browser") == []


def test_a_port_that_cannot_be_used_is_refused():
    with pytest.raises(InputError, match="65535"):
        LivePage("scan", [], port=70_000)
    with LivePage("first", []) as page, pytest.raises(UnavailableError, match="Cannot offer the live page"):
        LivePage("second", [], port=urlsplit(page.url).port)


def test_backlog_and_what_the_page_refuses(fine):
    with LivePage("scan", fine.description.phases) as page:
        page.start(SimpleNamespace(seen=25, grid=None))
        assert state(page)["backlog"] == 25
        for path, host, status in (
            ("/state", "localhost:1", 200),
            ("/state", "other.example", 403),
            ("/../page.py", "localhost", 404),
        ):
            assert fetch(page, path, host)[0] == status


@pytest.mark.long
def test_trouble_shows_in_a_real_browser(fine, scan_file, tmp_path):
    path = tmp_path / "s.npy"
    noise = np.random.default_rng(0).normal(size=(36, 44, 32, 32))
    np.save(path, expose(noise, camera_background((32, 32))))  # With no background, a run would wait for the beam.
    content = path.read_bytes()
    command = "index", path, "--follow", "--out", tmp_path / "r.h5", "--server"
    with (
        path.open("wb", buffering=0) as file,
        browser() as page,
        serving(fine.path) as first,
        process(*command, first.address) as client,
    ):

        def text(name):
            return page.find_element("id", name).text

        def acquire(points):
            file.write(content[file.tell() : 128 + 1024 * points])

        page.get(re.search(r"http://127\.0\.0\.1:\d+/", client.stderr.readline())[0])
        acquire(200)
        wait_until(lambda: "The matches are weak" in text("warnings") and text("points") == "200 of 1,584")
        assert text("verdict").startswith("So far unsound") and "`" not in text("verdict")
        assert "`" not in text("warnings") and text("trouble") == ""

        first.kill()
        first.wait()
        acquire(300)
        wait_until(lambda: text("state") == "server away")
        assert "Lost the server" in text("trouble") and "server away" in page.title
        wait_until(lambda: "The server has stopped" in text("trouble"))
        for points in (400, 900, 1500):
            acquire(points)
            wait_until(lambda points=points: text("backlog") == f"{points - 200:,}")
        page.save_screenshot(tmp_path / "away.png")
        with serving(fine.path, listen=first.address):
            wait_until(lambda: text("points") == "1,500 of 1,584")
            assert text("trouble") == ""
            client.kill()
            wait_until(lambda: text("state") == "not running")
        assert "has ended" in text("trouble") and "The matches are weak" in text("warnings")
        page.save_screenshot(tmp_path / "dead.png")


def test_a_stall_a_pause_and_a_failure_are_told_apart(monkeypatch):
    monkeypatch.setattr("indexsvc_client.viewer.live_page._QUIET_S", 0)
    monkeypatch.setattr("indexsvc_client.viewer.live_page._WATCHING_S", 0)
    source = SimpleNamespace(seen=0, grid=None)
    last = []
    with pytest.raises(InputError), LivePage("scan", []) as page:
        monkeypatch.setattr(page, "_await_browser", lambda: last.append(state(page)))
        page.start(source)
        assert (state(page)["state"], state(page)["trouble"]) == ("no new patterns", None)
        source.seen = 5
        assert state(page)["state"] == "stalled" and "Patterns are waiting" in state(page)["trouble"]
        raise InputError("The disk is full.")
    assert (last[0]["state"], last[0]["trouble"]) == ("failed", "The disk is full.")


def test_a_server_that_has_answered_gets_no_advice_on_tls():
    hung_up = SimpleNamespace(
        code=lambda: grpc.StatusCode.UNAVAILABLE,
        details=lambda: "failed to connect to all addresses; last error: Socket closed",
        trailing_metadata=tuple,
    )
    assert "TLS" in str(translate_error(hung_up, "lab:1", False, "Try no_proxy."))
    assert str(translate_error(hung_up, "lab:1", False, "Try no_proxy.", True)).endswith("the connection was lost.")


def test_why_a_run_could_not_start_is_not_shown_once_it_has():
    with LivePage("scan", []) as page:
        for cause in ("Too weak.", "Too few."):
            logging.getLogger("indexsvc_client.run.live").warning(cause, extra={PASSING: True})
        assert state(page)["warnings"] == ["Too few."]
        page.start(SimpleNamespace(seen=0, grid=None))
        assert state(page)["warnings"] == []


def test_every_logged_warning_shows_and_is_still_printed(monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger("indexsvc_client"), "propagate", False)  # as in a program with no handlers
    log = logging.getLogger("indexsvc_client.anywhere")
    with LivePage("scan", [], wording=str.upper) as page:
        log.info("A note.")
        for _ in range(2):
            log.warning("Off by %d°.", 3)
        assert state(page)["warnings"] == ["OFF BY 3°."]
    assert capsys.readouterr().err == "Off by 3°.\n" * 2
    assert logging.getLogger("indexsvc_client").handlers == []


@pytest.mark.long
def test_an_unreadable_pattern_shows_while_the_run_goes_on(scan_file, searcher, tmp_path, monkeypatch):
    monkeypatch.setattr("indexsvc_client.io.scans.unreadable._WRITING_S", 0.05)
    for number, pattern in enumerate(np.load(scan_file)[0, :8]):
        Image.fromarray(pattern).save(tmp_path / f"p_{number}.tif")
    (tmp_path / "p_3.tif").write_bytes(b"II*\0")
    stop = threading.Event()
    with LivePage("scan", searcher.description.phases) as page, ThreadPoolExecutor() as pool:
        running = pool.submit(follow_scan, tmp_path, searcher, idle_s=600, stop=stop)
        try:
            assert "p_3.tif" in wait_until(lambda: state(page)["warnings"])[0]
        finally:
            stop.set()
        assert len(running.result()) == 7
