"""What must exist before the chart's pods start.

Helm owns none of it. So the chart renders the same every time, and uninstalling deletes no key.
"""

import secrets
from collections.abc import Mapping
from typing import NamedTuple

from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import certificate_pem
from gatepass.pki.inspection import InspectionAuthority
from gatepass.resources.base import GROUP
from gatepass.resources.fields import parse_base64, write_base64
from gatepass.times import utc_now
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import CONFIG_MAP, SECRET, Api, ApiError, Kind, Object
from gatepass_operator.kubernetes.crds import CRD, definitions
from gatepass_operator.kubernetes.lineage import lineage_in, public_entries
from gatepass_operator.kubernetes.logins import ENTRIES, derive_urls
from gatepass_operator.plan.claims import INSPECTION_CA

DERIVED = f"{GROUP}/derived"
"""Annotates the Secret of URLs when we made it. One without it is the user's, and never changed."""
_APPLY = "application/apply-patch+yaml"

log = get_logger()


class SecretEntry(NamedTuple):
    name: str
    key: str


async def prepare(api: Api, namespace: str, owner: SecretEntry | None) -> None:
    """`owner` holds the URL of an existing database. Without it, the bundled one is used."""
    await _prepare_database(api, namespace, owner or await _bundled_owner(api, namespace))
    await _prepare_ca(api, namespace, names.CA, CertificateAuthority)
    await _prepare_ca(api, namespace, INSPECTION_CA, InspectionAuthority)
    await _ensure(api, CONFIG_MAP, namespace, names.ANCHOR)
    for crd in definitions():
        # Under Helm's name, so that a later `helm install` of other CRDs meets no conflict.
        path = CRD.path(name=crd["metadata"]["name"])
        await api.call("PATCH", path, crd, _APPLY, fieldManager="helm", force="true")
    log.info("applied the CRDs")


async def _prepare_ca(
    api: Api, namespace: str, name: str, kind: type[CertificateAuthority | InspectionAuthority]
) -> None:
    # In this order: whoever made the ConfigMap had made the Secret first.
    published = await api.find(CONFIG_MAP, namespace, name)
    if published is not None and await api.find(SECRET, namespace, name) is None:
        raise GatepassError(
            f"the ConfigMap {name} exists, but its Secret does not. Restore the Secret, or "
            "delete the ConfigMap to start over with a new CA"
        )
    fresh = {"ca.key": kind.generate(utc_now()).to_pem().decode()}
    secret = await _ensure(api, SECRET, namespace, name, data=_encoded(fresh))
    ca = kind.from_pem(_entry(secret, "ca.key").encode())
    public = {"ca.pem": certificate_pem(ca.certificate).decode()}
    if kind is CertificateAuthority:
        public = public_entries(lineage_in(secret))
    await _ensure(api, CONFIG_MAP, namespace, name, data=public)


async def _bundled_owner(api: Api, namespace: str) -> SecretEntry:
    password, host = secrets.token_urlsafe(32), names.service_host(names.POSTGRES, namespace)
    url = f"postgresql://gatepass:{password}@{host}:5432/postgres?sslmode=require"
    data = _encoded({"url": url, "password": password})
    await _ensure(api, SECRET, namespace, names.DATABASE_OWNER, data=data)
    return SecretEntry(names.DATABASE_OWNER, "url")


async def _prepare_database(api: Api, namespace: str, owner: SecretEntry) -> None:
    source = await api.find(SECRET, namespace, owner.name)
    if source is None:
        raise GatepassError(f"there is no Secret {owner.name} in {namespace}; create it first")
    owner_url = _entry(source, owner.key).strip()
    fresh = _encoded(derive_urls(owner_url, {}))
    secret = await _ensure(api, SECRET, namespace, names.DATABASE, {DERIVED: "true"}, data=fresh)
    current = {entry: _entry(secret, entry) for entry in ENTRIES}
    if DERIVED not in secret["metadata"].get("annotations", {}):
        return
    if (wanted := derive_urls(owner_url, current)) != current:
        changed = {**secret, "data": secret["data"] | _encoded(wanted)}
        try:
            await api.call("PUT", SECRET.path(namespace, names.DATABASE), changed)
        except ApiError as error:
            latest = await api.find(SECRET, namespace, names.DATABASE) or {}
            if latest.get("data") != changed["data"]:
                raise error from None
        log.info("the database has moved; running pods use the old one until they are restarted")


async def _ensure(
    api: Api,
    kind: Kind,
    namespace: str,
    name: str,
    annotations: Mapping[str, str] | None = None,
    **parts: object,
) -> Object:
    """The object as it is stored, which is this one only if there was none."""
    if (found := await api.find(kind, namespace, name)) is not None:
        return found
    labels = {"app.kubernetes.io/name": "gatepass"}
    metadata = {"name": name, "labels": labels, "annotations": annotations}
    try:
        created = await api.call("POST", kind.path(namespace), {"metadata": metadata, **parts})
    except ApiError as error:
        if error.status != 409:
            raise
        return await api.call("GET", kind.path(namespace, name))
    log.info("created", kind=kind.name, name=name)
    return created


def _encoded(entries: Mapping[str, str]) -> dict[str, str]:
    return {key: write_base64(text.encode()) for key, text in entries.items()}


def _entry(secret: Object, key: str) -> str:
    if not (value := secret.get("data", {}).get(key)):
        raise GatepassError(f"the Secret {secret['metadata']['name']} has no entry {key!r}")
    try:
        return parse_base64(value).decode()
    except UnicodeDecodeError:
        raise GatepassError(f"{key!r} in {secret['metadata']['name']} is not UTF-8") from None
