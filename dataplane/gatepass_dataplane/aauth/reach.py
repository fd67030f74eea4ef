"""Where discovery may go. Strangers choose its URLs, so by default only to public addresses."""

from collections.abc import Sequence
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.http.origins import Origin
from gatepass.permissions.addresses import Address, admits
from gatepass.permissions.bundle import PinnedDelegation


class FetchError(GatepassError):
    """Its text is for the administrator. A caller could map private networks with it."""


class Reach(NamedTuple):
    loopback: bool = False
    """Only for a URL that names it: never for a name that resolves to it."""
    loopback_http: bool = False
    networks: tuple[IPv4Network | IPv6Network, ...] = ()
    ca: str | None = None

    def check(self, origin: Origin) -> None:
        if origin.scheme != "https" and not (origin.is_loopback and self.loopback_http):
            raise FetchError(f"{origin} is not https")
        if origin.is_loopback and not self.loopback:
            raise FetchError(f"{origin} is loopback")

    def admitted(self, origin: Origin, addresses: Sequence[Address]) -> list[Address]:
        if origin.is_loopback:
            return [each for each in addresses if self.loopback and each.is_loopback]
        # A name that a stranger chose is owed what one under a wildcard delegation is.
        anywhere = PinnedDelegation.model_construct(
            destination=Destination("*.", origin.port), networks=self.networks
        )
        return [each for each in addresses if admits(anywhere, each)]
