"""Orders and control messages, from one end's objects to the other's."""

import json
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatepass.connectors.messages import (
    MAX_ANNOUNCEMENT_BYTES,
    Announcement,
    Registered,
    Rejected,
    announcement_reader,
    answer_reader,
)
from gatepass.connectors.offers import Offer
from gatepass.connectors.orders import Order
from gatepass.errors import InvalidValueError
from gatepass.permissions.mandates import Mandate
from gatepass.tunnel.headers import sendable
from tests.connector.parts import SERVICE, ControlPlane

PLANE = ControlPlane()
ORDER = PLANE.order()
ANNOUNCEMENT = Announcement(
    services=[SERVICE, "other/thing"],
    instance="a",
    offers=[Offer(name="echo", kind="tcp"), Offer(name="own", kind="udp", service="other/thing")],
)


def carried(order):
    return Order.from_headers(dict(sendable(order.headers())))


@given(st.text(st.characters(codec="utf-8"), max_size=200), st.integers(0, 999))
def test_any_text_stays_text_in_an_order(text, depth):
    order = replace(ORDER, hint=text, record=text or None, depth=depth)
    assert carried(order) == order


def test_a_row_arrives_with_its_mandate_and_its_signature():
    order = PLANE.order(row=PLANE.row(mandate=Mandate(on_behalf_of="user:zoë")))
    assert carried(order) == order
    assert carried(replace(order, row=None)).row is None


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"order-service": None}, "lacks its service"),
        ({"order-address": "127.0.0.1:22"}, "unknown field"),
        ({"order-depth": "-1"}, "depth"),
        ({"order-depth": "9" * 5000}, "depth"),
        ({"order-destination": "*.test:1"}, "wildcard"),
        ({"order-hint": "%FF"}, "UTF-8"),
        ({"order-hint": "x" * 2000}, "over 1024"),
        ({"order-signature": None}, "both"),
        ({"order-row": None}, "both"),
        ({"order-row": "é"}, "base64"),
        ({"order-row": "aGVsbG8="}, "."),
    ],
    ids=range(11),
)
def test_a_malformed_order_is_an_error(changes, cause):
    headers = {name: value for name, value in (dict(ORDER.headers()) | changes).items() if value}
    with pytest.raises(InvalidValueError, match=cause):
        Order.from_headers(headers)


@given(st.integers(1, 400))
def test_messages_arrive_however_they_are_cut(size):
    data, reader = ANNOUNCEMENT.encode() * 3, announcement_reader()
    pieces = (data[start : start + size] for start in range(0, len(data), size))
    assert [each for piece in pieces for each in reader.feed(piece)] == [ANNOUNCEMENT] * 3


def test_both_answers_arrive():
    answers = [
        Registered(warrants={SERVICE: PLANE.warrant()}),
        Rejected(reason="x", message="a\nb"),
    ]
    assert answer_reader().feed(b"".join(each.encode() for each in answers)) == answers


def test_a_backend_may_belong_to_one_service():
    assert [offer.name for offer in ANNOUNCEMENT.offers_of(SERVICE)] == ["echo"]
    assert [offer.name for offer in ANNOUNCEMENT.offers_of("other/thing")] == ["echo", "own"]


@pytest.mark.parametrize(
    "line",
    [
        b"",
        b"\xff",
        b"[" * 10_000,
        ANNOUNCEMENT.encode().replace(b'"own"', b'"echo"'),
        ANNOUNCEMENT.encode().replace(b'"instance"', b'"more":1,"instance"'),
        ANNOUNCEMENT.encode().replace(b"default/tools", b"tools"),
    ],
    ids=["empty", "binary", "deep", "repeated", "unknown", "no namespace"],
)
def test_a_malformed_announcement_is_an_error(line):
    with pytest.raises(InvalidValueError, match="not a control message"):
        announcement_reader().feed(line.rstrip() + b"\n")


def test_a_line_that_never_ends_is_not_kept():
    reader = announcement_reader()
    assert reader.feed(b" " * (MAX_ANNOUNCEMENT_BYTES - 1)) == []
    with pytest.raises(InvalidValueError, match="is over"):
        reader.feed(b" ")


@pytest.mark.parametrize("field", ["allow_paths", "allowPaths", "allowRemoteHints"])
def test_globs_are_weighed_before_any_is_compiled(field):
    def announce(*globs):
        offers = [{"name": f"o{n}", "kind": "tcp", field: globs} for n in range(8)]
        line = json.dumps({"services": [SERVICE], "instance": "a", "offers": offers})
        return announcement_reader().feed(line.encode() + b"\n")

    sprawling = "/" + "{a,b}" * 6
    assert announce(sprawling)
    with pytest.raises(InvalidValueError, match="characters in all"):
        announce("/[", sprawling, sprawling)
