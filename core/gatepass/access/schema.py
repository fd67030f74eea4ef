"""The schema that ships with Gatepass, and the names in it that code needs."""

from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cedarpy import Schema

CONNECT_ACTIONS: Mapping[str, str] = {
    "postgres": "dbConnect",
    "mysql": "dbConnect",
    "tcp": "tcpConnect",
    "udp": "tcpConnect",
    "ws": "httpConnect",
    "http": "httpConnect",
    "mcp": "mcpConnect",
    "kubernetes": "k8sAccess",
    "ssh": "sshConnect",
}
"""By the kind of resource."""

ACTION_GROUPS: Mapping[str, tuple[str, ...]] = {
    "dbConnect": ("use", "connect"),
    "tcpConnect": ("use", "connect"),
    "k8sAccess": ("use", "connect"),
    "httpConnect": ("use", "connect", "http"),
    "httpRequest": ("use", "http"),
    "mcpConnect": ("use", "connect", "mcp"),
    "mcpCallTool": ("use", "mcp"),
    "mcpReadResource": ("use", "mcp"),
    "mcpGetPrompt": ("use", "mcp"),
    "sshConnect": ("use", "connect", "ssh"),
    "sshForwardLocal": ("use", "ssh"),
    "sshForwardRemote": ("use", "ssh"),
    "approve": (),
}

TIME_FIELDS = frozenset({"now", "hour", "weekday"})
ARGUMENT_FIELDS = frozenset(
    {"argumentNames", "strings", "numbers", "decimals", "booleans", "lists"}
)


def schema_text() -> str:
    return files(__package__).joinpath("schema.cedarschema").read_text()


@cache
def schema() -> "Schema":
    import cedarpy  # a gateway without policies does not pay for it

    return cedarpy.Schema.from_str(schema_text())
