"""httpx and requests, through a real sidecar and gateway."""

import pickle

import pytest

from gatepass.client import RefusedError, headers, open_tunnel, raise_for_refusal
from tests.client.acting import PUBLIC, act_for
from tests.support.served import INTERNAL


def test_requests_arrive_by_target_and_by_url(served, way, library):
    served.publish_backend(hosts=[PUBLIC])
    for target, base in [
        ("sv::api", "http://ignored"),
        ("sv::api.default", "https://ignored:1"),
        (None, f"http://{INTERNAL}"),
        (None, f"https://{PUBLIC}"),
        (f"{PUBLIC}:443", "https://ignored"),
    ]:
        client = library(target, trust=served.trust, timeout=20)
        response = client.send("GET", f"{base}/v1/a%20b", params={"q": "1"}, headers={"X-A": "b"})
        raise_for_refusal(response)
        assert response.json()["data"] == [{"id": "hello"}]
        assert str(response.url) == f"{base}/v1/a%20b?q=1"
        seen = served.upstream.last
        assert (seen.target, seen.headers["X-A"]) == ("/v1/a%20b?q=1", "b")
        assert seen.headers["X-Auth-Actor-ID"] == served.identity

        assert client.upload(f"{base}/up", [b"a", bytes(300_000)]).status_code == 200
        assert served.upstream.last.body == b"a" + bytes(300_000)
        assert str(client.send("GET", f"{base}/moved").url) == f"{base}/elsewhere"

        events = client.chunks(f"{base}/events")
        for word in ("one", "two"):
            served.upstream.say(word)
            assert next(events) == f"data: {word}\n\n".encode()
        served.upstream.say(None)
        assert list(events) == []


def test_a_refusal_is_a_response_that_can_be_raised(served, way, library):
    served.publish_backend(allowPaths=["/v1/*"])
    for url, reason, words in [
        (f"http://{INTERNAL}/admin", "path_not_allowed", "allowPaths"),
        ("http://other.default.gatepass.internal/", "no_permission", "other.default"),
        ("https://other.example.com/", "no_permission", "other.example.com:443"),
    ]:
        response = library().send("GET", url)
        with pytest.raises(RefusedError) as raised:
            raise_for_refusal(response)
        refused = pickle.loads(pickle.dumps(raised.value))
        assert (response.status_code, refused.status, refused.reason) == (403, 403, reason)
        assert words in refused.message
        assert str(refused).endswith(f"(audit record {response.headers['gatepass-audit-id']})")
    assert served.upstream.seen == []


def test_tls_is_verified_and_tunnels_are_shared_only_by_equal_choices(served, library):
    site = served.website(tls=True)
    served.publish(permit=[site.address])
    trust = served.installation.roles.folder / f"{served.identity}.pem"
    trust.write_text(site.ca_pem)
    distrusting = library(sidecar=served.proxy, trust=served.trust)
    with pytest.raises(distrusting.network_error, match="CERTIFICATE_VERIFY_FAILED"):
        distrusting.send("GET", site.url)

    client = library(sidecar=served.proxy, trust=trust)
    for seconds in (20, 21, 20):
        assert (
            client.send("GET", site.url, headers=headers(idle_timeout=seconds)).status_code == 200
        )
    first, second, third = (each.peer for each in site.seen)
    assert first == third != second
    assert not any("gatepass" in name.lower() for each in site.seen for name in each.headers)


def test_a_response_cap_cuts_a_stream_with_an_error(served, library):
    served.publish_backend()
    client = library("sv::api", sidecar=served.proxy, max_bytes=20)
    events = client.chunks("http://api/events")
    served.upstream.say("small")
    assert next(events) == b"data: small\n\n"
    served.upstream.say("large" * 10)
    with pytest.raises(client.network_error):
        list(events)


def test_a_subject_is_chosen_for_a_client_or_for_a_request(served, library):
    act_for(served, "ann", "bob")
    client = library("sv::api", sidecar=served.proxy)
    client.send("GET", "http://api/", headers=headers(on_behalf_of="user:bob"))
    anns = library("sv::api", sidecar=served.proxy, on_behalf_of="user:ann")
    anns.send("GET", "http://api/")
    with pytest.raises(ValueError, match="On-Behalf-Of"):
        anns.send("GET", "http://api/", headers=headers(on_behalf_of="user:bob"))
    refused = client.send("GET", "http://api/", headers=headers(on_behalf_of="user:eve"))
    assert refused.headers["gatepass-reason"] == "no_such_mandate"
    assert [it.headers["X-Auth-User-ID"] for it in served.upstream.seen] == ["user:bob", "user:ann"]


def test_a_sandbox_acts_only_for_the_relays_subject(served, surfaces, socket_path):
    act_for(served, "ann", "bob")
    surfaces(profile="sandbox-tunnels", allowedTargets=["sv::api"], onBehalfOf="user:ann")
    for claim, status in [("X-A", b"200"), ("Gatepass-On-Behalf-Of", b"400")]:
        with open_tunnel("sv::api", sidecar=socket_path, on_behalf_of="user:bob") as sock:
            sock.sendall(
                f"GET / HTTP/1.1\r\nHost: {INTERNAL}\r\n{claim}: user:bob\r\n\r\n".encode()
            )
            assert sock.recv(4096).split()[1] == status
    assert [each.headers["X-Auth-User-ID"] for each in served.upstream.seen] == ["user:ann"]
