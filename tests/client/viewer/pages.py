"""Asking a page, directly and through a browser."""

import base64
import http.client
import io
import json
from urllib.parse import urlencode, urlsplit

import numpy as np
from PIL import Image

from tests.helpers import wait_until


def fetch(page, path, host="localhost", headers=(), **query):
    """The status and the content of the page's answer."""
    connection = http.client.HTTPConnection("127.0.0.1", urlsplit(page.url).port)
    try:
        connection.request("GET", f"{path}?{urlencode(query)}", headers={"Host": host, **dict(headers)})
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def content(page, path, **query):
    status, answer = fetch(page, path, **query)
    assert status == 200, answer
    return answer


def state(page):
    return json.loads(content(page, "/state"))


def layer(page, name, **query):
    """A layer's header, and the RGBA cells (rows, columns, 4) that were sent."""
    answer = content(page, "/layer", layer=name, **query)
    start = 4 + int.from_bytes(answer[:4], "little")
    header = json.loads(answer[4:start])
    return header, np.frombuffer(answer[start:], np.uint8).reshape(-1, header["frame"]["cols"], 4)


def point(page, row, col, **thresholds):
    """What is shown of a point, with its patterns as arrays of grey levels, by the first word of their labels."""
    shown = json.loads(content(page, "/point", row=row, col=col, **thresholds))
    shown["patterns"] = {
        label.split()[0].rstrip(":"): np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.split(",")[1]))))[..., 0]
        for label, uri in shown["panels"]
    }
    return shown


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


class Screen:
    """The page in a browser, as a user sees and handles it."""

    def __init__(self, driver, url):
        self.driver = driver
        driver.get(url)

    def find(self, selector):
        return wait_until(lambda: self.driver.find_elements("css selector", selector))[0]

    def text(self, name):
        return self.find(f"#{name}").text

    def choose(self, name):
        self.find(f"button[data-layer={name}]").click()
        self.find(f"#map[data-layer={name}]")

    def with_view(self, expression, *arguments):
        """The value of a JavaScript expression of `view` and `given`, once the map has been drawn."""
        script = f"""const [done, ...given] = [arguments[arguments.length - 1], ...arguments];
            import("./page.js").then(({{ view }}) => requestAnimationFrame(() => done({expression})));"""
        return self.driver.execute_async_script(script, *arguments)

    def places(self, row, col):
        """Where points lie in the map's view, in pixels (points, 2)."""
        pairs = np.column_stack([row, col]).tolist()
        return np.array(self.with_view("given[0].map(([row, col]) => view.pixelOf({ row, col }))", pairs))

    def colours_at(self, places):
        """The RGBA (points, 4) that the canvas has at these pixels."""
        uri = self.with_view("document.getElementById('map').toDataURL()")
        x, y = np.asarray(places).astype(int).T
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.split(",")[1]))))[y, x]

    def colours(self, row, col):
        return self.colours_at(self.places(row, col))

    def drag(self, selector, start, end):
        """Press, move and release, at pixels from an element's top left."""
        from selenium.webdriver import ActionChains

        target = self.find(selector)
        middle = np.array([target.rect["width"], target.rect["height"]]) / 2
        start, end = (np.rint(np.subtract(place, middle)).astype(int).tolist() for place in (start, end))
        actions = ActionChains(self.driver, duration=0).move_to_element_with_offset(target, *start).click_and_hold()
        actions.move_to_element_with_offset(target, *end).release().perform()

    def click(self, row, col):
        (place,) = self.places([row], [col])
        self.drag("#map", place, place)
