"""Choices in headers: reading them, merging them, and their way through the proxy."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatepass.choices import NO_CHOICES, Choices, lower, parse_target, read_choices
from gatepass.errors import InvalidValueError
from gatepass.tunnel.headers import sendable
from tests.support.tunnel import curl, ok, says

labels = st.none() | st.text(min_size=1, max_size=20).filter(
    lambda text: text.isprintable() and text == text.strip()
)
seconds = st.none() | st.integers(1, 10**9).map(lambda milliseconds: milliseconds / 1000)
choices = st.builds(
    Choices,
    **dict.fromkeys(["instance", "backend", "hint", "on_behalf_of", "permission"], labels),
    timeout=seconds,
    idle_timeout=seconds,
    max_bytes=st.none() | st.integers(1, 10**12),
    protocol=st.sampled_from([None, "udp"]),
    is_final=st.booleans(),
)


@given(choices)
def test_what_is_written_is_read_back(chosen):
    assert read_choices(sendable(chosen.headers())) == chosen


@given(choices, choices)
def test_a_request_never_loosens_its_tunnels_choices(inner, outer):
    try:
        merged = inner.within(outer)
    except InvalidValueError:
        return
    for name in ("instance", "backend", "hint", "on_behalf_of", "permission", "protocol"):
        assert getattr(outer, name) in (None, getattr(merged, name))
        assert getattr(inner, name) in (None, getattr(merged, name))
    for name in ("timeout", "idle_timeout", "max_bytes"):
        given_limits = [limit for each in (inner, outer) if (limit := getattr(each, name))]
        assert getattr(merged, name) == min(given_limits, default=None)


@pytest.mark.parametrize("name", ["on_behalf_of", "permission"])
def test_a_final_tunnel_settles_even_what_it_left_unchosen(name):
    asked = Choices(**{name: "other"})
    assert asked.within(Choices(hint="a")) == Choices(hint="a", **{name: "other"})
    with pytest.raises(InvalidValueError, match="was settled"):
        asked.within(Choices(is_final=True))
    assert Choices(hint="a").within(Choices(is_final=True)).hint == "a"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Gatepass-Subject", "a"),
        ("Gatepass-Hint", ""),
        ("Gatepass-Hint", "a%0Ab"),
        ("Gatepass-Hint", "100%"),
        ("Gatepass-Hint", "%FF"),
        ("Gatepass-Hint", "\xe9"),
        pytest.param("Gatepass-Hint", "a" * 513, id="long"),
        ("Gatepass-Timeout-Ms", "-1"),
        ("Gatepass-Timeout-Ms", "1.5"),
        ("Gatepass-Timeout-Ms", "1, 1"),
        ("Gatepass-Max-Bytes", "9" * 16),
        ("Gatepass-Protocol", "tcp"),
        ("Gatepass-Final", "0"),
        ("Gatepass-Final", ""),
    ],
)
def test_a_bad_header_is_named(name, value):
    with pytest.raises(InvalidValueError, match=name):
        read_choices([(name, value)])


def test_a_repeat_is_refused_and_other_headers_are_ignored():
    with pytest.raises(InvalidValueError, match="more than once"):
        read_choices([("gatepass-hint", "a"), ("GATEPASS-HINT", "a")])
    assert read_choices([("accept", "*/*")]) is NO_CHOICES


def test_zero_is_no_limit_and_a_tiny_limit_is_not_zero():
    assert read_choices([("gatepass-max-bytes", "0"), ("gatepass-timeout-ms", "0")]) == NO_CHOICES
    assert Choices(timeout=1e-9).headers() == [("gatepass-timeout-ms", "1")]
    assert [lower(0, 5), lower(5, 0), lower(5, 9), lower(9, 5), lower(None, 5)] == [5] * 5


@pytest.mark.parametrize(
    ("text", "destination", "instance"),
    [
        ("sv::tools", "tools.agents.gatepass.internal:80", None),
        ("sv::tools::a", "tools.agents.gatepass.internal:80", "a"),
        ("sv::tools.other::a.b", "tools.other.gatepass.internal:80", "a.b"),
        ("db.test:5432", "db.test:5432", None),
    ],
)
def test_targets(text, destination, instance):
    found = parse_target(text, "agents")
    assert (str(found[0]), found[1]) == (destination, instance)


@pytest.mark.parametrize("text", ["sv::", "sv::a.b::", "sv::a.b::c::d", "sv::*.b", "sv::a"])
def test_bad_targets(text):
    with pytest.raises(InvalidValueError, match="write sv::"):
        parse_target(text, None)


@pytest.mark.parametrize(
    "flags", [["-H"], ["--proxytunnel", "--proxy-header"]], ids=["plain", "connect"]
)
async def test_choices_reach_the_gateway_and_never_the_server(rig, flags):
    server = says(ok(b"page"))
    await rig.upstream(server, "a.test:80")
    proxy = await rig.proxy()
    result = await curl("-x", proxy, *flags, "Gatepass-On-Behalf-Of: user:ann", "http://a.test/")
    assert result.stdout == b"page"
    assert dict(rig.forwarder.requests[0].headers) == {"gatepass-on-behalf-of": "user:ann"}
    assert b"gatepass" not in server.heard[0].lower()


@pytest.mark.parametrize("header", ["Gatepass-Onbehalfof: a", "Gatepass-Protocol: udp"])
async def test_a_bad_choice_stops_the_request(rig, header):
    result = await curl("-i", "-x", await rig.proxy(), "-H", header, "http://a.test/")
    assert result.stdout.startswith(b"HTTP/1.1 400")
    assert rig.forwarder.requests == []


async def test_the_proxy_reads_a_services_name(rig):
    server = says(ok(b"page"))
    await rig.upstream(server, "tools.agents.gatepass.internal:80")
    url = "http://sv%3A%3Atools%3A%3Aa/x"
    ask = "-x", await rig.proxy(namespace="agents"), "--request-target", url
    assert (await curl(*ask, "http://ignored/")).stdout == b"page"
    assert dict(rig.forwarder.requests[0].headers) == {"gatepass-instance": "a"}
    assert server.heard[0].startswith(b"GET /x HTTP/1.1\r\nHost: tools.agents.gatepass.internal\r")
    other = await curl(*ask, "-H", "Gatepass-Instance: b", "http://ignored/")
    assert b"different instances" in other.stdout
