"""What a connector will not open, whatever a gateway says."""

from dataclasses import replace
from datetime import timedelta

import pytest

from gatepass import keys
from gatepass.connectors.offers import Offer
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.mandates import Mandate
from gatepass.permissions.scopes import Scopes
from gatepass.pki.certificates import Role
from gatepass_dataplane.connector.checking import Catalogue, Warrants, check_order
from tests.connector.parts import HOUR, KINDS, SERVICE, ControlPlane

PLANE = ControlPlane()
NOW, SECOND = PLANE.now, timedelta(seconds=1)
PUBLIC = Destination("api.example.com", 443)


def offer_of(kind, **terms):
    return Offer(name="echo", kind=kind, authority="localhost", **terms)


def objection(order, offer=None, now=NOW, **terms):
    catalogue = Catalogue((SERVICE, "default/more"), "a", {"echo": offer or offer_of(order.kind)})
    found = check_order(order, catalogue, PLANE.warrant_text(**terms), now)
    return found and found.code


@pytest.mark.parametrize("kind", KINDS)
def test_a_signed_permission_opens_each_kind(kind):
    assert objection(PLANE.order(kind)) is None


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"service": "other/tools"}, "wrong_instance"),
        ({"instance": "b"}, "wrong_instance"),
        ({"offer": "127.0.0.1:22"}, "no_such_backend"),
        ({"resource": "Backend other/tcp"}, "not_warranted"),
        ({"resource": "Backend default/udp"}, "wrong_kind"),
        ({"offer_revision": "0" * 16}, "backend_changed"),
        ({"offer_revision": offer_of("tcp").revision}, None),
        ({"hint": "127.0.0.1:22"}, "hint_not_allowed"),
        ({"row": None}, "no_permission"),
        ({"row": PLANE.row(keys.generate_key())}, "bad_signature"),
        ({"row": PLANE.row(key_id="other")}, "bad_signature"),
        ({"row": replace(PLANE.row(), not_after=NOW + HOUR)}, "bad_signature"),
        ({"row": PLANE.row(not_before=NOW - HOUR, not_after=NOW)}, "out_of_date"),
        ({"row": PLANE.row(not_before=NOW + 61 * SECOND)}, "out_of_date"),
        ({"row": PLANE.row(not_before=NOW + 59 * SECOND)}, None),
        ({"row": PLANE.row(destination=str(PUBLIC))}, "not_covered"),
        ({"row": PLANE.row(destination=str(PUBLIC)), "destination": PUBLIC}, "not_covered"),
        ({"row": PLANE.row(destination="not a destination")}, "not_covered"),
        ({"row": PLANE.row(destination="*.default.gatepass.internal:80")}, None),
    ],
    ids=range(19),
)
def test_each_part_of_an_order_counts(changes, code):
    assert objection(PLANE.order(**changes)) == code


def test_a_database_is_never_opened_raw():
    assert objection(PLANE.order("tcp"), offer_of("postgres")) == "wrong_kind"
    disguised = PLANE.order("postgres", resource="Backend default/tcp")
    assert objection(disguised, offer_of("postgres")) == "wrong_kind"


def test_a_query_can_be_cancelled_just_after_its_permission_expires():
    order = PLANE.order("postgres")
    assert objection(order, now=order.row.not_after + 9 * SECOND) is None
    assert objection(order, now=order.row.not_after + 10 * SECOND) == "out_of_date"


def test_one_services_backend_is_not_anothers():
    assert objection(PLANE.order(), offer_of("tcp", service=SERVICE)) is None
    assert objection(PLANE.order(), offer_of("tcp", service="default/more")) == "no_such_backend"


def test_a_warrant_binds_a_resource_to_its_backend_and_instance():
    assert objection(PLANE.order(), backend="echo", instance="a") is None
    assert objection(PLANE.order(), backend="other") == "not_warranted"
    assert objection(PLANE.order(), instance="b") == "not_warranted"


def test_a_tenants_public_name_is_only_for_its_own_callers():
    order = PLANE.order(row=PLANE.row(destination=str(PUBLIC)), destination=PUBLIC)
    assert objection(order, destinations=[PUBLIC], tenant="default") is None
    assert objection(order, destinations=[PUBLIC], tenant="other") == "not_covered"


def test_only_a_route_needs_no_permission():
    assert objection(PLANE.order("http", row=None), is_routed=True) is None
    assert objection(PLANE.order("http", row=None)) == "no_permission"
    assert objection(PLANE.order("tcp", row=None), is_routed=True) == "no_permission"


@pytest.mark.parametrize(
    ("kind", "hint", "code"),
    [
        ("tcp", "cache-1", None),
        ("postgres", "cache-1", None),
        ("tcp", "db-1", "out_of_scope"),
        ("udp", "cache-1", "out_of_scope"),
        ("ws", "cache-1", "out_of_scope"),
        ("http", "db-1", None),
    ],
)
def test_the_tunnel_target_scope(kind, hint, code):
    row = PLANE.row(mandate=Mandate(scopes=Scopes(tunnel_target=("echo::tcp cache-*",))))
    offer = offer_of(kind, allow_remote_hints=["*"])
    assert objection(PLANE.order(kind, row=row, hint=hint), offer) == code


def test_nothing_opens_without_a_warrant_in_date():
    order = PLANE.order("http", row=None)
    assert objection(order, now=NOW + HOUR, is_routed=True) == "no_warrant"
    catalogue = Catalogue((SERVICE,), "a", {"echo": offer_of("http")})
    assert check_order(order, catalogue, None, NOW).code == "no_warrant"


def test_an_older_warrant_never_comes_back():
    warrants = Warrants()
    for age, held in [(9, 9), (1, 1), (5, 1)]:
        warrants.take(SERVICE, PLANE.warrant(age=age * SECOND), [PLANE.ca.certificate], NOW)
        assert warrants.of(SERVICE).issued_at == NOW - held * SECOND


@pytest.mark.parametrize(
    "warrant",
    [
        PLANE.warrant(service="default/more"),
        PLANE.warrant_text().signed_by(PLANE.ca.issue(Role.GATEWAY, NOW)),
        ControlPlane().warrant(),
    ],
    ids=["another service's", "a gateway's", "another CA's"],
)
def test_a_warrant_from_elsewhere_is_not_held(warrant):
    warrants = Warrants()
    with pytest.raises(InvalidValueError):
        warrants.take(SERVICE, warrant, [PLANE.ca.certificate], NOW)
    assert warrants.of(SERVICE) is None
