"""Which instance of a service, and which of its backends, serves a tunnel or a request. No I/O."""

from collections.abc import Callable

from gatepass.choices import Choices
from gatepass.connectors.offers import Offer, candidates
from gatepass.connectors.orders import Order
from gatepass.destinations import Destination
from gatepass.permissions.reasons import Reason
from gatepass.resources.backend import HTTP_KINDS
from gatepass.resources.connector_ref import ConnectorRef
from gatepass_dataplane.gateway.inspection import DatabaseTerms, Terms
from gatepass_dataplane.switchboard.instances import Instance

Pick = Callable[[str, str | None], Instance | None]


class UnservedError(Exception):
    """The message names services and instances, so it is not for a caller from outside."""

    def __init__(self, reason: Reason, message: str, instance: Instance | None = None) -> None:
        super().__init__(message)
        self.reason, self.message, self.instance = reason, message, instance


class Selector:
    """For one Backend or DBService. What its `connector` names, no caller can choose otherwise."""

    def __init__(self, terms: Terms, ref: ConnectorRef, pick: Pick) -> None:
        self._ref, self._pick = ref, pick
        self._service = ref.service_in(terms.name.partition("/")[0])
        self._kind = "postgres" if isinstance(terms, DatabaseTerms) else terms.spec.kind
        # A connector cannot waive the verification that the Backend asks for.
        self._needs_tls = self._kind in HTTP_KINDS and bool(terms.spec.upstream_ca)

    def select(
        self, choices: Choices, admits: Callable[[Offer], bool] = lambda _: True
    ) -> tuple[Instance, Offer]:
        """`admits` judges a request's method and path. Raises `UnservedError`."""
        wanted = _settled(self._ref.instance, choices.instance)
        name = _settled(self._ref.backend, choices.backend)
        if (instance := self._pick(self._service, wanted)) is None:
            address = f"sv::{self._ref.service}" + (f"::{wanted}" if wanted else "")
            message = f"No healthy connector serves {address}. Try again shortly."
            raise UnservedError(Reason.CONNECTOR_UNAVAILABLE, message)
        for offer in candidates(instance.offers, self._kind, name=name, hint=choices.hint):
            if admits(offer) and (offer.uses_tls or not self._needs_tls):
                return instance, offer
        raise UnservedError(Reason.NO_MATCHING_BACKEND, self._lack(instance, name), instance)

    def _lack(self, instance: Instance, name: str | None) -> str:
        which = f"{self._kind} backend" + (f" named {name}" if name else "")
        asked = "hint, method and path" if self._kind in HTTP_KINDS else "hint"
        how = " over TLS" if self._needs_tls else ""
        return f"{instance.address} has no {which} that admits this {asked}{how}."


def order_for(
    instance: Instance, offer: Offer, hint: str | None, resource: str, destination: Destination
) -> Order:
    """It lacks the row and the record, which are those of the moment of dialling."""
    return Order(
        service=instance.service,
        instance=instance.name,
        offer=offer.name,
        offer_revision=offer.revision,
        kind=offer.kind,
        hint=hint or "",
        resource=resource,
        destination=destination,
        row=None,
        record=None,
    )


def _settled(bound: str | None, asked: str | None) -> str | None:
    if bound and asked and asked != bound:
        raise UnservedError(Reason.BAD_CHOICE, f"This leads only to {bound}.")
    return bound or asked
