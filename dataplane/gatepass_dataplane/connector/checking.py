"""The connector's own check of an order. No I/O.

The gateway has decided already. This decides again from what the control plane signed, so that a
gateway cannot open a backend for which no permission was ever given.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from cryptography import x509

from gatepass.connectors.offers import Offer
from gatepass.connectors.orders import Order
from gatepass.connectors.warrants import Warrant, Warranted, WarrantText
from gatepass.destinations import parse_pattern
from gatepass.errors import InvalidValueError
from gatepass.permissions.decision import LEASE_CLOCK_SKEW
from gatepass.permissions.personal import is_personal, why_not_genuine
from gatepass.permissions.rows import PermissionRow
from gatepass.resources.backend import HTTP_KINDS


class Objection(NamedTuple):
    code: str
    message: str
    """It may reach the caller, so it never says where a backend is."""


class Warrants:
    """The newest good warrant of each service. No gateway can bring back an older one."""

    def __init__(self) -> None:
        self._newest: dict[str, WarrantText] = {}

    def of(self, service: str) -> WarrantText | None:
        return self._newest.get(service)

    def take(
        self, service: str, warrant: Warrant, authorities: Sequence[x509.Certificate], now: datetime
    ) -> None:
        text = warrant.read(authorities, now)
        if text.service != service:
            raise InvalidValueError("the warrant is for another service")
        held = self._newest.get(service)
        if held is None or text.issued_at >= held.issued_at:
            self._newest[service] = text


@dataclass(frozen=True)
class Catalogue:
    """Who a connector says it is, and what it offers, by name."""

    services: tuple[str, ...]
    instance: str
    offers: Mapping[str, Offer]


def check_order(
    order: Order,
    catalogue: Catalogue,
    warrant: WarrantText | None,
    now: datetime,
    authorities: Sequence[x509.Certificate] = (),
) -> Objection | None:
    """`warrant` is that of the order's service. `authorities` vouch for people's rows."""
    if order.service not in catalogue.services or order.instance != catalogue.instance:
        return Objection("wrong_instance", "the order is for another service or instance")
    offer = catalogue.offers.get(order.offer)
    if offer is None or not offer.serves(order.service):
        return Objection("no_such_backend", "the connector has no backend of that name")
    if warrant is None or now >= warrant.not_after:
        return Objection("no_warrant", "the connector holds no warrant in date for this service")
    warranted = warrant.resources.get(order.resource)
    if warranted is None:
        return Objection("not_warranted", "the service's warrant does not name this resource")
    case = _Case(order, offer, warranted, now, authorities)
    return next(filter(None, (check(case) for check in _CHECKS)), None)


class _Case(NamedTuple):
    order: Order
    offer: Offer
    warranted: Warranted
    now: datetime
    authorities: Sequence[x509.Certificate]


def _offer_is_as_judged(case: _Case) -> Objection | None:
    if case.order.offer_revision in ("", case.offer.revision):
        return None
    return Objection("backend_changed", "the connector has changed this backend; try again")


def _resource_leads_here(case: _Case) -> Objection | None:
    order, offer, warranted, *_ = case
    if order.kind != offer.kind or not offer.suits(warranted.kind):
        return Objection("wrong_kind", "the resource and the backend are of different kinds")
    if warranted.backend not in (None, offer.name) or warranted.instance not in (
        None,
        order.instance,
    ):
        return Objection("not_warranted", "the resource is bound to another backend or instance")
    return None


def _hint_is_admitted(case: _Case) -> Objection | None:
    if case.offer.admits_hint(case.order.hint, is_named=True):
        return None
    return Objection("hint_not_allowed", "the backend's allowRemoteHints does not admit the hint")


def _caller_is_permitted(case: _Case) -> Objection | None:
    if (row := case.order.row) is not None:
        return next(filter(None, (check(case, row) for check in _ROW_CHECKS)), None)
    if case.warranted.is_routed and case.offer.kind in HTTP_KINDS:
        return None
    return Objection("no_permission", "the order has no permission, and no route leads here")


def _row_is_signed(case: _Case, row: PermissionRow) -> Objection | None:
    if is_personal(row):
        if why_not_genuine(row, case.authorities) is None:
            return None
        return Objection("bad_signature", "the authority has not signed this person's permission")
    key = case.warranted.signers.get(row.key_id)
    if key is not None and row.is_signed_by(key):
        return None
    return Objection("bad_signature", "no key that the warrant lists has signed the permission")


def _row_is_in_date(case: _Case, row: PermissionRow) -> Objection | None:
    # When a permission expires, the gateway needs one more stream to cancel the running query.
    grace = timedelta(seconds=10 if case.order.kind == "postgres" else 0)
    if row.not_before <= case.now + LEASE_CLOCK_SKEW and case.now - grace < row.not_after:
        return None
    return Objection("out_of_date", "by the connector's clock, the permission is not in date")


def _row_covers_the_resource(case: _Case, row: PermissionRow) -> Objection | None:
    if row.mandate.resource not in (None, case.order.resource):
        return Objection("not_covered", "the permission is for another resource")
    asked = case.order.destination
    try:
        is_covered = parse_pattern(row.destination).covers(asked)
    except InvalidValueError:
        is_covered = False
    if is_covered and case.warranted.is_reached_by(row.permission_id, asked):
        return None
    return Objection("not_covered", "the permission is for another destination")


def _row_is_in_scope(case: _Case, row: PermissionRow) -> Objection | None:
    # An http stream carries requests that only the gateway reads.
    offer, scopes = case.offer, row.mandate.scopes
    if offer.carries_requests:
        return None
    if scopes.allows_tunnel([offer.name], offer.protocol, case.order.hint):
        return None
    return Objection("out_of_scope", "the permission's tunnelTarget does not allow this backend")


_CHECKS: tuple[Callable[[_Case], Objection | None], ...] = (
    _offer_is_as_judged,
    _resource_leads_here,
    _hint_is_admitted,
    _caller_is_permitted,
)
_ROW_CHECKS: tuple[Callable[[_Case, PermissionRow], Objection | None], ...] = (
    _row_is_signed,
    _row_is_in_date,
    _row_covers_the_resource,
    _row_is_in_scope,
)
