"""A cluster's installation, as the administrative commands see it."""

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from cryptography import x509

from gatepass.errors import GatepassError
from gatepass.permissions.bundle import Bundle
from gatepass.pki.ca import CertificateAuthority, Credential
from gatepass.pki.certificates import Role, load_certificates
from gatepass.pki.keyring import Lineage
from gatepass.registry.database import Database, DatabaseRole
from gatepass.times import utc_now
from gatepass_cli.cluster.access import current_access, installation_namespace, port_forward
from gatepass_cli.cluster.estate import cluster_estate
from gatepass_cli.cluster.overview import read_resources, report_of
from gatepass_cli.local.environment import DATABASE_URL_VARIABLE
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import CONFIG_MAP, SECRET, Access, Api, Kind, Object, connect
from gatepass_operator.kubernetes.lineage import RETIRED, lineage_in, read_lineage, store_lineage
from gatepass_operator.kubernetes.objects import secret_values, stored_bundles
from gatepass_operator.plan.planner import DEFAULT_GATEWAY
from gatepass_operator.plan.reports import Report
from gatepass_operator.rotation.waiting import Estate


@dataclass(frozen=True)
class ClusterInstallation:
    api: Api
    namespace: str
    url: str = field(repr=False)
    ca_pem: str
    exported: str
    ca: CertificateAuthority | None
    retired_pem: str = ""

    def database(self, role: DatabaseRole | None) -> Database:
        return Database(self.url, role)

    def authorities(self) -> list[x509.Certificate]:
        return load_certificates(self.ca_pem.encode())

    def audit_authorities(self) -> list[x509.Certificate]:
        return load_certificates((self.ca_pem + self.retired_pem).encode())

    async def lineage(self) -> Lineage:
        return await read_lineage(self.api, self.namespace)

    async def store_lineage(self, old: Lineage, new: Lineage) -> None:
        await store_lineage(self.api, self.namespace, old, new)

    async def estate(self, lineage: Lineage) -> Estate:
        return await cluster_estate(self.api, self.namespace, lineage)

    def anchor(self) -> bytes | None:
        return self.exported.encode() or None

    def issue(self, role: Role) -> Credential:
        assert self.ca is not None
        return self.ca.issue(role, utc_now())

    async def bundle(self) -> Bundle:
        """Gateways differ only in their settings, so any one's will do."""
        bundles = stored_bundles(
            await self.api.items(CONFIG_MAP, self.namespace, labelSelector=names.GATEWAY_LABEL)
        )
        if not bundles:
            raise GatepassError("no Gateway has a bundle; see `gatepass status`")
        return bundles.get(DEFAULT_GATEWAY) or bundles[min(bundles)]

    async def reports(self) -> list[Report]:
        return [report_of(*each) for each in (await read_resources(self.api)).items()]


@asynccontextmanager
async def open_cluster(
    *, as_owner: bool, pod_in: str | None = None
) -> AsyncIterator[ClusterInstallation]:
    """`pod_in` is the installation's namespace, for a pod of the chart, which has no kubeconfig."""
    async with AsyncExitStack() as stack:
        access = Access.in_cluster() if pod_in else current_access()
        api = await stack.enter_async_context(connect(access))
        namespace = pod_in or await installation_namespace(api)

        async def needed(kind: Kind, name: str, remedy: str = "is Gatepass installed?") -> Object:
            if (found := await api.find(kind, namespace, name)) is None:
                raise GatepassError(f"there is no {kind.name} {name} in {namespace}; {remedy}")
            return found

        published = (await needed(CONFIG_MAP, names.CA))["data"]
        exported = (
            (await needed(CONFIG_MAP, names.ANCHOR)).get("data", {}).get(names.ANCHOR_FILE, "")
        )
        ca = lineage_in(await needed(SECRET, names.CA)).current if as_owner else None
        if not (url := os.environ.get(DATABASE_URL_VARIABLE)):
            secret, key = (names.DATABASE_OWNER, "url") if as_owner else (names.DATABASE, "auditor")
            url = secret_values(await needed(SECRET, secret, f"set {DATABASE_URL_VARIABLE}"))[
                key
            ].decode()
            parts = urlsplit(url)
            if parts.hostname == names.service_host(names.POSTGRES, namespace):
                forward = port_forward(api, namespace, f"{names.POSTGRES}-0", parts.port or 5432)
                login = parts.netloc.rpartition("@")[0]
                url = parts._replace(
                    netloc=f"{login}@127.0.0.1:{await stack.enter_async_context(forward)}"
                ).geturl()
        ca_pem, retired_pem = published["ca.pem"], published.get(RETIRED, "")
        yield ClusterInstallation(api, namespace, url, ca_pem, exported, ca, retired_pem)
