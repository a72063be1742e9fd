"""A running server follows its file of tokens."""

import os

import pytest

from indexsvc.errors import AccessError
from indexsvc.server.tokens import TokenFile
from indexsvc_client import connect
from tests.helpers import noisy_patterns, serving, wait_until

ANNA = "a" * 16
BORIS = "b" * 16
CLARA = "c" * 16


@pytest.fixture
def path(tmp_path):
    (tmp_path / "tokens").write_text(f"anna {ANNA}\nboris {BORIS}\n")
    return tmp_path / "tokens"


def is_accepted(address, token):
    try:
        connect(address, token=token).close()
    except AccessError:
        return False
    return True


@pytest.mark.parametrize(
    ("text", "left"),
    [(f"anna {ANNA}\n#boris {BORIS}", {ANNA: "anna"}), (f"oops\nanna {ANNA}", {ANNA: "anna"}), ("", {}), (None, {})],
    ids=["commented out", "beside a malformed line", "emptied", "deleted"],
)
def test_a_token_that_the_file_no_longer_grants_is_revoked(path, text, left, caplog):
    file = TokenFile(path)
    if text is None:
        path.unlink()
    else:
        path.write_text(text)
    file.refresh()
    file.refresh()
    assert file.tokens == left
    assert "Revoked a token of boris" in caplog.text and BORIS not in caplog.text


def test_a_file_that_is_caught_while_it_is_saved_revokes_nobody(path):
    file = TokenFile(path)
    for text in ("", path.read_text()):
        path.write_text(text)
        file.refresh()
        assert file.tokens == {ANNA: "anna", BORIS: "boris"}


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd")
def test_a_pipe_is_read_once(monkeypatch):
    reader, writer = os.pipe()
    with monkeypatch.context() as patch:
        patch.setattr("indexsvc.server.tokens.read_text", lambda path, max_bytes: f"anna {ANNA}")
        file = TokenFile(f"/dev/fd/{reader}")
    os.close(writer)
    file.refresh()
    file.refresh()
    os.close(reader)
    assert file.tokens == {ANNA: "anna"}


@pytest.mark.long
def test_revocation_reaches_open_streams_and_an_empty_file_lets_nobody_in(small, path):
    patterns = noisy_patterns(small, 1)

    def batches():
        yield patterns
        wait_until(lambda: not is_accepted(server.address, BORIS))
        yield patterns

    with serving(small.path, "--tokens", path) as server, connect(server.address, token=BORIS) as boris:
        stream = boris.search_stream(batches())
        assert len(next(stream)) == len(boris.search(patterns)) == 1
        path.write_text(f"anna {ANNA}\nclara {CLARA}\n")
        with pytest.raises(AccessError, match="revoked"):
            next(stream)
        with pytest.raises(AccessError):
            boris.search(patterns)
        assert is_accepted(server.address, ANNA) and is_accepted(server.address, CLARA)

        path.write_text("")
        wait_until(lambda: not is_accepted(server.address, ANNA))
        assert not is_accepted(server.address, None)
