"""The part of a bundle that policy is judged from: the policies, and the resources they govern."""

from collections.abc import Mapping
from typing import Literal

from gatepass.permissions.delegations import PinnedDelegation
from gatepass.permissions.parts import Part, Pattern, omitted_if_empty
from gatepass.resources.access import ApprovalSettings
from gatepass.resources.access import Login as Login

Kind = Literal["postgres", "mysql", "tcp", "udp", "ws", "http", "mcp", "kubernetes", "ssh"]


class Reachable(Part):
    """A DBService or Backend that this Gateway serves."""

    key: str
    """That of its claims: `Backend namespace/name`."""
    kind: Kind
    namespace: str
    name: str
    destination: Pattern
    """The one that a person asks the gateway for."""
    upstream: Pattern | None = omitted_if_empty(None)
    """Where a Backend's `url` leads."""
    hosts: tuple[Pattern, ...] = omitted_if_empty(())
    labels: Mapping[str, str] = omitted_if_empty({})
    environment: str | None = omitted_if_empty(None)
    approvals: int = 1
    """How many must approve: its own number, its environment's, or the Gateway's."""
    sets_approvals: bool = omitted_if_empty(False)
    """Whether that number is its own."""
    reach: tuple[PinnedDelegation, ...] = omitted_if_empty(())
    """A DBService's upstream may have only an address that one of these admits."""


class PolicyText(Part):
    name: str
    """The AccessPolicy's `namespace/name`."""
    governs: str
    """`EVERYONE` for the administrator's, and otherwise its namespace."""
    text: str | None
    """None if it is not in force. Its forbids are then unknown, so all it governs is refused."""


class Access(Part):
    login: Login | None = None
    approvals: ApprovalSettings = ApprovalSettings()
    policies: tuple[PolicyText, ...] = ()
    resources: Mapping[str, Reachable] = omitted_if_empty({})
    """By key."""
