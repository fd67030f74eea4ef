"""What AccessPolicies say of each request: a person needs a permit, and a forbid binds all."""

import asyncio
import http.client
from datetime import timedelta
from types import SimpleNamespace

import httpx
import pytest

from gatepass.http.paths import read_path
from gatepass.permissions.mandates import PLAIN
from gatepass.times import utc_now
from gatepass_dataplane.backends.forwarding import Forwarder
from gatepass_dataplane.backends.oversight import Oversight
from tests.backends.asking import as_person, events, inside, outcome
from tests.support.databases import until
from tests.support.people import access_policy, people_gateway
from tests.support.waiting import eventually

CONNECT = 'permit(principal, action == Action::"httpConnect", resource);'
EVERYTHING = 'permit(principal, action in Action::"use", resource);'


def statement(effect, condition, principal="principal"):
    scope = f'{principal}, action == Action::"httpRequest", resource == Backend::"default/api"'
    return f"{effect}({scope}) when {{ {condition} }};"


def publish(served, *statements, **login):
    served.publish_backend(people_gateway(login=login), access_policy("\n".join(statements)))


def test_a_person_needs_a_permit_for_each_request(served):
    publish(
        served,
        CONNECT,
        statement("permit", 'context.method == "GET"', 'principal in Group::"readers"'),
        statement("permit", 'context.method == "DELETE" && context.approved'),
    )
    reader, other = as_person(served, "alice", ["readers"]), as_person(served, "bob", ["guests"])
    asked = [outcome(reader.request(method, "/a")) for method in ("GET", "PUT", "DELETE")]
    assert asked == [200, "not_permitted", "approval_required"]
    assert outcome(other.get("/a")) == "not_permitted"
    assert [each.method for each in served.upstream.seen] == ["GET"]
    denied = [each["source_identity"] for each in served.records("proxy_http_failed", 3)]
    assert denied == ["user:alice", "user:alice", "user:bob"]


def test_a_backend_learns_the_person_and_their_groups_from_the_gateway_alone(served):
    publish(served, EVERYTHING)
    forged = {"X-Auth-Groups": "admins", "X-Auth-User-ID": "user:root"}
    assert outcome(as_person(served, "zoë", ["dev", "a,admins"]).get("/", headers=forged)) == 200
    seen = served.upstream.last.headers
    assert set(seen["X-Auth-Groups"].split(",")) == {"dev", "a%2Cadmins"}
    assert seen.getall("X-Auth-User-ID") == seen.getall("X-Auth-Actor-ID") == ["user:zo%C3%AB"]
    assert seen["X-Auth-Principal-Type"] == seen["X-Auth-Actor-Type"] == "User"
    assert outcome(inside(served).get("/", headers=forged)) == 200
    seen = served.upstream.last.headers
    assert (seen["X-Auth-Principal-Type"], seen.get("X-Auth-Groups")) == ("Agent", None)


def test_a_forbid_binds_an_agent_however_the_request_is_spelled(served):
    condition = 'context.path like "/admin*" || context.method == "DELETE"'
    publish(served, '@id("hands-off")', statement("forbid", condition))
    connection = http.client.HTTPConnection(served.forwarded(), timeout=20)

    def ask(target, **headers):
        connection.request("POST", target, headers=headers)
        with connection.getresponse() as response:
            response.read()
        return response.getheader("gatepass-reason", response.status)

    spellings = "/admin", "/%61dmin", "//admin", "/a/../admin", "/%2561dmin", "/;x/admin"
    assert {ask(each) for each in spellings} == {"forbidden_by_policy"}
    assert ask("/a", X_HTTP_Method_Override="delete") == "forbidden_by_policy"
    assert ask("/a?/admin") == 200
    connection.close()
    assert len(served.upstream.seen) == 1
    said = inside(served).get("/admin").json()
    (record,) = [r for r in served.records("proxy_http_failed", 8) if r["id"] == said["audit_id"]]
    assert said["policies"] == record["policies"] == ["default/people#hands-off"]


def test_a_policy_that_fails_on_a_request_denies_it(served):
    overflows = 'context.path == "/big" && 9223372036854775807 + context.hour + 1 < 0'
    publish(served, statement("forbid", overflows))
    client = inside(served)
    assert [outcome(client.get(path)) for path in ("/small", "/big")] == [200, "policy_error"]


@pytest.mark.parametrize("client_of", [inside, as_person], ids=["agent", "person"])
def test_a_new_forbid_cuts_the_streams_that_it_matches(served, client_of):
    publish(served, EVERYTHING)
    with events(client_of(served), "/b/events") as spared:
        with events(client_of(served), "/a/events") as doomed:
            served.records("proxy_http_routed", 2)
            publish(served, EVERYTHING, statement("forbid", 'context.path like "/a/*"'))
            with pytest.raises(httpx.TransportError):
                next(doomed)
        closed = served.records("proxy_http_stream_closed")
        assert ("/a/events", "forbidden_by_policy") in [
            (each["path"], each["close_reason"]) for each in closed
        ]
        served.upstream.say("still here")
        assert next(spared) == "data: still here"


def test_a_persons_stream_outlives_the_grant_that_it_began_under(served):
    publish(served, EVERYTHING, grantTtl="3s")
    with events(as_person(served, "carol")) as stream:
        until(lambda: len(served.records("grant.issued")) > 3, "three renewals")
        served.upstream.say("still here")
        assert next(stream) == "data: still here"


def test_a_request_is_told_when_a_policy_that_reads_the_time_must_be_asked_again(served):
    row, path = SimpleNamespace(mandate=PLAIN, subject=served.agent), read_path(b"/")
    ask = SimpleNamespace(methods=[b"GET"], path=path)

    def until_under(condition):
        publish(served, statement("forbid", condition))
        book = SimpleNamespace(bundle=served.installation.state.read_bundle())
        return Oversight(book, "Backend default/api").check(row, ask)

    assert until_under('context.method == "PUT"') is None
    before = utc_now()
    assert before < until_under("context.hour > 24") <= utc_now() + timedelta(minutes=1)


async def test_streams_are_judged_again_at_the_earliest_time_that_a_policy_named():
    forwarder, reviews = Forwarder(SimpleNamespace()), []

    class Stream:
        def review(self):
            reviews.append(utc_now())

    forwarder.streams.add(Stream())
    soon = utc_now() + timedelta(seconds=0.2)
    for moment in (soon + timedelta(hours=1), soon, soon + timedelta(hours=2)):
        forwarder.review_at(moment)
    await asyncio.sleep(0)
    assert reviews == []
    await eventually(lambda: reviews, "the review")
