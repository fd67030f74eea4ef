"""What a caller from outside can cost the gateway without being admitted."""

import socket

import h2.connection
import h2.settings
import httpx
import pytest

from gatepass_dataplane.backends import forwarding, listener
from tests.backends.test_gateway import OPEN, in_process, outcome  # noqa: F401
from tests.support.policy import aauth_policy, gateway, route
from tests.support.served import address_of
from tests.support.tunnel import read_to_end, read_until


def leave_half_a_head(sock):
    """The answer to the first request shows that the gateway has read the half."""
    sock.sendall(b"TRACE / HTTP/1.1\r\nHost: a\r\n\r\nGET / HTTP/1.1\r\n")
    read_until(sock, b"}\n")


def leave_a_refusal_unread(sock):
    client = h2.connection.H2Connection()
    client.initiate_connection()
    client.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: 0})
    head = {":method": "TRACE", ":scheme": "http", ":authority": "a", ":path": "/"}
    client.send_headers(1, list(head.items()), end_stream=True)
    sock.sendall(client.data_to_send())
    read_until(sock, b"method_not_allowed")


@pytest.mark.parametrize("squat", [leave_half_a_head, leave_a_refusal_unread])
def test_only_a_request_in_flight_keeps_its_place(served, in_process, monkeypatch, squat):  # noqa: F811
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", 1)
    served.publish_route(OPEN)
    url = in_process()
    with socket.create_connection(address_of(url), timeout=20) as squatter:
        squat(squatter)
        assert outcome(url) == 200
        read_to_end(squatter)


def test_refusals_from_outside_cannot_flood_the_audit_log(served, in_process, monkeypatch):  # noqa: F811
    monkeypatch.setattr(forwarding, "OUTSIDE_DENIALS_AT_ONCE", 3)
    monkeypatch.setattr(forwarding, "OUTSIDE_DENIALS_PER_SECOND", 0)
    served.publish_route(aauth_policy())
    with httpx.Client(base_url=in_process(), trust_env=False) as client:
        unsigned = [client.get(f"/{number}") for number in range(10)]
        another_cause = client.get("/..;/")
    assert {each.status_code for each in unsigned} == {401}
    assert ["gatepass-audit-id" in each.headers for each in unsigned] == [True] * 4 + [False] * 6
    records = served.records("proxy_http_failed", 5)
    assert [each.get("suppressed_count") for each in records] == [None, None, None, 0, 0]
    assert records[-1]["id"] == another_cause.json()["audit_id"]


def test_a_padded_or_recased_prefix_does_not_get_the_open_routes_policy(served):
    routes = [route(), route("admin", "/admin", "api")]
    served.publish_backend(
        gateway(http={"routes": routes}),
        aauth_policy("api", name="open", mode="Optional"),
        aauth_policy("admin"),
    )
    for path in ("/admin./x", "/admin%20/x", "/%20admin", "/adm%C4%B1n", "/adm%C4%B0n/x"):
        assert outcome(served.outside + path) == "bad_path", path
    assert not served.upstream.seen
    for path in ("/admin.txt", "/a./b%20", "/.well-known/x"):
        assert outcome(served.outside + path) == 200, path
