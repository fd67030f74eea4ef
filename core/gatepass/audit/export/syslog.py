"""CEF over syslog: RFC 5424 messages, in datagrams or counted by octets (RFC 6587, RFC 5425)."""

import asyncio
import fcntl
import os
import re
import socket
import ssl
import sys
import termios
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from gatepass.audit.export.cef import cef_line
from gatepass.audit.export.events import Event, Outcome
from gatepass.audit.export.sinks import SinkUnavailableError
from gatepass.destinations import Destination
from gatepass.errors import GatepassError

_TIMEOUT = 15.0
_LOOK_SECONDS = 0.01
_LOG_AUDIT = 13
_SEVERITIES = {Outcome.SUCCESS: 6, Outcome.FAILURE: 5, Outcome.DENIED: 4, Outcome.ALARM: 2}


def syslog_message(event: Event, host: str) -> bytes:
    priority = _LOG_AUDIT * 8 + _SEVERITIES[event.outcome]
    host = host if re.fullmatch("[!-~]{1,255}", host) else "-"
    return f"<{priority}>1 {event.time} {host} gatepass - - - ".encode() + cef_line(event)


@dataclass(frozen=True)
class Syslog:
    address: Destination
    is_udp: bool = False
    tls: ssl.SSLContext | None = None

    async def deliver(self, events: Sequence[Event]) -> None:
        host = socket.gethostname()
        messages = [syslog_message(event, host) for event in events]
        try:
            await asyncio.to_thread(self._datagrams if self.is_udp else self._stream, messages)
        except ssl.SSLCertVerificationError as error:
            raise GatepassError(f"syslog at {self.address}: {error.verify_message}") from None
        except OSError as error:
            why = error.strerror or str(error)
            raise SinkUnavailableError(f"syslog at {self.address}: {why}") from None

    def _datagrams(self, messages: Sequence[bytes]) -> None:
        family, kind, _, _, address = socket.getaddrinfo(*self.address, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as sender:
            sender.settimeout(_TIMEOUT)
            sender.connect(address)
            for message in messages:
                sender.send(message)
            _raise_pending(sender)

    def _stream(self, messages: Sequence[bytes]) -> None:
        """Syslog has no acknowledgement. The nearest thing is an orderly close in answer to ours,
        since a server that ends with unread data resets. So each batch has its own connection."""
        frames = b"".join(b"%d %s" % (len(message), message) for message in messages)
        with socket.create_connection(self.address, _TIMEOUT) as plain:
            if self.tls is None:
                plain.sendall(frames)
                plain.shutdown(socket.SHUT_WR)
                if plain.recv(1):
                    raise OSError("it answers, which a syslog server does not")
                _until_received(plain)
                return
            with self.tls.wrap_socket(plain, server_hostname=self.address.host) as secure:
                secure.sendall(frames)
                with suppress(ssl.SSLEOFError):  # Many close without a close_notify of their own.
                    secure.unwrap()
                _until_received(secure)


def _until_received(sender: socket.socket) -> None:
    """A server that closed before the batch arrived seems orderly, until its reset follows."""
    deadline = time.monotonic() + _TIMEOUT
    while sys.platform == "linux" and any(fcntl.ioctl(sender, termios.TIOCOUTQ, bytes(4))):
        _raise_pending(sender)
        if time.monotonic() > deadline:
            raise OSError("it closed the connection without taking the messages")
        time.sleep(_LOOK_SECONDS)
    _raise_pending(sender)


def _raise_pending(sender: socket.socket) -> None:
    if code := sender.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise OSError(code, os.strerror(code))
