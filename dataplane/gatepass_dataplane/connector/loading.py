"""From the connector's file, and those that it names, to what a connector runs on."""

import os
from dataclasses import dataclass
from pathlib import Path

from gatepass.config_files import parse_config
from gatepass.connectors.messages import MAX_ANNOUNCEMENT_BYTES
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.files import read_file
from gatepass.joining.tokens import JoinToken, ServiceAccountProof
from gatepass.pki.certificates import load_certificates
from gatepass.pki.nodes import Node
from gatepass.tunnel.dialling import Dialer
from gatepass_dataplane.connector.service import Setup
from gatepass_dataplane.connector.settings import Settings

PROXY_VARIABLE = "GATEPASS_PROXY"

# The rest of an announcement is for its services and its certificate.
_MAX_OFFERED_BYTES = MAX_ANNOUNCEMENT_BYTES * 3 // 4


@dataclass(frozen=True)
class Loaded:
    file: Path
    settings: Settings
    setup: Setup

    def locate(self, path: Path) -> Path:
        return self.file.parent / path

    def service_account(self) -> ServiceAccountProof | None:
        join = self.settings.join
        if not (join.service_account_token_file and join.ca_file):
            return None
        return ServiceAccountProof(
            *map(self.locate, (join.service_account_token_file, join.ca_file))
        )

    def proof(self) -> JoinToken | ServiceAccountProof | None:
        token_file = self.settings.join.token_file
        return self.service_account() or JoinToken.find(token_file and self.locate(token_file))

    def check_entitlement(self, node: Node) -> None:
        """The gateway decides. This only says so sooner, and keeps a reload from ending a link."""
        owners = (backend.service for backend in self.setup.backends if backend.service)
        for service in (*self.setup.services, *owners):
            if service not in node.services:
                raise GatepassError(
                    f"{self.file}: this connector is not entitled to the service {service}, "
                    f"only to {', '.join(node.services)}"
                )


def load(file: Path) -> Loaded:
    settings = parse_config(Settings, file, read_file(file))
    backends = settings.backends or ()
    offered = (backend.offer.model_dump_json(exclude_defaults=True) for backend in backends)
    if len("".join(offered).encode()) > _MAX_OFFERED_BYTES:
        raise GatepassError(f"{file}: the backends' rules take over {_MAX_OFFERED_BYTES:,} bytes")
    dialer, drain_timeout = _dialer(file, settings), settings.drain_timeout.total_seconds()
    setup = Setup(settings.gateways, backends, settings.named_services, dialer, drain_timeout)
    return Loaded(file, settings, setup)


def _dialer(file: Path, settings: Settings) -> Dialer:
    outer_ca_pem = None
    if settings.outer_ca_file:
        outer_ca_pem = read_file(path := file.parent / settings.outer_ca_file)
        try:
            load_certificates(outer_ca_pem)
        except InvalidValueError as error:
            raise GatepassError(f"{path}: {error}") from None
    try:
        return Dialer(
            transports=("h2", "websocket")
            if settings.transport == "auto"
            else (settings.transport,),
            proxy=settings.proxy or os.environ.get(PROXY_VARIABLE) or None,
            outer_ca_pem=outer_ca_pem,
            server_name=settings.server_name,
        )
    except InvalidValueError as error:
        raise GatepassError(f"{PROXY_VARIABLE}: {error}") from None
