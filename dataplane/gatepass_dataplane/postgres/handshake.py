"""From a tunnel's first byte to a server that is ready for queries."""

import ssl
from dataclasses import dataclass, field

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane import contexts
from gatepass_dataplane.leg import Leg
from gatepass_dataplane.postgres import login, messages, startup
from gatepass_dataplane.postgres.messages import INT32, Backend
from gatepass_dataplane.postgres.refusals import FatalError, violation

ALPN = "postgresql"
_MAX_GREETING_MESSAGES = 256
_FOLLOWED_SETTINGS = {
    # What is not reported is taken to be what leaves the least readable.
    "client_encoding": "unknown",
    "server_encoding": "unknown",
    "standard_conforming_strings": "off",
    "default_transaction_read_only": "",
    "search_path": "",
    "session_authorization": "",
}


@dataclass
class Greeting:
    """What the server says between a login and its first ReadyForQuery."""

    said: list[bytes] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=_FOLLOWED_SETTINGS.copy)
    key: bytes | None = None


async def read_packet(client: Leg) -> tuple[int, bytes]:
    (length,) = INT32.unpack(await client.read(INT32.size))
    if not 8 <= length <= startup.MAX_PACKET_BYTES:
        raise violation("invalid length of startup packet")
    packet = await client.read(length - INT32.size)
    return INT32.unpack_from(packet)[0], packet[INT32.size :]


async def accept_tls(client: Leg, certificate_pem: bytes, *, is_direct: bool) -> None:
    if not is_direct:
        if client.has_unread:
            raise violation("received unencrypted data after the request for TLS")
        client.write(b"S")
    try:
        await client.start_tls(contexts.accepting(certificate_pem, ALPN))
    except ssl.SSLError as error:
        raise violation(f"TLS with the client failed: {error.reason}") from None
    if is_direct and client.tls and client.tls.selected_alpn_protocol() != ALPN:
        raise violation(f'direct TLS needs the ALPN protocol "{ALPN}"')


async def read_greeting(server: Leg) -> Greeting:
    greeting = Greeting()
    for _ in range(_MAX_GREETING_MESSAGES):
        kind, body = await login.read_message(server)
        if kind == Backend.READY:
            return greeting
        if kind == Backend.ERROR:
            raise login.ServerRefusedError(body)
        if kind == Backend.KEY_DATA:
            greeting.key = body
        elif kind in (Backend.PARAMETER_STATUS, Backend.NOTICE):
            greeting.said.append(messages.message(kind, body))
            name, value = messages.read_setting(body)
            if kind == Backend.PARAMETER_STATUS and name in greeting.settings:
                greeting.settings[name] = value
        else:
            break
    raise FatalError(SqlReason.LOGIN_FAILED, "the server's greeting is not PostgreSQL's")
