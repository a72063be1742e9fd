"""The one page that shows a map, finished or growing: its files, and the answers to its requests."""

import math
import os
import secrets
import shlex
import time
from collections.abc import Callable
from importlib import resources
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from indexsvc_client.analysis.profile import misorientation_profile
from indexsvc_client.plot.decisions import decisions, spelled_out
from indexsvc_client.viewer.images import pattern_uri
from indexsvc_client.viewer.loopback import Query, Reply
from indexsvc_client.viewer.maps import Maps
from indexsvc_client.viewer.result_maps import asked_thresholds

_CONTENT_TYPES = {".html": "text/html; charset=utf-8", ".css": "text/css", ".js": "text/javascript"}
#: A browser is taken to have the page open for this long after it has asked. A hidden tab asks once a minute.
_WATCHING_S = 150
_RELOADING_S = 4  # A tab that has said it is closing may only be reloading, and another may be open.
_LONGEST_STEM = 50  # characters of a result's name that go into a new one


class Page:
    """Serves the page until it is closed. It only reads.

    Args:
        maps: What it shows. The attribute of that name may be replaced.
        state: Gives the title, the `Verdict` and the warnings, and for a live run its figures. It is told the query.
        port: With 0 a free one is picked.
        subject: What the page is, for the message if the port cannot be used.
        wording: Rewrites each message before it is shown.
    """

    def __init__(
        self,
        maps: Maps,
        state: Callable[[Query], dict[str, Any]],
        port: int,
        subject: str,
        wording: Callable[[str], str],
    ) -> None:
        from indexsvc_client.viewer.server import LoopbackServer  # Starlette and uvicorn are slow to import.

        self.maps = maps
        self._state = state
        self._wording = wording
        self._token = secrets.token_hex(8)  # It tells a browser that another page has taken the port.
        self._watched_until_s = -math.inf
        folder = resources.files(__package__).joinpath("static")
        self._files = {f"/{file.name}": file for file in folder.iterdir()} | {"/": folder.joinpath("page.html")}
        self._routes: dict[str, Callable[[Query], Reply]] = {
            "/state": self._state_reply,
            "/layer": lambda query: self.maps.layer_reply(query),
            "/point": self._point_reply,
            "/decisions": self._decisions_reply,
            "/profile.csv": self._profile_reply,
            "/figure": self._figure_reply,
        }
        self._server = LoopbackServer(self._answer, port, subject, wording)
        self.url = self._server.url

    @property
    def is_watched(self) -> bool:
        """Whether a browser has the page open."""
        return time.monotonic() < self._watched_until_s

    def close(self) -> None:
        """Stop serving the page, and free its port."""
        self._server.close()

    def _answer(self, path: str, query: Query) -> Reply | None:
        if path in self._routes:
            return self._routes[path](query)
        file = self._files.get(path)
        content_type = file and _CONTENT_TYPES.get(PurePosixPath(file.name).suffix)
        return Reply(content_type, file.read_bytes()) if file and content_type else None

    def _state_reply(self, query: Query) -> Reply:
        state = self._state(query)  # A run that says it has finished has replaced the maps by then.
        state |= self.maps.described() | {"page": self._token}
        self._watched_until_s = time.monotonic() + (_RELOADING_S if "closing" in query else _WATCHING_S)
        for messages in ("warnings", "missing"):
            state[messages] = [self._wording(message) for message in state.get(messages, ())]
        if verdict := state.get("verdict"):
            state["verdict"] = {
                "word": str(verdict),
                "headline": verdict.headline,
                "reasons": [self._wording(reason) for reason in verdict.reasons],
                "next": self._wording(verdict.next_step),
            }
        return Reply.of_json(state)

    def _point_reply(self, query: Query) -> Reply:
        shown = self.maps.inspect(query)
        panels = [[panel.label, pattern_uri(panel.pattern, panel.limits)] for panel in shown.panels]
        notes = [self._wording(note) for note in shown.notes]
        return Reply.of_json({"title": shown.title, "rows": shown.rows, "panels": panels, "notes": notes})

    def _decisions_reply(self, query: Query) -> Reply:
        result = self.maps.result
        thresholds = asked_thresholds(result, query)
        histograms = [
            each._asdict() | {"edges": each.edges.tolist(), "counts": each.counts.tolist()}
            for each in decisions(result, thresholds, self.maps.classes(query))
        ]
        to_keep = vars(spelled_out(result, thresholds))
        return Reply.of_json(
            {"decisions": histograms, "to_keep": to_keep, "files": self.maps.path and _old_and_new(self.maps.path)}
        )

    def _profile_reply(self, query: Query) -> Reply:
        result = self.maps.result
        point, *numbers = misorientation_profile(result, query.position(), query.position("end_"))
        lines = [f"row,col,distance_{'um' if result.grid.step_um else 'steps'},to_first_deg,to_previous_deg,phase"]
        for values in zip(result.row[point], result.col[point], *numbers, result.phase[point], strict=True):
            lines.append(",".join(f"{value:.6g}" if np.isfinite(value) else "" for value in values))
        return Reply("text/csv", "\n".join([*lines, ""]).encode())

    def _figure_reply(self, query: Query) -> Reply:
        from indexsvc_client.viewer.figures import figure_reply  # matplotlib is slow to import.

        return figure_reply(self.maps, query)


def _old_and_new(path: Path) -> list[str]:
    """A result's file, and a free name for a reclassified one. Both are quoted for this computer's shell."""
    names = (f"{path.stem[:_LONGEST_STEM]}_reclassified{number if number > 1 else ''}.h5" for number in count(1))
    new = next(other for other in map(path.with_name, names) if not other.exists())
    return [f'"{each}"' if os.name == "nt" else shlex.quote(str(each)) for each in (path, new)]
