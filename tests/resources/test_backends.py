"""A Backend's kinds, and how it or a DBService names a connector."""

from datetime import timedelta

import pytest

from gatepass.errors import GatepassError
from gatepass.resources.backend import BackendSpec
from gatepass.resources.manifests import parse_object
from tests.support.policy import backend, db_service, remote_backend

MIB = 1 << 20
KINDS = ["http", "ws", "tcp", "udp", "mcp"]
CLUSTER = {"kind": "kubernetes", "credentials": {"secretRef": {"name": "a", "key": "b"}}}


def spec_of(document):
    return parse_object(document).spec


@pytest.mark.parametrize(
    ("kind", "written", "normal", "port", "uses_tls"),
    [
        ("http", "HTTPS://Api.test:443/v1/", "https://api.test/v1", 443, True),
        ("ws", "ws://events.test/feed", "ws://events.test/feed", 80, False),
        ("ws", "wss://events.test", "wss://events.test", 443, True),
        ("tcp", "cache.test:6379", "tcp://cache.test:6379", 6379, False),
        ("tcp", "tcp://cache.test:443/", "tcp://cache.test:443", 443, False),
        ("mcp", "https://tools.test/mcp", "https://tools.test/mcp", 443, True),
        ("mysql", "db.test", "mysql://db.test", 3306, False),
        ("mysql", "mysql://db.test:3307", "mysql://db.test:3307", 3307, False),
        ("udp", " [2001:db8::1]:53", "udp://[2001:db8::1]:53", 53, False),
    ],
)
def test_a_url_is_read_by_its_kind(kind, written, normal, port, uses_tls):
    url = spec_of(backend(written, kind=kind)).url
    assert (str(url), url.destination.port, url.uses_tls) == (normal, port, uses_tls)


@pytest.mark.parametrize(
    ("kind", "seconds", "max_bytes"),
    [("http", 30, 0), ("ws", 300, 100 * MIB), ("tcp", 300, 100 * MIB), ("udp", 60, 0)],
)
def test_each_kind_has_its_own_limits(kind, seconds, max_bytes):
    for unset in ({}, {"idleTimeout": None, "maxBytes": None}):
        spec = spec_of(remote_backend(kind=kind, **unset))
        assert (spec.idle_timeout, spec.max_bytes) == (timedelta(seconds=seconds), max_bytes)
    assert (spec.max_datagram_bytes, spec.max_message_bytes) == (1400, 16 * MIB)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "limits", [{}, {"idleTimeout": "30s", "maxBytes": 0}], ids=["no", "http's"]
)
def test_a_gateway_reads_the_limits_that_were_written(kind, limits):
    written = parse_object(remote_backend(kind=kind, **limits))
    assert BackendSpec.model_validate(written.spec.without_defaults()) == written.spec
    assert parse_object(written.document()) == written


def test_a_gateway_is_told_of_no_field_that_a_backend_does_not_use():
    assert spec_of(backend("http://a.test")).without_defaults() == {"url": "http://a.test"}


@pytest.mark.parametrize("kind", KINDS)
def test_the_defaults_that_kubernetes_fills_in_suit_every_kind(kind):
    filled = {"headerMode": "strict", "firstByteTimeout": "5m", "maxBodyBytes": 10 * MIB}
    assert spec_of(remote_backend(kind=kind, **filled)) == spec_of(remote_backend(kind=kind))


@pytest.mark.parametrize(
    ("connector", "normal"),
    [
        ({"service": "memory"}, ("memory", None)),
        ({"service": "sv::memory"}, ("memory", None)),
        ({"service": "sv::memory::eu-1"}, ("memory", "eu-1")),
        ({"service": "sv::memory", "instance": "eu-1"}, ("memory", "eu-1")),
        ({"service": "sv::memory::eu-1", "instance": "eu-1"}, ("memory", "eu-1")),
    ],
)
def test_a_service_has_two_spellings(connector, normal):
    for document in (remote_backend(connector), db_service(connector=connector)):
        read = spec_of(document).connector
        assert (read.service, read.instance) == normal
        assert read.service_in("shop") == "shop/memory"


