"""The file of tokens, which a running server keeps reading."""

import logging
import re
from pathlib import Path

from indexsvc.errors import FormatError
from indexsvc.files import PathLike
from indexsvc.text import read_text

_log = logging.getLogger(__name__)

VALID_TOKEN = re.compile(r"[!-~]{16,512}")  # Printable ASCII characters, without spaces.
_MAX_FILE_BYTES = 1 << 20


def read_tokens(path: PathLike) -> dict[str, str]:
    """Read a text file that has a line `NAME TOKEN` for each user.

    Blank lines and lines that start with # are skipped.

    Returns:
        A mapping from each token to its user's name, as `Security` takes it.

    Raises:
        FormatError: The file cannot be read, has a malformed line, repeats a token, or holds no tokens.
    """
    tokens, problems = _read_leniently(path)
    if problems:
        raise FormatError(problems[0])
    return tokens


def _read_leniently(path: PathLike) -> tuple[dict[str, str], list[str]]:
    """The tokens on a file's valid lines, and what is wrong with the file."""
    try:
        lines = read_text(path, _MAX_FILE_BYTES).split("\n")
    except (FormatError, OSError) as error:
        return {}, [str(error)]
    tokens: dict[str, str] = {}
    problems = []
    for number, line in enumerate(lines, 1):
        words = line.split()
        if not words or words[0].startswith("#"):
            continue
        if len(words) != 2 or not VALID_TOKEN.fullmatch(words[1]):
            problems.append(f"Line {number} of {path} must be NAME TOKEN, with a token of 16 or more ASCII characters.")
        elif words[1] in tokens:
            problems.append(f"Line {number} of {path} repeats an earlier token. Give each user their own.")
        else:
            name, token = words
            tokens[token] = name
    if not tokens:
        problems.append(f"{path} holds no tokens. Write one line of NAME TOKEN for each user.")
    return tokens, problems


class TokenFile:
    """The tokens that a file grants at present. It must be faultless at first; later, only its valid lines count.

    Attributes:
        tokens: The name of the user who holds each token.

    Raises:
        FormatError: As for `read_tokens`.
    """

    def __init__(self, path: PathLike) -> None:
        self.tokens = read_tokens(path)
        self._path = Path(path).absolute()
        self._is_pipe = not self._path.is_file()
        self._last_reading = self.tokens
        self._last_problems: list[str] = []

    def refresh(self) -> None:
        """Read the file again, unless it was a pipe.

        A token is revoked when two readings in a row lack it, because an editor may empty a file while saving it.
        """
        if self._is_pipe:
            return
        reading, problems = _read_leniently(self._path)
        if problems and problems != self._last_problems:
            _log.warning("%s Only the tokens that can be read are accepted.", problems[0])
        tokens = self._last_reading | reading
        for token in self.tokens.keys() - tokens.keys():
            _log.warning("Revoked a token of %s", self.tokens[token])
        for token in tokens.keys() - self.tokens.keys():
            _log.info("Added a token of %s", tokens[token])
        self.tokens = tokens
        self._last_reading = reading
        self._last_problems = problems
