"""What resources need from Secrets, and whether it is fit for use. No message quotes a value."""

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from gatepass import keys
from gatepass.aauth.signing import Signer
from gatepass.errors import InvalidValueError
from gatepass.pki.certificates import certificate_pem, load_certificates
from gatepass.resources.aauth_policy import RESOURCE_KEY, AAuthPolicy
from gatepass.resources.backend import Backend, Signing
from gatepass.resources.base import FieldPath, Resource
from gatepass.resources.db_service import DBService
from gatepass.resources.gateway import Gateway
from gatepass_operator.plan.signers import Secrets, secret_key
from gatepass_operator.plan.status import Fault, StatusReason

_MAX_LOGIN_BYTES = 1024
_MAX_HEADER_BYTES = 8192
_MAX_PEM_BYTES = 32 << 10
_COMPACT_JWT = re.compile(r"[\w-]+\.[\w-]+\.[\w-]+", re.ASCII)


class Need(NamedTuple):
    secret: str
    """In the resource's own namespace."""
    entry: str
    field: FieldPath
    read: Callable[[bytes], str]


def needs_of(resource: Resource) -> dict[str, Need]:
    """By the names under which a gateway is given them."""
    if isinstance(resource, Backend | AAuthPolicy):
        return {
            name: Need(wanted.name, wanted.key, *_ENTRIES[name])
            for name, wanted in resource.spec.secret_entries().items()
        }
    if isinstance(resource, DBService) and (login := resource.spec.credentials_ref):
        return {
            entry: Need(login.name, entry, ("spec", "credentialsRef"), _login)
            for entry in ("username", "password")
        }
    if isinstance(resource, Gateway) and (tls := resource.spec.http.certificate_ref):
        return {
            entry: Need(tls.name, entry, ("spec", "http", "certificateRef"), read)
            for entry, read in (("tls.crt", _chain), ("tls.key", _tls_key))
        }
    return {}


def credentials_of(
    resource: Resource, secrets: Secrets, admin_namespace: str
) -> tuple[Mapping[str, str], Fault | None]:
    namespace, found = resource.metadata.namespace, {}
    for name, need in needs_of(resource).items():
        secret = secrets.get(secret_key(namespace, need.secret, admin_namespace))
        if secret is None:
            message = f"Secret {need.secret} is not in namespace {namespace}, or may not be read"
            return {}, Fault(StatusReason.SECRET_MISSING, message, need.field)
        try:
            if not secret.get(need.entry):
                raise InvalidValueError("is missing or empty")
            found[name] = need.read(secret[need.entry])
        except InvalidValueError as flaw:
            message = f"entry {need.entry} of Secret {need.secret} {flaw}"
            return {}, Fault(StatusReason.SECRET_INVALID, message, need.field)
    signing = resource.spec.signing if isinstance(resource, Backend) else None
    if signing and (
        why := _why_not_sign(signing, found["signing_key"], found.get("signing_token"))
    ):
        return {}, Fault(StatusReason.SECRET_INVALID, f"it cannot sign: {why}", ("spec", "signing"))
    return found, None


def routes_certificate(gateway: Gateway, secrets: Secrets) -> tuple[str, Fault | None]:
    """The chain and its key, in PEM. Empty if there is none, or a fault."""
    found, fault = credentials_of(gateway, secrets, gateway.metadata.namespace)
    if not found:
        return "", fault
    chain, key = found["tls.crt"], found["tls.key"]
    leaf = load_certificates(chain.encode())[0]
    if keys.spki_of(leaf.public_key()) == keys.spki_of(_private_key(key.encode()).public_key()):
        return chain + key, None
    need = needs_of(gateway)["tls.key"]
    message = f"in Secret {need.secret}, tls.key is not the key of the first of tls.crt"
    return "", Fault(StatusReason.SECRET_INVALID, message, need.field)


@lru_cache(maxsize=1024)
def _why_not_sign(signing: Signing, key: str, token: str | None) -> str | None:
    """A gateway makes the same Signer, so a Backend that is in force can sign."""
    try:
        Signer(key.encode(), token=token, **signing.model_dump(exclude={"key_ref", "token_ref"}))
    except InvalidValueError as error:
        return str(error)
    return None


def _bounded(value: bytes, limit: int) -> bytes:
    if len(value) > limit:
        raise InvalidValueError(f"is longer than {limit} bytes")
    return value


def _line(value: bytes, limit: int) -> str:
    text = _bounded(value, limit).decode(errors="ignore")
    if "\0" in text or text.encode() != value:
        raise InvalidValueError("is not text in UTF-8")
    if text.endswith("\n"):
        raise InvalidValueError("ends in a line break")
    return text


def _login(value: bytes) -> str:
    return _line(value, _MAX_LOGIN_BYTES)


def _header_value(value: bytes) -> str:
    text = _line(value, _MAX_HEADER_BYTES)
    if not (text.isascii() and text.isprintable()):
        raise InvalidValueError("is not printable ASCII, as a header must be")
    if text != text.strip():
        raise InvalidValueError("begins or ends with a space")
    return text


def _token(value: bytes) -> str:
    if not _COMPACT_JWT.fullmatch(text := _line(value, _MAX_HEADER_BYTES)):
        raise InvalidValueError("is not a signed JWT in its compact form")
    return text


def _signing_key(value: bytes) -> str:
    key = _private_key(value)
    is_p256 = isinstance(key, ec.EllipticCurvePrivateKey) and isinstance(key.curve, ec.SECP256R1)
    if not (is_p256 or isinstance(key, ed25519.Ed25519PrivateKey)):
        raise InvalidValueError("is neither an Ed25519 nor a P-256 key")
    return _pem(key)


def _tls_key(value: bytes) -> str:
    return _pem(_private_key(value))


def _chain(value: bytes) -> str:
    try:
        chain = load_certificates(_bounded(value, _MAX_PEM_BYTES))
        chain[0].public_key()
    except (InvalidValueError, ValueError, UnsupportedAlgorithm):
        raise InvalidValueError(f"is not PEM certificates, in {_MAX_PEM_BYTES} bytes") from None
    return b"".join(map(certificate_pem, chain)).decode()


def _private_key(pem: bytes) -> PrivateKeyTypes:
    key = _loaded(_bounded(pem, _MAX_PEM_BYTES))
    if isinstance(key, str):
        raise InvalidValueError(f"is unusable: {key}")
    return key


@lru_cache(maxsize=1024)
def _loaded(pem: bytes) -> PrivateKeyTypes | str:
    """The key, or why not. Checking an RSA key is slow, so failures are remembered too."""
    try:
        return keys.load_any_private_key(pem)
    except InvalidValueError as error:
        return str(error)


def _pem(key: PrivateKeyTypes) -> str:
    """Only the key is passed on, and nothing that was pasted with it."""
    return keys.private_key_pem(key).decode()


_ENTRIES: Mapping[str, tuple[FieldPath, Callable[[bytes], str]]] = {
    "credential": (("spec", "credentials", "secretRef"), _header_value),
    "signing_key": (("spec", "signing", "keyRef"), _signing_key),
    "signing_token": (("spec", "signing", "tokenRef"), _token),
    "username": (("spec", "mysql", "credentialsRef"), _login),
    "password": (("spec", "mysql", "credentialsRef"), _login),
    RESOURCE_KEY: (("spec", "resource", "keyRef"), _signing_key),
}
