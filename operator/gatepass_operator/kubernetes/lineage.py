"""The CAs in a cluster: their keys in a Secret, and their certificates in a ConfigMap."""

import asyncio

from gatepass.errors import GatepassError, InvalidValueError
from gatepass.logs import get_logger
from gatepass.pki.certificates import load_certificates
from gatepass.pki.keyring import Lineage, dump_lineage, load_lineage, trusted_in
from gatepass.pki.trust import Trust, bundle_pem
from gatepass.resources.fields import write_base64
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import CONFIG_MAP, MERGE_PATCH, SECRET, Api, Object
from gatepass_operator.kubernetes.objects import secret_values

FOLLOW_SECONDS = 2.0
"""They are read from the API, since a mounted copy can be a minute or two behind."""
RETIRED = "retired.pem"
KEYRING = "keyring.json"

log = get_logger()


def lineage_in(secret: Object) -> Lineage:
    values = secret_values(secret)
    try:
        return load_lineage(values.get("ca.key", b""), values.get(KEYRING))
    except InvalidValueError as error:
        raise GatepassError(f"the Secret {names.CA}: {error}") from None


def public_entries(lineage: Lineage) -> dict[str, str]:
    entries = {"ca.pem": trusted_in(lineage), RETIRED: lineage.retired}
    return {name: bundle_pem(each).decode() for name, each in entries.items() if each}


async def read_lineage(api: Api, namespace: str) -> Lineage:
    return lineage_in(await api.call("GET", SECRET.path(namespace, names.CA)))


async def store_lineage(api: Api, namespace: str, old: Lineage, new: Lineage) -> None:
    path = SECRET.path(namespace, names.CA)
    secret = await api.call("GET", path)
    if dump_lineage(lineage_in(secret)) != dump_lineage(old):
        raise GatepassError("someone else is rotating the CA; see --status")
    if new is not old:
        entries = {"ca.key": new.current.to_pem(), KEYRING: dump_lineage(new)}
        data = secret["data"] | {name: write_base64(each) for name, each in entries.items()}
        await api.call("PUT", path, {**secret, "data": data})  # at the version that was read
    published = {"data": public_entries(new)}
    await api.call("PATCH", CONFIG_MAP.path(namespace, names.CA), published, MERGE_PATCH)


async def published_ca(api: Api, namespace: str) -> bytes:
    config_map = await api.find(CONFIG_MAP, namespace, names.CA) or {}
    if not (pem := config_map.get("data", {}).get("ca.pem")):
        raise GatepassError(f"there is no ConfigMap {names.CA} with ca.pem in {namespace}")
    return str(pem).encode()


async def follow_published(api: Api, namespace: str, trust: Trust) -> None:
    last_failure = None
    while True:
        try:
            trust.use(load_certificates(await published_ca(api, namespace)))
            last_failure = None
        except GatepassError as error:
            if str(error) != last_failure:
                log.warning("cannot read the published CAs; retrying", error=str(error))
            last_failure = str(error)
        await asyncio.sleep(FOLLOW_SECONDS)
