from gatepass_operator.plan.events import events_between
from tests.support.policy import gateway


def test_each_change_to_what_a_gateway_enforces_is_an_audit_event(world):
    def events(*documents):
        before = world.plan
        world.apply(*documents)
        return dict(events_between(before, world.plan))

    assert events(gateway(audit={"strict": True}))["gateway.configured"]["audit"]["strict"]
    assert events(gateway(audit={"strict": True}, replicas=5)) == {}
    assert not events(gateway())["gateway.configured"]["audit"]["strict"]
    assert events(gateway(), gateway("edge", namespace="tenant")) == {}
    assert events(gateway("edge"))["gateway.withdrawn"] == {"gateway": "default"}
