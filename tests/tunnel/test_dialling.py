"""Getting out of a locked-down network, through proxies that others wrote."""

import asyncio
import base64
import random
import socket
import ssl
import sys

import pytest

from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.pki.certificates import Role
from gatepass.tunnel import proxies
from gatepass.tunnel.dialling import CONNECT_SECONDS, FALLBACK_SECONDS, Dialer
from gatepass.tunnel.errors import DialError, GatewayUnreachableError
from gatepass.tunnel.proxies import Proxy, parse_proxy
from tests.support.proxies import nginx, tinyproxy
from tests.support.roles import run
from tests.support.tunnel import LOOPBACK, Pki, echo, echoed, free_port, read_to_end, says
from tests.support.waiting import eventually

BULK = random.Random(7).randbytes(4 << 20)
LOGIN = ("egress", "sesame")


async def carries_both(rig, address, dialer):
    """The transport by which a link and a tunnel both work."""
    destination = await rig.upstream(echo)
    link, served = await rig.link(address, dialer)
    assert await echoed(await link.open(destination), BULK)
    assert await echoed(await rig.client(address, dialer=dialer).open(destination), BULK)
    assert link.transport_name == served.transport_name
    return link.transport_name


@pytest.mark.parametrize("login", [None, LOGIN], ids=["open", "password"])
@pytest.mark.parametrize("transport", ["h2", "websocket"])
async def test_either_transport_goes_through_a_connect_proxy(rig, transport, login):
    _, address = await rig.gateway()
    async with tinyproxy(address.port, login=login) as proxy:
        dialer = Dialer(transports=[transport], proxy=proxy.url)
        assert await carries_both(rig, address, dialer) == transport
        await eventually(lambda: proxy.log.count(f"CONNECT {address} ") == 2)


async def test_a_proxys_refusal_is_explained_and_never_gone_round(rig):
    _, address = await rig.gateway()
    _, forbidden = await rig.gateway()
    absent = Destination(LOOPBACK, free_port())
    async with tinyproxy(address.port, absent.port, login=LOGIN) as proxy:
        for url, gateway, why, is_final in [
            (f"http://{proxy.address}", address, r"wants a user and password \(407\)", True),
            (f"http://egress:barley@{proxy.address}", address, "refused the user and", True),
            (proxy.url, forbidden, r"refused to connect \(403\)", True),
            (proxy.url, absent, r"could not connect \(5", False),
            (f"http://egress:sesame@{absent}", address, "proxy at .* cannot be reached", False),
        ]:
            with pytest.raises(DialError, match=why) as failed:
                await rig.link(gateway, Dialer(proxy=url))
            assert failed.value.is_final == is_final
            assert not any(secret in str(failed.value) for secret in ("sesame", "barley"))
    assert rig.links == []


@pytest.mark.parametrize(
    ("reply", "why"),
    [
        (b"", "hung up without an answer"),
        (b"SSH-2.0-OpenSSH\r\n\r\n", "did not answer in HTTP/1"),
        (b"HTTP/1.1 200 OK\r\n" + b"X: y\r\n" * 4000, "did not answer in HTTP/1"),
        (b"HTTP/1.1 302 Found\r\nLocation: /login\r\n\r\n", r"refused to connect \(302\)"),
    ],
    ids=["nothing", "other protocol", "endless", "redirect"],
)
async def test_the_proxy_is_given_the_name_and_must_answer_sensibly(rig, reply, why):
    proxy = says(reply)
    dialer = Dialer(proxy=f"http://a%40b:p%3A%0D%0A@{await rig.upstream(proxy)}")
    with pytest.raises(GatewayUnreachableError, match=why):
        await rig.link(Destination("localhost", port := free_port()), dialer)
    (head,) = proxy.heard
    assert head.split(b"\r\n")[:3] == [
        b"CONNECT localhost:%d HTTP/1.1" % port,
        b"Host: localhost:%d" % port,
        b"Proxy-Authorization: Basic " + base64.b64encode(b"a@b:p:\r\n"),
    ]


async def test_silence_is_given_up_on(rig):
    silent = await rig.upstream(read_to_end)
    for dialer in (Dialer(), Dialer(proxy=f"http://{silent}")):
        with pytest.raises(GatewayUnreachableError, match="timed out"):
            await rig.link(silent, dialer, timeout=0.05)


@pytest.mark.parametrize(
    "url",
    [
        "u:sesame@proxy.test:3128",
        "https://u:sesame@proxy.test:3128",
        "socks5://u:sesame@proxy.test:1080",
        "http://u:sesame@proxy.test",
        "http://u:sesame@proxy.test:0",
        "http://u:sesame@:3128",
        "http://u:sesame/x@proxy.test:3128",
        "http://u:1#sesame@proxy.test:3128",
        "http://u:[sesame@proxy.test:3128",
        "http://u:sesame@proxy.test:3128/path",
        "",
    ],
)
def test_a_bad_proxy_url_is_refused_without_being_quoted(url):
    with pytest.raises(InvalidValueError, match="HOST:PORT") as refused:
        Dialer(proxy=url)
    assert "sesame" not in str(refused.value)


