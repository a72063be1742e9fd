import http.client
import re
from urllib.parse import urlsplit

import numpy as np

from indexsvc_client.live.page import LivePage
from indexsvc_client.pictures.colours import CLASS_COLOURS
from tests.browser import browser
from tests.helpers import process, wait_until

PIXELS = """
const image = document.getElementById(arguments[0]);
if (!image.complete || !image.naturalWidth) return [];
const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight).getContext("2d");
canvas.drawImage(image, 0, 0);
return Array.from(canvas.getImageData(0, 0, image.naturalWidth, image.naturalHeight).data);
"""


def test_the_map_grows_in_a_real_browser(server, scan_file, reference, tmp_path):
    path, content = tmp_path / "<img src=x onerror=alert(1)>.npy", scan_file.read_bytes()
    command = "index", path, "--follow", "--server", server.address, "--dictionary", "fine", "--out", tmp_path / "r.h5"
    with browser() as page, process(*command, "--no-pictures") as client, path.open("wb", buffering=0) as file:

        def text(name):
            return page.find_element("id", name).text

        def pixels(layer):
            return np.array(page.execute_script(PIXELS, layer)).reshape(-1, 4)

        page.get(re.search(r"http://127\.0\.0\.1:\d+/", client.stderr.readline())[0])
        wait_until(lambda: text("state") == "waiting")
        assert text("title") == path.name
        for rows in (5, 10):
            file.write(content[file.tell() : 128 + 1024 * 44 * rows])
            wait_until(lambda rows=rows: text("points") == f"{44 * rows} of 1,584")
        wait_until(lambda: np.count_nonzero(pixels("orientation")[:, 3]) == 440)
        wait_until(lambda: np.count_nonzero(pixels("classes")[:, 3]) == 396)
        assert text("backlog") == "0" and "provisional" in text("classes-caption")
        assert page.get_log("browser") == []

        file.write(content[file.tell() :])
        wait_until(lambda: text("state") == "finished")
        assert client.wait(60) == 0
        np.testing.assert_array_equal(pixels("classes")[:, :3], np.rint(255 * CLASS_COLOURS[reference.pixel_class]))


def test_backlog_and_what_the_page_refuses(fine):
    with LivePage("scan", fine.description.phases) as page:
        page.start(lambda: 25)
        assert page.state()["backlog"] == 25
        for path, host, status in (
            ("/state", "localhost:1", 200),
            ("/state", "other.example", 403),
            ("/../page.py", "localhost", 404),
        ):
            connection = http.client.HTTPConnection("127.0.0.1", urlsplit(page.url).port)
            connection.request("GET", path, headers={"Host": host})
            assert connection.getresponse().status == status
            connection.close()
