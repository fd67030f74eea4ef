"""For whom each request acts, and what the scopes of its permission let it ask."""

import http.client

import httpx
import pytest

from tests.backends.asking import KEY, choosing, events, grant, inside, outcome, tunnel, upgrade
from tests.support.policy import backend

ALICE, BOB = "user:alice", "user:bob"


def publish(served, *grants, **spec):
    served.publish(KEY, backend(served.upstream.url, **spec), *grants, permit=())


def minted(served):
    seen = served.upstream.last.headers
    return {name.lower(): value for name, value in seen.items() if name.lower().startswith("x-a")}


def test_a_backend_and_the_audit_log_learn_the_subject_and_the_actor(served):
    publish(served, grant(served, onBehalfOf="user:zoë"))
    assert served.client().get("/", headers={"X-Auth-Subject-ID": BOB}).status_code == 200
    record = served.records("proxy_http_routed")[0]
    actor, subject, permission = served.identity, "user:zo%C3%AB", record["permission_id"]
    assert (record["source_identity"], record["on_behalf_of"]) == (actor, "user:zoë")
    assert record["authority_mode"] == "on_behalf_of"
    assert minted(served) == {
        "x-auth-authority-mode": "on_behalf_of",
        "x-auth-tenant-id": "default",
        **dict.fromkeys(("x-auth-user-id", "x-aether-caller-subject"), subject),
        **dict.fromkeys(("x-auth-subject-id", "x-auth-root-subject-id"), subject),
        **dict.fromkeys(("x-auth-subject-type", "x-auth-root-subject-type"), "user"),
        "x-auth-principal-type": "user",
        **dict.fromkeys(("x-auth-actor-id", "x-aether-caller-topic"), actor),
        **dict.fromkeys(("x-auth-audience-id", "x-auth-root-actor-id"), actor),
        "x-auth-actor-type": "Agent",
        "x-auth-audience-type": "agent",
        **dict.fromkeys(("x-auth-grant-id", "x-auth-root-grant-id"), permission),
        **dict.fromkeys(("x-auth-workspace-access", "x-auth-max-access-level"), "0"),
    }


@pytest.mark.parametrize("way", [inside, lambda served: served.client()], ids=["tunnel", "proxy"])
def test_each_request_chooses_its_subject(served, way):
    mandates = grant(served, "a", onBehalfOf=ALICE), grant(served, "b", onBehalfOf=BOB)
    publish(served, *mandates)
    client = way(served)

    def user(**choices):
        result = outcome(client.get("/", headers=choosing(**choices)))
        return minted(served)["x-auth-user-id"] if result == 200 else result

    assert [user(on_behalf_of=each) for each in (ALICE, BOB, ALICE)] == [ALICE, BOB, ALICE]
    assert not [name for name in served.upstream.last.headers if "gatepass" in name.lower()]
    assert user(permission="default/b") == BOB
    assert user() == "subject_ambiguous"
    assert user(on_behalf_of="user:carol") == "no_such_mandate"
    assert user(on_behalf_of=ALICE, permission="default/b") == "no_such_mandate"
    publish(served, *mandates, grant(served))
    assert user() == served.identity


@pytest.mark.parametrize(
    ("bound", "asked", "wanted"),
    [
        ({"on_behalf_of": ALICE}, {}, ALICE),
        ({"on_behalf_of": ALICE}, {"on_behalf_of": BOB}, "bad_choice"),
        ({"on_behalf_of": ALICE}, {"permission": "default/b"}, "no_such_mandate"),
        ({"is_final": True}, {"on_behalf_of": BOB}, "bad_choice"),
        ({"is_final": True}, {"permission": "default/b"}, "bad_choice"),
    ],
)
def test_the_tunnels_choices_bind_its_requests(served, bound, asked, wanted):
    others = grant(served, "a", onBehalfOf=ALICE), grant(served, "b", onBehalfOf=BOB)
    publish(served, grant(served), *others)
    connection = http.client.HTTPConnection("localhost")
    connection.sock = tunnel(served, **bound)
    connection.request("GET", "/", headers=choosing(**asked))
    with connection.getresponse() as response:
        assert (response.getheader("gatepass-reason") or minted(served)["x-auth-user-id"]) == wanted