def test_a_proxy_url_is_read_and_keeps_its_password_to_itself():
    proxy = parse_proxy("http://u:sesame@[::1]:3128/")
    assert proxy == Proxy(Destination("::1", 3128), b"u:sesame")
    assert "sesame" not in repr(proxy)


@pytest.mark.parametrize("transports", [[], ["quic"], "h2"])
def test_transports_must_be_known(transports):
    with pytest.raises(InvalidValueError, match="h2, websocket"):
        Dialer(transports=transports)


async def test_a_proxy_that_terminates_tls_forces_the_fallback(rig):
    _, address = await rig.gateway()
    assert await carries_both(rig, address, Dialer()) == "h2"
    async with nginx(address) as edge, tinyproxy(edge.address.port, login=LOGIN) as proxy:
        with pytest.raises(GatewayUnreachableError):
            await rig.link(edge.address, Dialer(transports=["h2"]))
        assert await carries_both(rig, edge.address, Dialer()) == "websocket"
        assert await carries_both(rig, edge.address, Dialer(proxy=proxy.url)) == "websocket"
        link, served = await rig.link(edge.address)
    await eventually(lambda: link.closed.done() and served.closed.done())


async def test_each_layer_of_tls_is_verified_by_its_own_ca_and_name(rig):
    _, address = await rig.gateway(pem=rig.pki.issue(Role.GATEWAY, ["gateway.test"]))
    async with nginx(address) as edge:
        good = {"outer_ca_pem": edge.ca_pem, "server_name": "gateway.test"}
        for flaw in ({"outer_ca_pem": Pki().ca_pem}, {"server_name": None}):
            with pytest.raises(GatewayUnreachableError, match="not trusted"):
                await rig.link(edge.address, Dialer(transports=["websocket"], **good | flaw))
        assert rig.links == []
        assert await carries_both(rig, edge.address, Dialer(**good)) == "websocket"


async def test_a_gateway_missing_behind_the_proxy_is_worth_trying_again(rig):
    async with nginx(Destination(LOOPBACK, free_port())) as edge:
        with pytest.raises(DialError, match=r"h2: .*; websocket: .* answered with 502") as failed:
            await rig.link(edge.address)
    assert not failed.value.is_final


async def test_the_fallback_is_remembered_for_a_while_and_for_one_gateway(rig):
    now = [0.0]
    dialer = Dialer(clock=lambda: now[0])
    _, address = await rig.gateway()
    async with nginx(address) as edge:
        assert (await rig.link(edge.address, dialer))[0].transport_name == "websocket"
    _, same_place = await rig.gateway(port=edge.address.port)
    assert (await rig.link(same_place, dialer))[0].transport_name == "websocket"
    assert (await rig.link(address, dialer))[0].transport_name == "h2"
    now[0] += FALLBACK_SECONDS
    assert (await rig.link(same_place, dialer))[0].transport_name == "h2"


async def test_a_web_server_that_is_no_gateway_is_a_final_failure(rig, tmp_path):
    (pem := tmp_path / "site.pem").write_bytes(Pki().gateway_pem)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    site = says(b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n")

    def serve(sock):
        with context.wrap_socket(sock, server_side=True) as secure:
            site(secure)
            read_to_end(secure)

    with pytest.raises(DialError, match=r"h2: .*not trusted.*; websocket: .*404") as failed:
        await rig.link(await rig.upstream(serve))
    assert failed.value.is_final


async def test_an_address_that_drops_packets_leaves_time_for_the_names_next(monkeypatch):
    with (
        socket.create_server((LOOPBACK, 0), backlog=0) as silent,
        socket.create_connection(silent.getsockname()),  # Its queue is now full.
        socket.create_server((LOOPBACK, 0)) as alive,
    ):

        async def resolve(*_):
            return [(socket.AF_INET, each.getsockname()) for each in (silent, alive)]

        monkeypatch.setattr(proxies, "_resolve", resolve)
        async with asyncio.timeout(CONNECT_SECONDS):
            with await proxies.open_socket(Destination("gateway.test", 1), None) as sock:
                assert sock.getpeername() == alive.getsockname()


async def test_a_role_that_never_falls_back_does_not_load_websockets():
    code = "import sys, gatepass_dataplane.pod.service; sys.exit('websockets' in sys.modules)"
    assert (await run(sys.executable, "-c", code)).returncode == 0
