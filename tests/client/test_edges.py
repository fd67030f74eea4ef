"""Finding the sidecar, bad arguments, a sidecar that misbehaves, and what an import loads."""

import re
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import gatepass.client
from gatepass.client import RefusedError, UdpTunnel, derive, headers, open_tunnel
from gatepass.client._sidecar import find_sidecar
from gatepass.errors import InvalidValueError
from gatepass.keys import generate_key, private_key_pem
from tests.support.tunnel import read_until

TRANSPORTS = ["HTTPXTransport", "AsyncHTTPXTransport", "RequestsAdapter"]


@pytest.fixture
def answering(socket_path):
    """A sidecar that answers one request with these bytes, and hangs up."""
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(socket_path))
        listener.listen()

        def serve(answer):
            with listener.accept()[0] as sock:
                read_until(sock, b"\r\n\r\n")
                sock.sendall(answer)

        yield lambda answer: threading.Thread(target=serve, args=[answer], daemon=True).start()


def test_the_environment_names_the_sidecar_or_nothing_is_sent(monkeypatch):
    for name in ("GATEPASS_SIDECAR", "http_proxy", "HTTP_PROXY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(InvalidValueError, match="set GATEPASS_SIDECAR"):
        find_sidecar(None)
    monkeypatch.setenv("HTTP_PROXY", "localhost:1")
    assert str(find_sidecar(None)) == "localhost:1"
    monkeypatch.setenv("GATEPASS_SIDECAR", "unix:///a/b.sock")
    assert str(find_sidecar(None)) == "/a/b.sock"
    assert str(find_sidecar("http://127.0.0.1:2/")) == "127.0.0.1:2"


@pytest.mark.parametrize("text", ["", "a.sock", "socks5://a:1", "http://a:b", "http://u:pw@a:1"])
def test_a_bad_address_is_refused_without_being_quoted(text):
    with pytest.raises(InvalidValueError, match=r"^sidecar must be http://HOST:PORT, or [a-z ]+$"):
        find_sidecar(text)


def test_bad_choices_fail_before_anything_is_sent(socket_path):
    with pytest.raises(TypeError, match="subject"):
        headers(subject="ann")
    for target, choices in [
        ("a:1\r\nX: y", {}),
        ("a:1", {"hint": "a\r\nX: y"}),
        ("a:1", {"timeout": -1}),
        ("sv::a::b", {"instance": "c"}),
    ]:
        with pytest.raises(InvalidValueError):
            open_tunnel(target, sidecar=socket_path, **choices)


def test_a_mistaken_argument_is_named_and_never_sent(socket_path):
    with pytest.raises(ValueError, match="`timeout` must be a number of seconds"):
        headers(timeout="5s")
    with pytest.raises(ValueError, match="`on_behalf_of` must be"):
        headers(on_behalf_of="")
    with pytest.raises(TypeError, match="needs a target"):
        open_tunnel(None, sidecar=socket_path)
    with pytest.raises(ValueError, match="private key"):
        derive("a", private_key_pem(generate_key()), sidecar=socket_path)


@pytest.mark.parametrize("target", ["a.test", "a.test:443"])
def test_nothing_goes_in_clear_to_a_targets_https_port(library, socket_path, target):
    with pytest.raises(ValueError, match="without TLS"):
        library(target, sidecar=socket_path).send("GET", "http://any/")


def test_a_server_that_speaks_first_loses_nothing(answering, socket_path):
    answering(b"HTTP/1.1 200 OK\r\n\r\n220 hello\r\n")
    with open_tunnel("a:25", sidecar=socket_path) as sock:
        assert sock.recv(99) == b"220 hello\r\n"


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        (b"", ConnectionError),
        (b"SSH-2.0\r\n\r\n", ConnectionError),
        (b"HTTP/1.1 403 No\r\nContent-Length: 99\r\n\r\nshort", RefusedError),
        (b"HTTP/1.1 302 Found\r\nContent-Length: -1\r\n\r\n", RefusedError),
    ],
)
def test_only_success_gives_a_socket(answering, socket_path, answer, error):
    answering(answer)
    with pytest.raises(error):
        open_tunnel("a:1", sidecar=socket_path)


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_failures_are_the_librarys_own_and_are_not_retried(library, answering, socket_path, scheme):
    absent = library(sidecar=socket_path.with_name("absent"))
    with pytest.raises(absent.network_error):
        absent.send("GET", f"{scheme}://a.test/")
    client = library(sidecar=socket_path)
    answering(b"")
    with pytest.raises(client.network_error) as raised:
        client.send("GET", f"{scheme}://a.test/")
    assert not isinstance(raised.value, client.timeout_error)  # A retry would go unanswered.
    with pytest.raises(client.timeout_error):
        client.send("GET", f"{scheme}://a.test/", timeout=0.01)


def test_a_datagram_outlasts_a_timeout():
    near, far = socket.socketpair()
    with UdpTunnel(near) as tunnel, far:
        tunnel.settimeout(0.001)
        for byte in b"\x00\x02h":
            far.send(bytes([byte]))
            with pytest.raises(TimeoutError):
                tunnel.recv()
        far.send(b"i\x00\x01!")
        assert (tunnel.recv(), tunnel.recv()) == (b"hi", b"!")
        with pytest.raises(InvalidValueError):
            tunnel.send(bytes(65536))
        far.close()
        with pytest.raises(ConnectionError):
            tunnel.recv()


def test_importing_it_needs_only_the_standard_library():
    core = Path(gatepass.client.__file__).parents[2]
    script = (
        "import sys; from gatepass.client import *; print('asyncio' in sys.modules)\n"
        "from gatepass.client import HTTPXTransport"
    )
    result = subprocess.run(
        [sys.executable, "-S", "-c", script], cwd=core, capture_output=True, text=True
    )
    assert result.stdout == "False\n"
    assert result.stderr.endswith("HTTPXTransport needs httpx: install gatepass[client]\n")


def test_the_page_lists_exactly_the_public_names():
    page = (Path(__file__).parents[2] / "docs/client.md").read_text()
    table = page.partition("## Reference")[2].partition("\n\n|")[2].partition("\n\n")[0]
    listed = re.findall(r"^\| `(\w+)", table, re.MULTILINE)
    assert sorted(listed) == sorted([*gatepass.client.__all__, *TRANSPORTS])
