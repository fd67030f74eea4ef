"""What a Backend of kind `mysql` adds to any other."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field, StrictStr

from gatepass.resources.base import Fault, Model
from gatepass.resources.checked import one_of
from gatepass.resources.db_service import CredentialsRef, LogLevel
from gatepass.resources.fields import matching

DEFAULT_PORT = 3306
LOGIN_KEYS = ("username", "password")
"""The entries of the Secret that `credentialsRef` names."""

_ServerName = Annotated[
    StrictStr, Field(max_length=253), matching(r"[A-Za-z0-9:][-A-Za-z0-9.:_]*", "a host's name")
]


class MySqlSettings(Model):
    credentials_ref: CredentialsRef | None = Field(
        default=None,
        description="A Secret in the same namespace, with `username` and `password`, with which "
        "the gateway logs in. Without it, the client's login is relayed.",
    )
    tls: Literal["verify", "disabled"] = Field(
        default="verify",
        description="`verify` requires TLS to the server, and checks its certificate and name. "
        "`disabled` speaks plaintext, for a network that you trust.",
    )
    server_name: _ServerName | None = Field(
        default=None,
        description="The name in the server's certificate. Without it, the host of `url` is. "
        "With a `connector`, `verify` requires it.",
    )
    log_statements: Annotated[LogLevel, one_of(LogLevel)] = Field(
        default=LogLevel.PARAMETERS_REDACTED,
        description="How much of a statement's text is in its audit record.",
    )

    @property
    def uses_tls(self) -> bool:
        return self.tls == "verify"

    def faults(self) -> Iterator[Fault]:
        if self.server_name and not self.uses_tls:
            yield Fault(("serverName",), "verifies nothing while `tls` is `disabled`")

    def faults_beside(self, *, has_connector: bool, has_ca: bool) -> Iterator[Fault]:
        """What is wrong between these and the rest of the spec, whose fields the faults name."""
        if self.uses_tls and has_connector and not self.server_name:
            message = "is required with a `connector`, unless `tls` is `disabled`"
            yield Fault(("mysql", "serverName"), message)
        if has_ca and not self.uses_tls:
            yield Fault(("upstreamCa",), "verifies nothing while `mysql.tls` is `disabled`")