@pytest.mark.parametrize(
    ("document", "complaint"),
    [
        (backend(connector={"service": "a"}), "spec.url: exactly one of"),
        (remote_backend(connector=None), "spec.url: exactly one of"),
        (backend("tcp://a.test:1"), "spec.url: must start with http:// or https://"),
        (backend("http://a.test", kind="ws"), "spec.url: must start with ws:// or wss://"),
        (backend("udp://a.test:1", kind="tcp"), "spec.url: must start with tcp://"),
        (backend("a.test", kind="tcp"), "with a port and no path"),
        (backend("[::1]", kind="udp"), "with a port and no path"),
        (backend("a.test:1/b", kind="tcp"), "with a port and no path"),
        (backend("a.b.gatepass.internal:80", kind="tcp"), "the Backends' own"),
        (backend("mysql://a.test/shop", kind="mysql"), "with no path"),
        (backend("mysql://a.test"), "spec.url: must start with http:// or https://"),
        (backend(kind="kubernetes"), "spec.credentials: is required for kind `kubernetes`"),
        (backend(**CLUSTER, headerMode="both"), "headerMode: does nothing"),
        (backend(**CLUSTER, kubernetes={"groupPrefix": "system:"}), "must not begin with"),
        (backend(**CLUSTER, kubernetes={"userPrefix": "a b"}), "with no spaces"),
        (backend(kubernetes={}), "kubernetes: does nothing for kind `http`"),
        (backend(mcp={"tools": ["*"]}), "mcp: does nothing for kind `http`"),
        (remote_backend(kind="tcp", mysql={}), "mysql: does nothing for kind `tcp`"),
        (remote_backend(kind="ssh"), "spec.kind: must be"),
        (remote_backend(kind=["tcp"]), "spec.kind: must be"),
        (remote_backend(kind="tcp", allowPaths=["/a"]), "allowPaths: does nothing for kind `tcp`"),
        (remote_backend(kind="udp", headerMode="both"), "headerMode: does nothing"),
        (remote_backend(kind="ws", maxBodyBytes=1), "maxBodyBytes: does nothing"),
        (remote_backend(kind="tcp", maxDatagramBytes=9), "maxDatagramBytes: does nothing"),
        (remote_backend(maxBytes=1), "maxBytes: does nothing for kind `http`"),
        (remote_backend(maxMessageBytes=1), "maxMessageBytes: does nothing"),
        (
            remote_backend(kind="tcp", credentials={"secretRef": {"name": "a", "key": "b"}}),
            "credentials: does nothing",
        ),
        (remote_backend(kind="udp", maxDatagramBytes=65508), "must be at most 65507"),
        (remote_backend("shop/memory"), "connector.service: 'shop/memory' is not"),
        (remote_backend("sv::"), "connector.service"),
        (remote_backend("sv::memory::"), "connector.instance"),
        (remote_backend("sv::memory::a::b"), "connector.instance"),
        (remote_backend({"service": "sv::a::b", "instance": "c"}), "instance: contradicts"),
        (remote_backend({"service": "a", "backend": "b c"}), "connector.backend"),
        (remote_backend({"service": "a", "namespace": "b"}), "unknown field"),
        (
            db_service("db.shop.gatepass.internal:5432", connector={"service": "a"}),
            "service_upstream_reserved",
        ),
    ],
)
def test_a_mistake_is_named(document, complaint):
    with pytest.raises(GatepassError) as caught:
        parse_object(document)
    assert complaint in str(caught.value)


def test_hints_are_left_to_a_connector_unless_the_backend_lists_some():
    def admitted(document):
        return [hint for hint in (None, "eu-1", "us-1") if spec_of(document).admits_hint(hint)]

    assert admitted(remote_backend()) == [None, "eu-1", "us-1"]
    assert admitted(backend()) == [None]
    assert admitted(remote_backend(allowRemoteHints=["eu-*"])) == [None, "eu-1"]
    assert admitted(backend(allowRemoteHints=["eu-*"])) == [None, "eu-1"]


def test_plaintext_behind_a_connector_needs_no_trusted_network():
    plaintext = {"tlsMode": "terminate_plaintext_upstream"}
    assert spec_of(db_service(connector={"service": "a"}, **plaintext)).connector
    with pytest.raises(GatepassError, match="service_plaintext_unsafe_dest"):
        parse_object(db_service(**plaintext))
