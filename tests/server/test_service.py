import re
import socket
import subprocess
import sys
from urllib.request import ProxyHandler, build_opener

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from grpc_tools import protoc
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from indexsvc.errors import InputError, UnavailableError, UnknownDictionaryError
from indexsvc.server import Limits, Server
from indexsvc.wire.messages import fill_array
from indexsvc.wire.v1 import index_pb2 as pb
from indexsvc_client import Hits, SearchOptions, connect, embed
from tests.helpers import assert_same_hits, noisy_patterns, refused, run
from tests.oracles import ROOT
from tools.generate_stubs import generate


@pytest.fixture
def client(server):
    with connect(server.address, "small") as connected:
        yield connected


@pytest.fixture(scope="module")
def channel(server):
    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as opened:
        yield opened


@pytest.mark.parametrize(
    "options",
    [{}, {"mode": "exact", "space": "raw"}, {"mode": "ivf", "nlist": 16, "nprobe": 3}, {"k": 7, "effort": 0.3}],
)
@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "i8", "f4", "f8", ">f4"])
def test_a_server_answers_like_the_embedded_engine(client, small, options, dtype):
    patterns = (10 * noisy_patterns(small, 9)).astype(dtype)
    found = client.search(patterns, **options)
    expected = embed(small).search(patterns, **options)
    assert_same_hits(found, expected)
    assert found.options == expected.options


def test_descriptions_and_the_orientation_table(server, client, small, fine):
    assert client.dictionaries() == ["fine", "small"]
    assert client.description.summary() == small.description.summary()
    np.testing.assert_array_equal(client.description.mask, small.description.mask)
    np.testing.assert_array_equal(client.using("fine").orientations, fine.orientations)


def test_the_client_splits_batches_of_any_size(small):
    patterns = noisy_patterns(small, 1500)
    local = embed(small)
    limits = Limits(message_bytes=100_000, neighbours=3000)
    with Server([small.path], "127.0.0.1:0", limits=limits) as server, connect(server.address) as client:
        assert_same_hits(client.search(patterns), local.search(patterns))
        assert_same_hits(client.search(patterns[:20], k=1000), local.search(patterns[:20], k=1000))
        assert client.search(patterns[0]).ids.shape == (1, 40)
        assert client.search(patterns[:0]).ids.shape == (0, 40)
        streamed = list(client.search_stream(np.split(patterns, [1, 1, 700])))
    assert [len(hits) for hits in streamed] == [1, 0, 699, 800]
    assert_same_hits(Hits.join(streamed), local.search(patterns))


def test_an_error_in_a_streams_source_surfaces_as_itself(client, small):
    def batches():
        yield noisy_patterns(small, 2)
        raise OSError("camera unplugged")

    stream = client.search_stream(batches(), SearchOptions(k=3))
    assert len(next(stream)) == 2
    with pytest.raises(OSError, match="camera unplugged"):
        next(stream)


def test_bad_requests_name_their_cause(server, client, small):
    with pytest.raises(InputError, match=r"20×26 patterns, but these have the shape 3×26×20"):
        client.search(np.ones((3, 26, 20)))
    with pytest.raises(InputError, match="`k` must be"):
        client.search(noisy_patterns(small, 1), k=0)
    for name in ("iron", str(small.path), "../small"):
        with pytest.raises(UnknownDictionaryError, match="It serves: fine, small"):
            connect(server.address, name)
    with connect(server.address) as undecided, pytest.raises(UnknownDictionaryError, match="Name a dictionary"):
        undecided.search(noisy_patterns(small, 1))
    with pytest.raises(InputError, match="HOST:PORT"):
        connect("localhost")


def test_no_server_and_a_taken_port(server, small):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(UnavailableError, match=r"No indexsvc server answers at 127\.0\.0\.1:\d+: .*refused"):
            connect(f"127.0.0.1:{reserved.getsockname()[1]}")
    assert "already in use" in refused("serve", small.path, "--listen", server.address)


def request(patterns, **options):
    message = pb.SearchRequest(dictionary={"name": "small"}, options=options)
    fill_array(message.patterns, patterns)
    return message


