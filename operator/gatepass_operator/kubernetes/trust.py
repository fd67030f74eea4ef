"""How an agent's containers come to trust the inspection CA. The sidecar writes the file."""

from gatepass.errors import GatepassError
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import Object

VOLUME = "gatepass-trust"
FOLDER = "/var/run/gatepass-trust"
ROOTS_FILE = f"{FOLDER}/roots.pem"
AUTO = "auto"
# Not PGSSLROOTCERT: with it, libpq takes `sslmode=require` for `verify-ca`, for every database.
CA_VARIABLES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS")


def trusting(container: Object, choice: str) -> Object:
    """`container` with the file, and with the variables unless they could override its own."""
    own, mounts = container.get("env") or [], container.get("volumeMounts") or []
    if not any(mount.get("mountPath") == FOLDER for mount in mounts):
        mounts = [*mounts, {"name": VOLUME, "mountPath": FOLDER, "readOnly": True}]
    ours = [{"name": name, "value": ROOTS_FILE} for name in _variables(container, choice)]
    return container | {"volumeMounts": mounts} | ({"env": [*ours, *own]} if ours else {})


def _variables(container: Object, choice: str) -> list[str]:
    own = {variable.get("name") for variable in container.get("env") or ()}
    unset = [name for name in CA_VARIABLES if name not in own]
    match choice:
        case "always":
            return unset
        case "never":
            return []
        case "auto":
            # Clients read several of them, so one of ours can outrank another of the container's.
            # And `env` outranks `envFrom`, whose contents we cannot see.
            may_have_chosen = own.intersection(CA_VARIABLES) or container.get("envFrom")
            return [] if may_have_chosen else unset
    raise GatepassError(
        f"{names.TRUST_ANNOTATION} must be auto, always or never, not {choice[:100]!r}"
    )
