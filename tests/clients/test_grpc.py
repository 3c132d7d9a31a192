"""A real gRPC client and server, with a load balancer's affinity cookie between them."""

import queue
import uuid
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from support import BINARY, certify, serving

HOST = "rpc.shop.test"


def pin(context):
    """Returns the request's cookie, and sets one if there is none."""
    cookie = dict(context.invocation_metadata()).get("cookie", "")
    context.send_initial_metadata(
        [] if cookie else [("set-cookie", f"backend={uuid.uuid4()}; Path=/")]
    )
    context.set_trailing_metadata([("x-cost", "7"), ("set-cookie", "late=1")])
    return cookie.encode()


def unary(request, context):
    if request == b"fail":
        context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")
    return pin(context) + request


def chat(requests, context):
    cookie = pin(context)
    for request in requests:
        yield cookie + request


@pytest.fixture(params=["tls", "h2c"])
def origin(request, tmp_path):
    certify(tmp_path, HOST)
    methods = {
        "Unary": grpc.unary_unary_rpc_method_handler(unary),
        "Chat": grpc.stream_stream_rpc_method_handler(chat),
    }
    server = grpc.server(
        ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("t", methods)]
    )
    if request.param == "tls":
        pair = [(tmp_path / name).read_bytes() for name in ["site.key", "site.pem"]]
        port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
    else:
        port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    yield "https" if request.param == "tls" else "http", f"{HOST}:{port}"
    server.stop(None)


@pytest.fixture(params=["proxy", "reverse"])
def channel(request, origin, tmp_path):
    scheme, authority = origin
    flags = "--resolve", "*=127.0.0.1", "--reverse", f"127.0.0.1:0={scheme}://{authority}"
    paths = "--state-dir", tmp_path / "state", "--upstream-ca", tmp_path / "ca.pem"
    with serving(BINARY, *flags, *paths) as server:
        options = [("grpc.http_proxy", f"http://{server.address()}")]
        if request.param == "reverse":
            direct = [("grpc.enable_http_proxy", 0)]
            channel = grpc.insecure_channel(server.address("reverse listener"), direct)
        elif scheme == "https":
            trust = grpc.ssl_channel_credentials((tmp_path / "state/ca.pem").read_bytes())
            channel = grpc.secure_channel(authority, trust, options)
        else:
            channel = grpc.insecure_channel(authority, options)
        with channel:
            yield channel


def test_an_affinity_cookie_holds_for_unary_and_streaming_calls(channel):
    call = channel.unary_unary("/t/Unary")
    answer, first = call.with_call(b"", timeout=20)
    assert answer == b""
    assert "set-cookie" not in dict(first.initial_metadata())
    assert dict(first.trailing_metadata()) == {"x-cost": "7"}
    cookie, large = call(b"", timeout=20), bytes(3 << 20)
    assert cookie.startswith(b"backend=")
    assert call(large, timeout=20) == cookie + large

    # Each message waits for the answer to the last, so nothing may be held back.
    outbox = queue.Queue()
    answers = channel.stream_stream("/t/Chat")(iter(outbox.get, None), timeout=20)
    for message in [b"1", b"2", b"3"]:
        outbox.put(message)
        assert next(answers) == cookie + message
    outbox.put(None)
    assert (list(answers), answers.code()) == ([], grpc.StatusCode.OK)
    assert dict(answers.trailing_metadata()) == {"x-cost": "7"}

    with pytest.raises(grpc.RpcError) as failure:
        call(b"fail", timeout=20)
    assert (failure.value.code(), failure.value.details()) == (
        grpc.StatusCode.NOT_FOUND,
        "no such thing",
    )
