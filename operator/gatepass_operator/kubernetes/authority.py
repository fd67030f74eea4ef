"""The authority in a cluster, where Kubernetes says whose a token is."""

import asyncio
import tempfile
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from gatepass.audit.log import AuditLog
from gatepass.audit.stores import PostgresStore
from gatepass.destinations import Destination
from gatepass.files import read_file, write_file
from gatepass.health import serve_health
from gatepass.identities import SERVICE_ACCOUNT_PREFIX, service_account_identity
from gatepass.logs import get_logger
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Keyring, load_lineage
from gatepass.registry.database import Database, DatabaseRole
from gatepass.registry.notices import Notices
from gatepass.registry.schema import check_schema
from gatepass.service import background
from gatepass_operator.authority.announcing import Announcer
from gatepass_operator.authority.answering import Bearer
from gatepass_operator.authority.api import Authority
from gatepass_operator.authority.destinations import DestinationFeed
from gatepass_operator.authority.enrolments import pod_holder
from gatepass_operator.authority.policies_cluster import ClusterPolicies
from gatepass_operator.authority.routes import AuthorityRoutes
from gatepass_operator.authority.witness import Witness
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import (
    CONFIG_MAP,
    MERGE_PATCH,
    SECRET,
    TOKEN_REVIEW,
    Access,
    Api,
    ApiError,
    connect,
)
from gatepass_operator.kubernetes.lineage import FOLLOW_SECONDS, KEYRING, read_lineage
from gatepass_operator.kubernetes.objects import secret_values
from gatepass_operator.kubernetes.settings import ClusterSettings

_EXPORT_SECONDS = 5.0

log = get_logger()


async def review_token(api: Api, token: str) -> Bearer | None:
    """Only a token that is bound to a living pod, and meant for us, counts."""
    spec = {"token": token, "audiences": [names.TOKEN_AUDIENCE]}
    match (await api.call("POST", TOKEN_REVIEW.path(), {"spec": spec}))["status"]:
        case {
            "authenticated": True,
            "audiences": [*audiences],
            "user": {
                "username": str(identity),
                "extra": {
                    "authentication.kubernetes.io/pod-name": [str(name)],
                    "authentication.kubernetes.io/pod-uid": [str(uid)],
                },
            },
        } if names.TOKEN_AUDIENCE in audiences and identity.startswith(SERVICE_ACCOUNT_PREFIX):
            namespace = identity.removeprefix(SERVICE_ACCOUNT_PREFIX).partition(":")[0]
            return Bearer(identity, pod_holder(namespace, name, uid))
    return None


async def serve_authority(settings: ClusterSettings, ca_file: Path, database_url: str) -> None:
    namespace, mounted = settings.namespace, ca_file.with_name(KEYRING)
    dumped = read_file(mounted) if mounted.exists() else None
    keyring = Keyring(load_lineage(read_file(ca_file), dumped))
    database = Database(database_url, DatabaseRole.CONTROL, query_timeout=10)
    async with database.connection() as connection:
        await check_schema(connection)

    async with AsyncExitStack() as stack:
        api = await stack.enter_async_context(connect(Access.in_cluster()))
        anchor = _Anchor(api, namespace, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        await anchor.fetch()
        audit = AuditLog(PostgresStore(database, keyring.credential(Role.AUTHORITY)))
        witness = Witness(database, audit, keyring.auditing, anchor.file)
        stack.push_async_callback(anchor.store)
        stack.callback(witness.export)
        await stack.enter_async_context(audit)

        authenticate = partial(review_token, api)
        policies = ClusterPolicies(api, namespace)
        authority = Authority(
            keyring,
            database,
            audit,
            settings.lease,
            authenticate=authenticate,
            is_revoked=policies.is_revoked,
            policies=policies,
            read_secret=partial(_read_secret, api, namespace),
        )
        feed = DestinationFeed(authority.pool, keyring.trusted)
        lineage = partial(read_lineage, api, namespace)
        following = Announcer(keyring, authority.pool).follow(lineage, FOLLOW_SECONDS)
        await stack.enter_async_context(background(following, feed.follow_trust(), policies.run()))
        notices = Notices(database, feed.handlers)
        await stack.enter_async_context(
            background(notices.run(), witness.run(), anchor.store_forever())
        )
        operator = service_account_identity(namespace, names.OPERATOR)
        pods = AuthorityRoutes(authenticate, operator, authority.enroller, feed, authority.repeats)
        # Sidecars take this port's silence as proof of their NetworkPolicy, so it opens before the
        # other one and closes after it.
        health = serve_health(
            Destination("::", names.HEALTH_PORT),
            lambda: None if notices.connected.is_set() else "the registry is unreachable",
        )
        await stack.enter_async_context(health)
        address = Destination("::", names.TLS_PORT)
        hosts = [names.service_host(names.AUTHORITY, namespace)]
        async with authority.serving(address, hosts, pods.routes()):
            log.info("listening", address=str(address))
            await asyncio.Event().wait()


async def _read_secret(api: Api, namespace: str, name: str, key: str) -> bytes | None:
    return secret_values(await api.find(SECRET, namespace, name) or {}).get(key)


class _Anchor:
    """Keeps the witness's exported checkpoint in a ConfigMap, out of the database owner's reach."""

    def __init__(self, api: Api, namespace: str, folder: Path) -> None:
        self.file = folder / names.ANCHOR_FILE
        self._api = api
        self._path = CONFIG_MAP.path(namespace, names.ANCHOR)
        self._stored = ""

    async def fetch(self) -> None:
        self._stored = (
            (await self._api.call("GET", self._path)).get("data", {}).get(names.ANCHOR_FILE, "")
        )
        if self._stored:
            write_file(self.file, self._stored.encode())

    async def store(self) -> None:
        try:
            if self.file.exists() and (text := read_file(self.file).decode()) != self._stored:
                await self._api.call(
                    "PATCH", self._path, {"data": {names.ANCHOR_FILE: text}}, MERGE_PATCH
                )
                self._stored = text
        except ApiError as error:
            log.warning("cannot export the audit anchor", error=str(error))

    async def store_forever(self) -> None:
        while True:
            await asyncio.sleep(_EXPORT_SECONDS)
            await self.store()
