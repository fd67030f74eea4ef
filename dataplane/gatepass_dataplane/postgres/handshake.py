"""From a tunnel's first byte to a server that is ready for queries."""

import ssl
from dataclasses import dataclass, field
from functools import lru_cache

from gatepass.sql.verdicts import SqlReason
from gatepass.tunnel.tls import load_identity
from gatepass_dataplane.postgres import login, messages, startup
from gatepass_dataplane.postgres.leg import Leg
from gatepass_dataplane.postgres.messages import INT32, Backend
from gatepass_dataplane.postgres.refusals import FatalError, violation

TLS_RECORD = b"\x16"
_ALPN = "postgresql"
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
        await client.start_tls(_context(certificate_pem))
    except ssl.SSLError as error:
        raise violation(f"TLS with the client failed: {error.reason}") from None
    if is_direct and client.tls and client.tls.selected_alpn_protocol() != _ALPN:
        raise violation(f'direct TLS needs the ALPN protocol "{_ALPN}"')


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


@lru_cache(maxsize=256)
def _context(certificate_pem: bytes) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION | ssl.OP_NO_TICKET
    context.num_tickets = 0
    context.set_alpn_protocols([_ALPN])
    load_identity(context, certificate_pem, certificate_pem)
    return context
