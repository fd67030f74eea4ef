"""What the rest of a gateway knows of a connector."""

from dataclasses import dataclass

from gatepass.connectors.offers import Offer
from gatepass.permissions.reasons import Reason


@dataclass(frozen=True, eq=False)
class Instance:
    """One connector, as one service. A new object stands for it when its link or offers change."""

    service: str
    """`namespace/name`."""
    name: str
    offers: tuple[Offer, ...]
    is_local: bool

    @property
    def address(self) -> str:
        return f"sv::{self.service.partition('/')[2]}::{self.name}"


class NotOpenedError(OSError):
    """The reason is `CONNECTOR_UNAVAILABLE`, `CONNECTOR_REFUSED`, `UPSTREAM_UNREACHABLE` or
    `CHAIN_TOO_DEEP`. The message is one printable line, fit to show to the caller."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason
        self.message = self.strerror = message
