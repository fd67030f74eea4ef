"""SL5's `config.toml`, with its keys and variables."""

import logging
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)

from gatepass.destinations import Destination, parse_listen_address
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.files import read_file
from gatepass.pki.certificates import DEFAULT_IDENTITY_OID, check_oid
from gatepass.registry.database import Database
from gatepass.resources.text import Text, UnreadableError
from gatepass_dataplane.gateway.authorizer import RegistryAccess
from gatepass_dataplane.gateway.service import GatewayConfig

_LEVELS = {
    "trace": logging.DEBUG,
    "debug": logging.DEBUG,
    "info": logging.INFO,
    "warn": logging.WARNING,
    "warning": logging.WARNING,
    "error": logging.ERROR,
    "off": logging.CRITICAL,
}
_OUR_TARGETS = ("agent_gateway", "gatepass")


def parse_log_filter(text: str) -> int:
    """A Rust `tracing` filter. Our own target's level wins; other crates' mean nothing here."""
    general, ours = None, []
    for directive in filter(None, (each.strip().lower() for each in text.split(","))):
        target, _, level = directive.rpartition("=")
        if not target and level.startswith(_OUR_TARGETS):
            target, level = level, "trace"
        if level not in _LEVELS:
            raise InvalidValueError(f"{level!r} is not one of {', '.join(_LEVELS)}")
        if not target:
            general = _LEVELS[level]
        elif target.startswith(_OUR_TARGETS):
            ours.append(_LEVELS[level])
    return min(ours, default=general or logging.INFO)


_Milliseconds = Annotated[int, Field(gt=0, le=3_600_000)]
_Text = Annotated[str, Field(min_length=1)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, hide_input_in_errors=True)


class _Server(_Section):
    listen_addr: Annotated[
        Destination, PlainValidator(lambda text: parse_listen_address(str(text)))
    ]
    tls_cert_path: _Text
    tls_key_path: _Text


class _Policy(_Section):
    client_ext_oid: Annotated[str, AfterValidator(check_oid)] = DEFAULT_IDENTITY_OID
    database_url: _Text | None = Field(None, repr=False)
    database_url_env: _Text | None = None
    max_connections: Annotated[int, Field(gt=0, le=1000)] = 5
    connect_timeout_ms: _Milliseconds = 5000
    pool_acquire_timeout_ms: _Milliseconds = 1000
    query_timeout_ms: _Milliseconds = 500

    @model_validator(mode="after")
    def _one_database(self) -> Self:
        if (self.database_url is None) == (self.database_url_env is None):
            raise InvalidValueError("set exactly one of database_url and database_url_env")
        return self


class _Observability(_Section):
    log_level: Annotated[int, PlainValidator(lambda text: parse_log_filter(str(text)))]
    otlp_endpoint: _Text | None = None


class _File(_Section):
    server: _Server
    policy: _Policy
    observability: _Observability


@dataclass(frozen=True)
class Sl5Config:
    gateway: GatewayConfig
    log_level: int
    logs_to_stdout: bool


def load_sl5_config(path: Path, environment: Mapping[str, str] = os.environ) -> Sl5Config:
    file = _parse(path)
    server, policy = file.server, file.policy
    url = policy.database_url or environment.get(policy.database_url_env or "")
    if not url:
        raise GatepassError(f"{path}: policy.database_url_env: that variable is empty or not set")
    database = Database(
        url,
        connect_timeout=policy.connect_timeout_ms / 1000,
        query_timeout=policy.query_timeout_ms / 1000,
    )
    gateway = GatewayConfig(
        listen=server.listen_addr,
        certificate=Path(server.tls_cert_path),
        key=Path(server.tls_key_path),
        registry=RegistryAccess(
            database, policy.max_connections, policy.pool_acquire_timeout_ms / 1000
        ),
        bundle=None,
        sl5_identity_oid=policy.client_ext_oid,
        otlp_endpoint=file.observability.otlp_endpoint,
    )
    to_stdout = environment.get("AGENT_GATEWAY_LOG_STDOUT", "").strip().lower()
    is_silenced = to_stdout in ("0", "false", "off", "no")
    return Sl5Config(gateway, file.observability.log_level, not is_silenced)


def _parse(path: Path) -> _File:
    try:
        return _File.model_validate(tomllib.loads(Text(read_file(path)).clean))
    except (UnreadableError, tomllib.TOMLDecodeError) as error:
        raise GatepassError(f"{path}: {error}") from None
    except ValidationError as invalid:
        lines = (
            f"{path}: {'.'.join(map(str, error['loc']))}: "
            + ("unknown key" if error["type"] == "extra_forbidden" else error["msg"])
            for error in invalid.errors()
        )
        raise GatepassError("\n".join(lines).replace("Value error, ", "")) from None
