"""The page that shows a finished result."""

from collections.abc import Callable
from pathlib import Path
from typing import Self

from indexsvc.files import PathLike
from indexsvc_client.result.result import IndexResult
from indexsvc_client.run.loading import load_result
from indexsvc_client.viewer.page import Page
from indexsvc_client.viewer.result_maps import ResultMaps


class ResultPage:
    """A web page for looking into a result: its maps, and each point's pattern beside its simulation.

    The page is served from the moment it is made until it is closed, and only to this computer. Use it as a context
    manager, or in a notebook keep it and call `close`. It changes no file.

    Args:
        result: A result, or its file.
        scan: The file of its patterns. By default it is sought where it was when it was indexed, and then beside the
            result's file. Without it the maps still work, and the page says what is missing.
        port: The TCP port on 127.0.0.1. With 0 a free one is picked.
        wording: Rewrites each message before it is shown. By default they are shown as they are.

    Attributes:
        url: The address to open in a browser.

    Raises:
        FormatError: The result or `scan` cannot be read.
        InputError: `scan` holds other patterns, the map's rows times its columns exceed 64 million, or `port` is not
            from 0 to 65535.
        UnavailableError: The port is taken, or may not be used.

    Example:
        >>> from indexsvc_client import ResultPage
        >>> with ResultPage("result.h5") as page:
        ...     page.url.startswith("http://127.0.0.1:")
        True
    """

    def __init__(
        self,
        result: IndexResult | PathLike,
        scan: PathLike | None = None,
        port: int = 0,
        *,
        wording: Callable[[str], str] = str,
    ) -> None:
        path = None
        if not isinstance(result, IndexResult):
            path = Path(result)
            result = load_result(path)
        title = path.name if path else result.run_record.scan.name or "Indexed map"
        state = {"title": title, "verdict": result.verdict, "warnings": result.warnings}
        self._page = Page(ResultMaps(result, scan, path), lambda _: dict(state), port, "the viewer", wording)
        self.url = self._page.url

    @property
    def is_watched(self) -> bool:
        """Whether a browser has the page open. One that ends with no word counts for another 150 s."""
        return self._page.is_watched

    def close(self) -> None:
        """Stop serving the page, and free its port."""
        self._page.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
