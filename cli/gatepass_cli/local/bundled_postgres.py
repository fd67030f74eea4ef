"""The embedded Postgres as the chart runs it: in the foreground, for other pods, over TLS only."""

import asyncio
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import NameOID

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.files import write_file
from gatepass.health import serve_health
from gatepass.pki.ca import CA_LIFETIME, Credential
from gatepass.pki.certificates import start_certificate
from gatepass.registry.database import Database, DatabaseUnavailableError
from gatepass.times import utc_now
from gatepass_cli.local.postgres import OWNER, EmbeddedPostgres, Shutdown

_WATCH_SECONDS = 0.2


class BundledPostgres(EmbeddedPostgres):
    # Recovery after a kill replays the log, which takes as long as the volume is slow.
    _start_timeout = 1800.0

    def __init__(self, folder: Path, host: str, port: int, password: str) -> None:
        super().__init__(folder)
        self._host = host
        self._port = port
        self._password = password

    async def serve(self, health: Destination) -> None:
        """Run until cancelled. If the server ends by itself, that is an error."""
        stored_url = await self.start()
        try:
            await self._follow_password(stored_url)
            async with serve_health(health, lambda: None if self._is_ready() else "recovering"):
                while self._program is not None and not self._program.has_ended():  # noqa: ASYNC110
                    await asyncio.sleep(_WATCH_SECONDS)
            raise GatepassError("Postgres has stopped")
        finally:
            await self.stop()

    async def _follow_password(self, stored_url: str) -> None:
        """The Secret may have been replaced since the volume was made, and the Secret wins."""
        if stored_url == self._url(self._password):
            return
        try:
            async with Database(stored_url).connection() as connection:
                literal = await connection.fetchval("SELECT quote_literal($1)", self._password)
                await connection.execute(f"ALTER ROLE {OWNER} PASSWORD {literal}")
        except DatabaseUnavailableError:
            # An earlier start may have got as far as that.
            await (await Database(self._url(self._password)).connect()).close()
        write_file(self._folder / "password", self._password.encode())

    def _new_password(self) -> str:
        return self._password

    def _url(self, password: str) -> str:
        login = f"{OWNER}:{quote(password, safe='')}"
        return f"postgresql://{login}@127.0.0.1:{self._port}/postgres?sslmode=require"

    def _configure(self) -> dict[str, str]:
        # For `fsGroup`, the kubelet opens the whole volume to the group, which Postgres refuses.
        self._data.chmod(0o700)
        self._put("server.pem", _self_signed().to_pem())
        self._put("pg_hba.conf", b"hostssl all all all scram-sha-256\n")
        return super()._configure() | {
            "listen_addresses": self._host,
            "shared_buffers": "128MB",
            "ssl": "on",
            "ssl_cert_file": "server.pem",
            "ssl_key_file": "server.pem",
            # A pod that vanishes must not keep its connections, or its locks, for hours.
            "tcp_keepalives_idle": "30",
            "tcp_keepalives_interval": "10",
            "tcp_keepalives_count": "3",
        }

    def _put(self, name: str, content: bytes) -> None:
        write_file(self._data / name, content)
        if self._user is not None:
            os.chown(self._data / name, *self._user)

    def _log(self, output: bytes) -> None:
        with suppress(OSError):
            sys.stderr.buffer.write(output)
            sys.stderr.buffer.flush()

    def _shutdown(self) -> Shutdown:
        # Within the pod's 30 s.
        return ((signal.SIGINT, 25.0), (signal.SIGQUIT, 2.0), (signal.SIGKILL, 0.5))


def _self_signed() -> Credential:
    name, key = "gatepass postgres", keys.generate_key()
    certificate = (
        start_certificate(name, key.public_key(), utc_now(), CA_LIFETIME)
        .issuer_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)]))
        .sign(key, hashes.SHA256())
    )
    return Credential(certificate, key)
