"""Resources and callers, written briefly."""

import base64
from dataclasses import dataclass, field

from gatepass import keys
from gatepass.permissions.rows import Subject
from gatepass.pki.certificates import carrier_certificate, certificate_pem
from gatepass.resources.manifests import parse_object
from gatepass.times import utc_now


@dataclass
class Agent:
    """A caller with a key of its own, in a certificate that nobody vouches for."""

    identity: str = "agent-alpha"
    key: keys.PrivateKey = field(default_factory=keys.generate_key)

    @property
    def subject(self):
        return Subject(self.identity, keys.spki_of(self.key))

    @property
    def public_pem(self):
        return keys.spki_to_pem(self.subject.key)

    @property
    def key_pem(self):
        return keys.private_key_pem(self.key)

    @property
    def certificate_pem(self):
        return certificate_pem(carrier_certificate(self.key.public_key(), self.identity, utc_now()))


def resource(kind, name, spec, **metadata):
    return {
        "apiVersion": "gatepass.dev/v1alpha1",
        "kind": kind,
        "metadata": {"name": name, **metadata},
        "spec": spec,
    }


def signing_key(*delegations, name="platform", uid=None, **spec):
    listed = [{"destination": each} if isinstance(each, str) else each for each in delegations]
    return resource("SigningKey", name, {"delegations": listed, **spec}, uid=uid)


def permission(
    who, *destinations, name="grant", namespace="default", key="platform", uid=None, **spec
):
    """`who` is an Agent, or the name of a ServiceAccount."""
    if isinstance(who, Agent):
        subject = {"identity": who.identity, "publicKey": who.public_pem}
    else:
        subject = {"serviceAccount": who}
    spec = {"signingKeyRef": key, "subject": subject, "destinations": list(destinations), **spec}
    return resource("Permission", name, spec, namespace=namespace, uid=uid)


def gateway(name="default", namespace="default", **spec):
    return resource("Gateway", name, spec, namespace=namespace)


def db_service(upstream="db.example.com:5432", *rules, name="appdb", namespace="default", **spec):
    """Each rule is a mapping. Anyone may connect and cancel, unless `connectionRules` is given."""
    anyone = [
        {"name": "anyone", "decision": "allow"},
        {"name": "cancel", "matchKind": "cancel", "decision": "allow"},
    ]
    usual = {"dialect": "postgres", "tlsMode": "terminate_reissue", "connectionRules": anyone}
    spec = {**usual, "upstream": str(upstream), "rules": list(rules), **spec}
    return resource("DBService", name, spec, namespace=namespace)


def backend(url="https://api.example.com", *, name="api", namespace="default", **spec):
    return resource("Backend", name, {"url": str(url), **spec}, namespace=namespace)


def remote_backend(service="tools", *, name="api", namespace="default", **spec):
    """`service` is a name, or the whole of `connector`."""
    connector = {"service": service} if isinstance(service, str) else service
    return resource("Backend", name, {"connector": connector, **spec}, namespace=namespace)


def aauth_policy(*routes, name="signed", namespace="default", **spec):
    """With no routes, it is for all that its namespace may govern."""
    named = {"routes": list(routes)} if routes else {}
    return resource("AAuthPolicy", name, {**named, **spec}, namespace=namespace)


def access_policy(*statements, name="access", namespace="default", **spec):
    spec = {"cedar": "\n".join(statements), **spec}
    return resource("AccessPolicy", name, spec, namespace=namespace)


def route(name="api", prefix="/", backend=None):
    """For `gateway(http={"routes": [...]})`. It leads to the Backend of its own name."""
    return {"name": name, "pathPrefix": prefix, "backendRef": backend or name}


def secret(name, namespace="default", **values):
    metadata = {"name": name, "namespace": namespace}
    return {"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": values}


def signed_offline(document, key):
    """The Permission as `gatepass permission sign` would leave it."""
    signatures = [
        {
            "destination": row.destination,
            "signature": base64.b64encode(row.signed_by(key).signature).decode(),
        }
        for row in parse_object(document).offline_rows()
    ]
    return {**document, "spec": {**document["spec"], "signatures": signatures}}
