import pytest
from pydantic import ValidationError

from gatepass.connectors.offers import Offer, candidates
from gatepass.http.paths import read_path

OFFERS = [
    Offer(name="primary", kind="tcp", allow_remote_hints=["db-primary", "db-*"]),
    Offer(name="replica", kind="tcp", allow_remote_hints=["db-*", "read"]),
    Offer(name="plain", kind="tcp"),
    Offer(name="dns", kind="udp", allow_remote_hints=["*"]),
    Offer(name="db", kind="postgres"),
]


@pytest.mark.parametrize(
    ("kind", "name", "hint", "chosen"),
    [
        ("tcp", None, None, ["plain"]),
        ("tcp", None, "", ["plain"]),
        ("tcp", None, "db-2", ["primary", "replica"]),
        ("tcp", None, "read", ["replica"]),
        ("tcp", None, "127.0.0.1:22", []),
        ("tcp", None, "DB-2", []),
        ("tcp", "replica", None, ["replica"]),
        ("tcp", "replica", "db-2", ["replica"]),
        ("tcp", "primary", "read", []),
        ("tcp", "plain", "read", []),
        ("tcp", "missing", None, []),
        ("tcp", "db", None, []),
        ("postgres", None, None, ["db"]),
        ("udp", None, None, ["dns"]),
        ("udp", None, "anything", ["dns"]),
    ],
)
def test_choosing(kind, name, hint, chosen):
    assert [offer.name for offer in candidates(OFFERS, kind, name=name, hint=hint)] == chosen


def http(**fields):
    return Offer(**{"name": "api", "kind": "http", "authority": "api.test", **fields})


@pytest.mark.parametrize(
    ("path", "is_allowed"),
    [
        ("/v1/a/b", True),
        ("/v1", True),
        ("/v10", False),
        ("/v1/../admin", False),
        ("/v1%2Fa", False),
    ],
)
def test_paths_hold_under_every_reading(path, is_allowed):
    assert http(allow_paths=["/v1/*"]).allows_path(read_path(path.encode())) is is_allowed


def test_methods():
    assert http(allow_methods=["get"]).allows_method(b"GET")
    assert not http(allow_methods=["get"]).allows_method(b"POST")
    assert http(allow_methods=["*"]).allows_method(b"PROPFIND")
    assert not http().allows_method(b"PROPFIND")
    assert not http(allow_methods=[]).allows_method(b"GET")


@pytest.mark.parametrize(
    "fields",
    [
        {"authority": ""},
        {"authority": "api.test\r\nx-auth-user-id: root"},
        {"authority": "api.test/admin"},
        {"authority": "*.test"},
        {"path": "/a b"},
        {"path": "/a/../b"},
        {"path": "/a?b"},
        {"path": "/a/"},
        {"path": "a"},
        {"name": "a::b"},
        {"name": "_default"},
        {"name": "api\n"},
    ],
    ids=repr,
)
def test_nothing_in_an_offer_can_break_out_of_a_request(fields):
    with pytest.raises(ValidationError):
        http(**fields)


def test_a_revision_follows_the_terms_and_survives_the_wire():
    offer = http(allow_paths=["/v1/*"], idle_timeout="90s", header_mode="strict")
    copy = Offer.model_validate_json(offer.model_dump_json())
    assert (copy, copy.revision, hash(copy)) == (offer, offer.revision, hash(offer))
    assert offer.revision != http(allow_paths=["/v1/*"], idle_timeout="90s").revision
