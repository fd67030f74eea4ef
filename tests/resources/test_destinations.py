"""Destinations are signed in their normal form, so it must be exactly SL5's."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatepass.destinations import parse_destination, parse_pattern
from gatepass.errors import InvalidValueError


@pytest.mark.parametrize(
    ("written", "normal"),
    [
        ("Host", "host:443"),
        ("host:0443", "host:443"),
        ("  API.Example.com:8443\t", "api.example.com:8443"),
        ("host:65535", "host:65535"),
        ("10.0.0.1:22", "10.0.0.1:22"),
        ("[::1]", "[::1]:443"),
        ("::1", "[::1]:443"),
        ("::1:8443", "[::1:8443]:443"),
        ("[2001:DB8:0::1]:80", "[2001:db8:0::1]:80"),
        ("example.com.", "example.com.:443"),
    ],
)
def test_normal_form(written, normal):
    assert str(parse_destination(written)) == normal


@pytest.mark.parametrize(
    "written",
    [
        *("", " ", ":443", "host:", "host:abc", "host:0", "host:65536", "host:-1", "host:+1"),
        *("[name]", "[]", "[::1", "[::1]x", "[::1]:", "a:b:c", "[fe80::1%eth0]:80"),
        *("https://host", "host/path", "user@host", "a b", "a\nb", "a\0.example.com", "bücher.de"),
        *("*", "*:443", "a.*.com", "*a.com", "*.0.0.1", "a..b", "a" * 64),
    ],
)
def test_malformed_destinations_are_refused(written):
    with pytest.raises(InvalidValueError, match="is not a destination"):
        parse_pattern(written)


def test_only_policy_may_hold_a_wildcard():
    assert str(parse_pattern("*.Example.com")) == "*.example.com:443"
    with pytest.raises(InvalidValueError, match="wildcard"):
        parse_destination("*.example.com")


@pytest.mark.parametrize(
    ("other", "covered"),
    [
        ("a.example.com", True),
        ("a.b.example.com", True),
        ("*.b.example.com", True),
        ("*.example.com", True),
        ("example.com", False),
        ("badexample.com", False),
        ("a.example.com.", False),
        ("a.example.com:80", False),
        ("*.com", False),
    ],
)
def test_what_a_wildcard_covers(other, covered):
    assert parse_pattern("*.example.com").covers(parse_pattern(other)) is covered


_names = st.from_regex(r"(\*\.)?([a-zA-Z0-9_-]{1,8}\.){0,3}[g-zG-Z]{1,4}\.?", fullmatch=True)
_ipv6 = st.ip_addresses(v=6).flatmap(lambda a: st.sampled_from([str(a), a.exploded.upper()]))
_hosts = _names | st.ip_addresses(v=4).map(str) | _ipv6.map("[{}]".format)
_ports = st.just("") | st.integers(1, 65535).map(":{:04}".format)


@given(st.builds(" {}{} ".format, _hosts, _ports) | _ipv6)
def test_normalising_is_idempotent(written):
    destination = parse_pattern(written)
    assert parse_pattern(str(destination)) == destination
