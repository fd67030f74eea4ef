"""Options that several commands share."""

import logging
import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gatepass.identities import service_account_identity

StateOption = Annotated[
    Path | None,
    typer.Option(
        "--state",
        metavar="DIR",
        help="The state folder of a `gatepass up`. Default: the current kubeconfig.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
_DATABASE_URL = typer.Option(
    "--database-url",
    metavar="URL",
    envvar="GATEPASS_DATABASE_URL",
    help="Postgres. The variable keeps its password out of the process list.",
)
DatabaseUrlOption = Annotated[str | None, _DATABASE_URL]
RequiredDatabaseUrl = Annotated[str, _DATABASE_URL]
RetentionOption = Annotated[
    str | None,
    typer.Option(
        "--audit-retention", metavar="DURATION", help="Each day, prune older audit records: 90d."
    ),
]
OtlpOption = Annotated[
    str | None,
    typer.Option(
        "--otlp-endpoint",
        metavar="URL",
        envvar="GATEPASS_OTLP_ENDPOINT",
        help="Send traces to this OTLP/gRPC collector.",
    ),
]


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"

    @property
    def number(self) -> int:
        return logging.getLevelNamesMapping()[self.name]


LogLevelOption = Annotated[LogLevel, typer.Option("--log-level", help="The least that is logged.")]


def parse_service_account(text: str) -> str:
    """The identity that `--as NAMESPACE/SERVICEACCOUNT` stands for."""
    if not (match := re.fullmatch(r"([a-z0-9-]{1,63})/([a-z0-9.-]{1,253})", text)):
        raise typer.BadParameter(
            f"{text!r} is not NAMESPACE/SERVICEACCOUNT, in lower case", param_hint="--as"
        )
    return service_account_identity(*match.groups())
