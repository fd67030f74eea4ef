"""What is kept for each tunnel and each permission, and for how long. No I/O."""

from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import pytest

from gatepass.choices import NO_CHOICES, Choices
from gatepass.connectors.offers import Offer
from gatepass.destinations import Destination
from gatepass.http.paths import read_path
from gatepass.permissions.bundle import GatewaySettings
from gatepass.permissions.mandates import Mandate
from gatepass.permissions.rows import PermissionRow, Subject
from gatepass.resources.backend import BackendSpec
from gatepass.times import utc_now
from gatepass_dataplane.backends import remote
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.backends.callers import Agent
from gatepass_dataplane.gateway.inspection import BackendTerms
from gatepass_dataplane.http.exchanges import Request
from gatepass_dataplane.http.pool import Pool
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.switchboard.instances import Instance

ROW = PermissionRow(
    permission_id="gatepass/default/grant/1",
    key_id="platform",
    subject=Subject("agent", b"key"),
    destination="api.example.com:80",
    not_before=utc_now(),
    not_after=utc_now() + timedelta(minutes=5),
    signature=b"first",
)


class Tunnel:
    identity, record, choices = "agent", "chain:1", NO_CHOICES
    destination = Destination("api.example.com", 80)

    def __init__(self, *rows):
        self.holds(*rows)
        self.agent = Agent(self)

    def holds(self, *rows):
        grants = tuple(SimpleNamespace(row=row) for row in rows)
        self.grants = lambda: grants

    @property
    def caller(self):
        (caller,) = self.agent.callers(NO_CHOICES)
        return caller


def test_a_renewal_continues_a_request_and_another_permission_does_not():
    tunnel = Tunnel(ROW, ROW)
    began = tunnel.caller
    assert tunnel.caller is began
    tunnel.holds(renewal := replace(ROW, signature=b"second"))
    assert [each.row for each in tunnel.agent.renewed(began)] == [renewal]
    for other in ({"permission_id": "gatepass/default/other/1"}, {"mandate": Mandate("user:bob")}):
        tunnel.holds(replace(ROW, **other))
        with pytest.raises(ProblemError, match="has ended"):
            tunnel.agent.renewed(began)


def test_a_derived_permission_tells_its_root():
    mandate = Mandate(lineage=("the-root", "the-parent"), root_actor="a holder")
    caller = Tunnel(replace(ROW, mandate=mandate)).caller
    wanted = {
        b"x-auth-authority-mode": b"direct",
        b"x-auth-user-id": b"agent",
        b"x-auth-grant-id": ROW.permission_id.encode(),
        b"x-auth-root-grant-id": b"the-root",
        b"x-auth-root-actor-id": b"a%20holder",
    }
    assert dict(caller.headers).items() >= wanted.items()
    assert b"x-auth-subject-id" not in dict(caller.headers)
    assert '"lineage":["the-root","the-parent"]' in caller.details


async def test_pools_are_bounded_and_go_with_their_instance(monkeypatch):
    monkeypatch.setattr(remote, "MAX_POOLS", 2)
    monkeypatch.setattr(Pool, "is_in_use", True)
    offer = Offer(name="site", kind="http", authority="localhost", allow_remote_hints=("*",))
    current = [Instance("default/site", "one", (offer,), is_local=True)]
    board = SimpleNamespace(pick=lambda *_: current[0], is_current=current.__contains__)
    spec = BackendSpec.model_validate({"connector": {"service": "site"}})
    terms = BackendTerms("key", "default/api", spec, "", (), (), {}, {}, GatewaySettings())
    upstreams, caller = remote.RemoteUpstreams(terms, spec.connector, board), Tunnel(ROW).caller

    def pool(hint, caller=caller):
        request = Request(b"GET", b"api", b"/", [], 0)
        ask = Ask(request, read_path(b"/"), (b"GET",), Choices(hint=hint))
        return upstreams.pool(upstreams.choose(ask), caller, ask)

    first = pool("a")
    assert pool("a", Tunnel(replace(ROW, signature=b"second")).caller) is not first
    assert pool("a") is first
    assert pool("b") is not first
    assert pool("a") is not first
    assert upstreams.check(0)
    current.clear()
    assert not upstreams.check(0)