@pytest.mark.parametrize("mode", ["strict", "passthrough"])
def test_proxy_path_holds_in_any_header_mode_and_for_any_spelling(served, mode):
    patterns = ["api::GET /v1/*", "_default::POST /notes", "other::* /admin"]
    publish(served, grant(served, scopes={"proxyPath": patterns}), headerMode=mode)
    connection = http.client.HTTPConnection(served.forwarded(), timeout=20)

    def ask(method, target, override=None):
        headers = {"X_HTTP_Method_Override": override} if override else {}
        connection.request(method, target, headers=headers)
        with connection.getresponse() as response:
            response.read()
        return response.getheader("gatepass-reason", response.status)

    allowed = [("GET", "/v1/a?b=/c"), ("POST", "/notes"), ("POST", "/notes", "post")]
    denied = [("POST", "/v1/a"), ("GET", "/v1/a/b"), ("GET", "/v1/.."), ("GET", "/admin")]
    denied += [("GET", "/admin?/v1/a"), ("POST", "/notes", "DELETE")]
    assert [ask(*each) for each in allowed] == [200] * len(allowed)
    assert [ask(*each) for each in denied] == ["out_of_scope"] * len(denied)
    connection.close()
    assert len(served.upstream.seen) == len(allowed)
    said = served.client().get("/admin").json()
    assert (said["kind"], said["rule"], said["allowed"]) == ("ACL_DENIED", "proxyPath", patterns)


def test_a_request_goes_under_a_permission_of_its_own_subject_that_allows_it(served):
    publish(
        served,
        grant(served, "reads", onBehalfOf=ALICE, scopes={"proxyPath": ["*::GET /*"]}),
        grant(served, "writes", onBehalfOf=ALICE, scopes={"proxyPath": ["*::PUT /*"]}),
        grant(served, "bobs", onBehalfOf=BOB),
        grant(served),
    )
    client, headers = inside(served), choosing(on_behalf_of=ALICE)
    results = [outcome(client.request(m, "/a", headers=headers)) for m in ("GET", "PUT", "DELETE")]
    assert results == [200, 200, "out_of_scope"]
    routed = served.records("proxy_http_routed", 2)
    assert [each["permission_id"].split("/")[2] for each in routed] == ["reads", "writes"]
    assert served.records("proxy_http_failed")[0]["on_behalf_of"] == ALICE


def test_a_websocket_must_pass_both_scopes(served):
    scopes = {"proxyPath": ["*::GET /v1/*"], "tunnelTarget": ["api::ws chat", "api::tcp *"]}
    publish(served, grant(served, scopes=scopes), allowRemoteHints=["*"])
    assert upgrade(served, "/v1/socket", hint="chat") == 101
    assert upgrade(served, "/v2/socket", hint="chat") == "out_of_scope"
    assert upgrade(served, "/v1/socket", hint="other") == "out_of_scope"
    assert upgrade(served, "/v1/socket") == "out_of_scope"
    assert served.client().get("/v1/a").status_code == 200


@pytest.mark.parametrize(
    ("change", "reasons"),
    [
        (None, {"permission_ended"}),
        ({"onBehalfOf": BOB}, {"permission_ended"}),
        # The old lease may be withdrawn a moment before the new one is seen.
        (
            {"onBehalfOf": ALICE, "scopes": {"proxyPath": ["*::GET /other"]}},
            {"out_of_scope", "permission_ended"},
        ),
    ],
    ids=["deleted", "another subject", "narrowed"],
)
def test_a_stream_ends_with_its_own_permission_although_its_tunnel_stays(served, change, reasons):
    stays = grant(served, "b", onBehalfOf=BOB)
    publish(served, stays, grant(served, "a", onBehalfOf=ALICE))
    with events(inside(served), "/b/events", on_behalf_of=BOB) as bobs:
        with events(inside(served), "/a/events", on_behalf_of=ALICE) as alices:
            served.records("proxy_http_routed", 2)
            publish(served, stays, *([grant(served, "a", **change)] if change else []))
            with pytest.raises(httpx.TransportError):
                next(alices)
        (closed,) = served.records("proxy_http_stream_closed")
        assert (closed["path"], closed["close_reason"] in reasons) == ("/a/events", True)
        publish(served, grant(served, "b", onBehalfOf=BOB, notAfter="2100-01-01T00:00:00Z"))
        served.upstream.say("still here")
        assert next(bobs) == "data: still here"