def status_of(channel, content):
    try:
        channel.unary_unary("/indexsvc.v1.Index/Search")(content, timeout=60)
    except grpc.RpcError as error:
        return error.code(), error.details()
    return grpc.StatusCode.OK, ""


def test_malformed_and_oversized_messages_are_refused(channel, client, small):
    one = np.ones((1, 20, 26), np.uint8)
    short = request(one)
    huge = request(one[:0])
    short.patterns.data = b"123"
    huge.patterns.shape[:] = [0, 2**32 - 1, 2**32 - 1, 2**32 - 1]
    for message, cause in (
        (b"\xff" * 50, "not a valid"),
        (short, "takes 520 bytes, but has 3"),
        (huge, "takes 0 bytes"),
        (request(one, k=0), "`k` must be"),
        (request(one, mode=9), "Unknown search mode"),
        (request(one.astype(float)), "not FLOAT64"),
        (request(one.repeat(4097, axis=0)), "4,096 patterns"),
        (request(one.repeat(300, axis=0), k=2000), "500,000 neighbours"),
    ):
        code, details = status_of(channel, message if isinstance(message, bytes) else message.SerializeToString())
        assert code is grpc.StatusCode.INVALID_ARGUMENT and cause in details
    assert status_of(channel, bytes(33 << 20))[0] is grpc.StatusCode.RESOURCE_EXHAUSTED
    assert (client.search(noisy_patterns(small, 2)).ids >= 0).all()


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.lists(st.tuples(st.integers(-24, 24), st.integers(0, 255)), min_size=1, max_size=3))
def test_mutated_messages_never_fail_the_server(channel, changes):
    content = bytearray(request(np.arange(520, dtype=np.uint8).reshape(1, 20, 26), k=3, mode=1).SerializeToString())
    for at, value in changes:
        content[at] = value
    assert status_of(channel, bytes(content))[0].name in ("OK", "INVALID_ARGUMENT", "NOT_FOUND", "FAILED_PRECONDITION")


def test_health_and_reflection(channel):
    for service in ("", "indexsvc.v1.Index"):
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
        assert answer.status == health_pb2.HealthCheckResponse.SERVING
    database = ProtoReflectionDescriptorDatabase(channel)
    assert "indexsvc.v1.Index" in database.get_services()
    assert "SearchStream" in [m.name for m in database.FindFileContainingSymbol("indexsvc.v1.Index").service[0].method]


def test_metrics_and_status_count_the_work(server, client, small):
    def searched():
        text = build_opener(ProxyHandler({})).open(f"http://{server.metrics_address}/metrics").read().decode()
        samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
        return sum(s.value for s in samples if s.name == "indexsvc_patterns_total" and s.labels["priority"] == "live")

    before = searched()
    total = client.status()["patterns"]
    client.search(noisy_patterns(small, 12), live=True)
    assert (searched() - before, client.status()["patterns"] - total) == (12, 12)
    report = run("status", "--server", server.address).stdout
    assert "small: 2,691 entries" in report and re.search(r"Live client .*: 12 patterns", report)


def test_the_committed_stubs_match_the_proto(tmp_path):
    generate(tmp_path)
    for path in (tmp_path / "indexsvc/wire/v1").iterdir():
        assert path.read_text() == (ROOT / "indexsvc/wire/v1" / path.name).read_text()


def test_the_documented_client_works_from_the_proto_alone(small, tmp_path):
    folder = ROOT / "proto/indexsvc/v1"
    assert not protoc.main(
        ["protoc", f"-I{folder}", f"--python_out={tmp_path}", f"--grpc_python_out={tmp_path}", "index.proto"]
    )
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/protocol.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    patterns = noisy_patterns(small, 3)
    np.save(tmp_path / "patterns.npy", patterns)
    with Server([small.path], "127.0.0.1:0") as server:
        script = "import sys; sys.modules['indexsvc'] = None\n" + example.replace("127.0.0.1:50051", server.address)
        script += "\nnp.savez('out', ids=ids, best=best)"
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = embed(small).search(patterns, 10).ids
    np.testing.assert_array_equal(np.load(tmp_path / "out.npz")["ids"], expected)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npz")["best"], small.orientations[expected[:, 0]])
