"""Where the authority reads policy: in the bundles that were published, and never in Postgres."""

from collections.abc import Collection, Mapping
from typing import Protocol

from gatepass.permissions.bundle import Bundle


class Policies(Protocol):
    def bundle(self, gateway: str | None = None) -> Bundle | None:
        """That Gateway's, or the default one's. None if there is none, or it may be out of date."""

    def name_of(self, gateway: str | None = None) -> str:
        """`gateway`, or else the name of the default Gateway."""

    def gateways(self) -> Collection[str]:
        """The names of those that have had a bundle published."""


class PublishedPolicies:
    """For a control plane in this process, which calls `use` whenever it publishes."""

    def __init__(self) -> None:
        self._bundles: Mapping[str, Bundle] = {}
        self._default = ""

    def use(self, bundles: Mapping[str, Bundle], default: str) -> None:
        """By the name of the Gateway."""
        self._bundles, self._default = bundles, default

    def bundle(self, gateway: str | None = None) -> Bundle | None:
        return self._bundles.get(self.name_of(gateway))

    def name_of(self, gateway: str | None = None) -> str:
        return gateway or self._default

    def gateways(self) -> Collection[str]:
        return self._bundles.keys()
