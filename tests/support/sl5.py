"""A database that holds only SL5's schema, with rows written and signed as its scripts do."""

import subprocess
from datetime import timedelta

import asyncpg
import pytest

from gatepass.registry.schema import migrations
from gatepass.times import utc_now
from tests.support.programs import require

HOUR = timedelta(hours=1)


def openssl(*arguments, stdin=None):
    command = [require("openssl"), *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, check=True).stdout


class Registry:
    """Nothing here uses Gatepass's code for the text or the signature."""

    def __init__(self, sql, folder):
        self.sql, self._folder, self._count = sql, folder, 0

    async def add_key(self, key_id="org-ops"):
        file = self._folder / f"{key_id}.key"
        openssl("ecparam", "-name", "prime256v1", "-genkey", "-noout", "-out", file)
        await self.sql.execute(
            """INSERT INTO principal_signing_keys
                   (key_id, algorithm, public_key_spki_der, not_before, not_after)
               VALUES ($1, 'ecdsa_p256_sha256', $2, '-infinity', 'infinity')""",
            key_id,
            openssl("pkey", "-in", file, "-pubout", "-outform", "DER"),
        )

    async def delegate(self, destination, key_id="org-ops", lasting=24 * HOUR):
        await self.sql.execute(
            """INSERT INTO principal_key_permissions
                   (signing_key_id, destination, not_before, not_after)
               VALUES ($1, $2, now() - interval '1 day', now() + $3)""",
            key_id,
            destination,
            lasting,
        )

    async def permit(
        self, subject, destination, key_id="org-ops", starting=-HOUR, lasting=HOUR, name=None
    ):
        self._count += 1
        name = name or f"perm-{self._count}"
        start, end = utc_now() + starting, utc_now() + lasting
        text = (
            f"agent-gateway-permission-v1\npermission_id={name}\nsigning_key_id={key_id}\n"
            f"subject_identity={subject.identity}\nsubject_public_key_spki_der={subject.key.hex()}\n"
            f"destination={destination}\nnot_before={start:%Y-%m-%dT%H:%M:%S.%fZ}\n"
            f"not_after={end:%Y-%m-%dT%H:%M:%S.%fZ}\n"
        )
        signature = openssl(
            "dgst", "-sha256", "-sign", self._folder / f"{key_id}.key", stdin=text.encode()
        )
        await self.sql.execute(
            """INSERT INTO permission_registry (permission_id, signing_key_id, subject_identity,
                   subject_public_key_spki_der, destination, not_before, not_after, signature)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8)""",
            *(name, key_id, *subject, destination, start, end, signature),
        )

    async def grant(self, subject, destination, **times):
        await self.delegate(destination)
        await self.permit(subject, destination, **times)


class Sl5:
    def __init__(self, roles, url, registry):
        self._roles, self.url, self.registry = roles, url, registry
        self.certificate, self.key = roles.folder / "server.crt", roles.folder / "server.key"
        self.config = roles.folder / "config.toml"
        self.certify()

    def certify(self):
        openssl(
            *("req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=gateway"),
            *("-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost"),
            *("-keyout", self.key, "-out", self.certificate),
        )

    def configure(self, policy="", observability='log_level = "agent_gateway=debug,sqlx=warn"'):
        self.config.write_text(
            f'[server]\nlisten_addr = "127.0.0.1:0"\ntls_cert_path = "{self.certificate}"\n'
            f'tls_key_path = "{self.key}"\n[policy]\ndatabase_url_env = "REGISTRY"\n{policy}\n'
            f"[observability]\n{observability}\n"
        )

    async def start(self, url=None, **sections):
        self.configure(**sections)
        return await self._roles.gateway(
            self.certificate, "--config", self.config, env={"REGISTRY": url or self.url}
        )


@pytest.fixture
async def sl5(empty_database_url, roles):
    sql = await asyncpg.connect(empty_database_url)
    await sql.execute(migrations()[1].read_text())
    registry = Registry(sql, roles.folder)
    await registry.add_key()
    yield Sl5(roles, empty_database_url, registry)
    sql.terminate()
