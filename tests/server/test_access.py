import grpc
import pytest
import trustme
from grpc_health.v1 import health_pb2, health_pb2_grpc

from indexsvc.errors import AccessError, InputError, UnavailableError
from indexsvc.server import Security, Server
from indexsvc.server.tokens import read_tokens
from indexsvc.wire.transport import Address
from indexsvc_client import connect
from indexsvc_client.connection.link import check_token_route
from tests.helpers import noisy_patterns, refused, run

TOKEN = "correct-horse-battery"


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pem")
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    blobs = {"ca": authority.cert_pem, "cert": issued.cert_chain_pems[0], "key": issued.private_key_pem}
    for name, blob in (blobs | {"stranger": trustme.CA().cert_pem}).items():
        blob.write_to_path(folder / name)
    return folder


def test_tls_and_tokens(small, pem, tmp_path, monkeypatch):
    security = Security(certificate=pem / "cert", key=pem / "key", tokens={TOKEN: "sem-1"})
    assert TOKEN not in repr(security)
    with Server([small.path], "127.0.0.1:0", security=security) as server:
        with connect(server.address, token=TOKEN, tls=pem / "ca") as client:
            assert len(client.search(noisy_patterns(small, 2))) == 2
            assert [entry["name"] for entry in client.status()["clients"]] == ["sem-1"]
        for token in (None, TOKEN + "x"):
            with pytest.raises(AccessError, match="valid token"):
                connect(server.address, token=token, tls=pem / "ca")
        with pytest.raises(UnavailableError, match="not trusted"):
            connect(server.address, token=TOKEN, tls=pem / "stranger")
        with pytest.raises(UnavailableError, match="If it uses TLS"):
            connect(server.address, token=TOKEN)
        credentials = grpc.ssl_channel_credentials((pem / "ca").read_bytes())
        with grpc.secure_channel(server.address, credentials, [("grpc.enable_http_proxy", 0)]) as channel:
            assert health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status == 1

        (tmp_path / "token").write_text(TOKEN + "\r\n", encoding="utf-16")
        status = "status", "--server", server.address, "--tls-ca", pem / "ca"
        assert "Give yours with --token-file" in refused(*status)
        assert "sem-1" in run(*status, "--token-file", tmp_path / "token").stdout
        monkeypatch.setenv("INDEXSVC_TOKEN", TOKEN)
        assert "sem-1" in run(*status).stdout


def test_the_server_names_the_cause_and_our_client_adds_its_way_out(small):
    with Server([small.path], "127.0.0.1:0", security=Security(tokens={TOKEN: "sem-1"})) as server:
        with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
            with pytest.raises(grpc.RpcError) as refusal:
                channel.unary_unary("/indexsvc.v1.Index/GetStatus")(b"")
            assert refusal.value.details() == "The server needs a valid token."
        with pytest.raises(AccessError, match=r"valid token\. Give yours with `token`, or .* INDEXSVC_TOKEN"):
            connect(server.address)


@pytest.mark.parametrize("text", ["0.0.0.0:1", "[::]:1", "lab.example:1", "127.0.0.1.example:1"])
def test_leaving_loopback_takes_protection_or_explicit_consent(text):
    """Only the guards are called. Nothing is bound or dialled."""
    address = Address.parse(text)
    tls = {"certificate": "c", "key": "k"}
    for security in (Security(), Security(**tls), Security(tokens={TOKEN: "a"})):
        with pytest.raises(InputError, match="`insecure=True`"):
            security.check_listening(address)
        security.check_listening(Address.parse("[::1]:1"))
    Security(insecure=True).check_listening(address)
    Security(**tls, tokens={TOKEN: "a"}).check_listening(address)
    with pytest.raises(InputError, match="`insecure=True`"):
        Security(**tls, tokens={TOKEN: "a"}).check_metrics(address)
    with pytest.raises(InputError, match="unencrypted"):
        check_token_route(address, TOKEN, protected=False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_token_files_as_people_save_them(tmp_path, encoding):
    (tmp_path / "t").write_bytes(f"# lab\r\n\r\n  sém\t{TOKEN} \r\n".encode(encoding))
    assert read_tokens(tmp_path / "t") == {TOKEN: "sém"}


def test_unusable_credentials_name_their_cause(small, pem, tmp_path):
    serve = "serve", small.path, "--listen", "127.0.0.1:0"
    for text, cause in (("", "no tokens"), ("a short", "Line 1"), (f"a {TOKEN}\nb {TOKEN}", "Line 2")):
        (tmp_path / "t").write_text(text)
        assert cause in refused(*serve, "--tokens", tmp_path / "t")
    assert "--tls-key" in refused(*serve, "--tls-cert", pem / "cert")
    assert "not a PEM certificate and its" in refused(*serve, "--tls-cert", pem / "stranger", "--tls-key", pem / "key")


def test_replicas_with_tls_and_tokens(small, pem):
    security = Security(certificate=pem / "cert", key=pem / "key", tokens={TOKEN: "sem-1"})
    with (
        Server([small.path], "127.0.0.1:0", security=security) as first,
        Server([small.path], "127.0.0.1:0", security=security) as second,
    ):
        with connect([first.address, second.address], token=TOKEN, tls=pem / "ca") as client:
            assert (client.search(noisy_patterns(small, 1100)).ids >= 0).all()
        with pytest.raises(AccessError, match="valid token"):
            connect([first.address, second.address], tls=pem / "ca")
