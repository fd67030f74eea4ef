"""A login of its own for each database role: making up its URL, and making that URL work."""

import asyncio
import secrets
import time
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import SplitResult, quote, unquote, unquote_plus, urlsplit

import asyncpg

from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.registry import schema
from gatepass.registry.database import Connection, Database, DatabaseRole, DatabaseUnavailableError

ENTRIES = {role.name.lower(): role for role in DatabaseRole}
"""The role of each entry in the Secret of URLs."""
_LOGINS_LOCK = 0x676174656C6F6773  # "gatelogs"
_RETRY_SECONDS = 0.5
# The password goes as a parameter, and the error is raised anew without the statement that
# failed, so that the server's log shows neither.
_CREATE_LOGIN = """
DO $$
DECLARE
    login text := current_setting('gatepass.login');
BEGIN
    EXECUTE format('CREATE ROLE %I LOGIN PASSWORD %L IN ROLE %I',
                   login, current_setting('gatepass.password'), current_setting('gatepass.role'));
    EXECUTE format('GRANT CONNECT ON DATABASE %I TO %I', current_database(), login);
    EXECUTE format('ALTER ROLE %I SET search_path = %I', login, current_schema());
EXCEPTION WHEN OTHERS THEN
    RAISE EXCEPTION USING MESSAGE = SQLERRM, ERRCODE = SQLSTATE;
END $$"""

log = get_logger()


class Login(NamedTuple):
    name: str
    password: str

    def __repr__(self) -> str:
        return f"Login({self.name!r})"

    @classmethod
    def generate(cls, role: DatabaseRole) -> "Login":
        """Names belong to the whole server, which other installations may share."""
        return cls(f"{role}_{secrets.token_hex(6)}", secrets.token_urlsafe(32))

    @classmethod
    def of(cls, url: str) -> "Login":
        parts = _split(url)
        options = dict(map(_option, parts.query.split("&")))
        return cls(
            unquote(parts.username or "") or options.get("user", ""),
            unquote(parts.password or "") or options.get("password", ""),
        )

    def on_server_of(self, owner_url: str) -> str:
        """The owner's hosts, database and options, with nothing of the owner's login."""
        parts = _split(owner_url)
        hosts = parts.netloc.rpartition("@")[2]
        options = [o for o in parts.query.split("&") if _option(o)[0] not in ("user", "password")]
        path = parts.path
        if not path.strip("/") and not {"dbname", "database"} & {_option(o)[0] for o in options}:
            # The default database is named after whoever logs in.
            path = f"/{quote(Login.of(owner_url).name, safe='')}"
        login = f"{quote(self.name, safe='')}:{quote(self.password, safe='')}"
        return SplitResult(parts.scheme, f"{login}@{hosts}", path, "&".join(options), "").geturl()


def derive_urls(owner_url: str, current: Mapping[str, str]) -> dict[str, str]:
    """A URL for each entry, on the owner's server. Those in `current` keep their logins."""
    logins = {
        entry: Login.of(current[entry]) if entry in current else Login.generate(role)
        for entry, role in ENTRIES.items()
    }
    return {entry: login.on_server_of(owner_url) for entry, login in logins.items()}


async def prepare_database(owner_url: str, urls: Mapping[DatabaseRole, str], wait: float) -> None:
    """Wait for Postgres, migrate, and see that each URL works. Safe to run many times at once."""
    owner = Database(owner_url, connect_timeout=3, query_timeout=600)
    await _wait_for(owner, wait)
    log.info("the schema is up to date", applied=await schema.migrate(owner))
    for role, url in urls.items():
        if await _why_unusable(Database(url, role)) is None:
            continue
        async with owner.connection() as connection:
            await _create_login(connection, Login.of(url), role)
        if why := await _why_unusable(Database(url, role)):
            raise GatepassError(f"the login for {role} exists, but its URL does not work: {why}")


async def _wait_for(database: Database, wait: float) -> None:
    deadline, said = time.monotonic() + wait, None
    while why := await _why_unusable(database):
        if time.monotonic() > deadline:
            raise GatepassError(f"gave up after {wait:g} s: {why}")
        if why != said:
            log.info("waiting for Postgres", error=(said := why))
        await asyncio.sleep(_RETRY_SECONDS)


async def _why_unusable(database: Database) -> str | None:
    try:
        async with database.connection():
            return None
    except DatabaseUnavailableError as error:
        return str(error)


async def _create_login(connection: Connection, login: Login, role: DatabaseRole) -> None:
    """One that exists is left as it is: it may be someone else's."""
    if not (login.name and login.password):
        raise GatepassError(f"the URL for {role} does not work, and has no login to create")
    async with connection.transaction():
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOGINS_LOCK)
        if await connection.fetchval("SELECT true FROM pg_roles WHERE rolname = $1", login.name):
            return
        for name, value in {"login": login.name, "password": login.password, "role": role}.items():
            await connection.execute("SELECT set_config($1, $2, true)", f"gatepass.{name}", value)
        try:
            await connection.execute(_CREATE_LOGIN)
        except asyncpg.InsufficientPrivilegeError as error:
            raise GatepassError(
                f"cannot create the login {login.name}: {error}. The owner needs CREATEROLE, and "
                f"{role} WITH ADMIN OPTION"
            ) from None
    log.info("created a login", login=login.name, role=role)


def _split(url: str) -> SplitResult:
    try:
        parts = urlsplit(url)
    except ValueError:
        parts = None
    # An unescaped `/`, `?` or `#` in a password would carry a piece of it into the derived URLs.
    if (
        parts is None
        or parts.scheme not in ("postgres", "postgresql")
        or "@" in parts.path + parts.query
        or "#" in url
    ):
        raise GatepassError(
            "a database URL is malformed; write postgresql://user:password@host:port/name, "
            "with special characters percent-encoded"
        )
    return parts


def _option(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    return unquote_plus(name), unquote_plus(value)
