"""Authentication: the gateway's own with a Secret's password, or else the client's, relayed."""

import asyncio
import hashlib

from scramp import ScramClient, ScramException  # type: ignore[import-untyped]

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.leg import Leg
from gatepass_dataplane.postgres import messages
from gatepass_dataplane.postgres.messages import INT32, Backend, Frontend
from gatepass_dataplane.postgres.refusals import FatalError, violation

OK, CLEARTEXT, MD5, SASL, SASL_CONTINUE, SASL_FINAL = 0, 3, 5, 10, 11, 12
_GSS = frozenset({7, 8, 9})
_SCRAM, _SCRAM_PLUS = b"SCRAM-SHA-256", b"SCRAM-SHA-256-PLUS"
_MAX_MESSAGE_BYTES = 1 << 16
_MAX_ROUNDS = 16


class ServerRefusedError(Exception):
    def __init__(self, body: bytes) -> None:
        self.message = messages.message(Backend.ERROR, body)
        self.sqlstate = messages.report_fields(body).get("C", "")


async def read_message(leg: Leg) -> tuple[int, bytes]:
    kind, length = messages.read_header(await leg.read(messages.HEADER_BYTES))
    if not 4 <= length <= _MAX_MESSAGE_BYTES:
        raise violation(f"invalid message length {length} during authentication")
    return kind, await leg.read(length - 4)


async def log_in(server: Leg, user: bytes, password: bytes) -> None:
    await _answer(server, *await _request(server), user, password)


async def relay_login(client: Leg, server: Leg, user: bytes) -> None:
    for _ in range(_MAX_ROUNDS):
        code, data = await _request(server)
        if code == OK:
            return
        if code in _GSS:
            raise _failed("GSSAPI and SSPI authentication cannot be relayed")
        # A binding to the client's channel can never match the server's.
        offered = [name for name in data.split(b"\0") if name and not name.endswith(b"-PLUS")]
        shown = b"".join(name + b"\0" for name in offered) + b"\0" if code == SASL else data
        client.write(messages.authentication(code, shown))
        if code == SASL_FINAL:
            continue
        response = await _response(client)
        if code == SASL and _SCRAM_PLUS in data and _could_bind(response) and client.tls:
            # The server would take this client's proof for a downgrade, and nobody can alter it.
            # So the client is asked for its password, inside TLS, and each leg stands alone.
            client.write(messages.authentication(CLEARTEXT))
            password = (await _response(client)).removesuffix(b"\0")
            await _answer(server, code, data, user, password)
            return
        server.write(messages.message(Frontend.PASSWORD, response))
    raise _failed("authentication does not end")


def _could_bind(initial_response: bytes) -> bool:
    return initial_response.partition(b"\0")[2][4:].startswith(b"y,")


async def _request(server: Leg) -> tuple[int, bytes]:
    kind, body = await read_message(server)
    if kind == Backend.ERROR:
        raise ServerRefusedError(body)
    if kind != Backend.AUTHENTICATION or len(body) < INT32.size:
        raise _failed("the server does not speak PostgreSQL's protocol")
    return INT32.unpack_from(body)[0], body[INT32.size :]


async def _response(client: Leg) -> bytes:
    kind, body = await read_message(client)
    if kind == Frontend.TERMINATE:
        raise ConnectionResetError
    if kind != Frontend.PASSWORD:
        raise violation(f"expected a password response, got message type {kind}")
    return body


async def _answer(server: Leg, code: int, data: bytes, user: bytes, password: bytes) -> None:
    if code == OK:
        return
    if code == SASL:
        await _scram(server, data.split(b"\0"), password)
    elif code == CLEARTEXT:
        server.write(messages.message(Frontend.PASSWORD, password, b"\0"))
    elif code == MD5:
        server.write(messages.message(Frontend.PASSWORD, _md5(user, password, data), b"\0"))
    else:
        raise _failed(f"the server asks for authentication method {code}, which is not supported")
    await _expect(server, OK)


async def _scram(server: Leg, offered: list[bytes], password: bytes) -> None:
    usable = (_SCRAM, _SCRAM_PLUS) if server.tls else (_SCRAM,)
    mechanisms = [name.decode() for name in usable if name in offered]
    if not mechanisms:
        raise _failed("the server offers no SASL mechanism that is supported")
    binding = ("tls-server-end-point", server.tls) if server.tls else None
    try:
        # The server takes the user from the startup packet, and ignores this one.
        scram = ScramClient(mechanisms, "gatepass", password.decode(), channel_binding=binding)
        first = scram.get_client_first().encode()
        initial = scram.mechanism_name.encode(), b"\0", INT32.pack(len(first)), first
        server.write(messages.message(Frontend.PASSWORD, *initial))
        scram.set_server_first((await _expect(server, SASL_CONTINUE)).decode())
        final = await asyncio.to_thread(scram.get_client_final)
        server.write(messages.message(Frontend.PASSWORD, final.encode()))
        scram.set_server_final((await _expect(server, SASL_FINAL)).decode())
    except (ScramException, ValueError):
        # The library's message may quote the password.
        raise _failed("SCRAM failed: the password or the server's proof is not valid") from None


async def _expect(server: Leg, wanted: int) -> bytes:
    code, data = await _request(server)
    if code != wanted:
        raise _failed("the server broke off authentication")
    return data


def _md5(user: bytes, password: bytes, salt: bytes) -> bytes:
    stored = hashlib.md5(password + user).hexdigest().encode()  # noqa: S324
    return b"md5" + hashlib.md5(stored + salt).hexdigest().encode()  # noqa: S324


def _failed(why: str) -> FatalError:
    return FatalError(SqlReason.LOGIN_FAILED, f"Gatepass cannot log in: {why}")
