"""P-256 keys and ECDSA signatures, in the encodings that the registry stores."""

import hashlib
from functools import lru_cache

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes

from gatepass.errors import InvalidValueError

PrivateKey = ec.EllipticCurvePrivateKey

ALGORITHM = "ecdsa_p256_sha256"


def generate_key() -> PrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def private_key_pem(key: PrivateKeyTypes) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def load_any_private_key(pem: bytes) -> PrivateKeyTypes:
    try:
        return serialization.load_pem_private_key(pem, password=None)
    except TypeError:
        raise InvalidValueError("the private key is encrypted; decrypt it first") from None
    except (ValueError, UnsupportedAlgorithm):
        raise InvalidValueError("not a PEM private key") from None


def load_private_key(pem: bytes) -> PrivateKey:
    key = load_any_private_key(pem)
    if not isinstance(key, PrivateKey) or not isinstance(key.curve, ec.SECP256R1):
        raise InvalidValueError("the private key must be ECDSA P-256")
    return key


def spki_of(key: PublicKeyTypes | PrivateKey) -> bytes:
    """The DER SubjectPublicKeyInfo: the form in which public keys are stored and compared."""
    public = key.public_key() if isinstance(key, PrivateKey) else key
    return public.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def spki_from_pem(pem: str | bytes) -> bytes:
    """Read a PEM public key of any type. The error never quotes it: it may be a private one."""
    data = pem.encode() if isinstance(pem, str) else pem
    if b"PRIVATE KEY" in data:
        raise InvalidValueError("this is a private key; give its public half")
    try:
        return spki_of(serialization.load_pem_public_key(data))
    except (ValueError, UnsupportedAlgorithm):
        raise InvalidValueError("not a PEM public key (-----BEGIN PUBLIC KEY-----)") from None


def spki_to_pem(spki: bytes) -> str:
    return (
        serialization.load_der_public_key(spki)
        .public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
        .decode()
    )


def fingerprint(spki: bytes) -> str:
    return hashlib.sha256(spki).hexdigest()


def is_p256(spki: bytes) -> bool:
    return _verifying_key(spki) is not None


def sign(key: PrivateKey, message: bytes) -> bytes:
    """An ASN.1 DER signature. It is deterministic (RFC 6979), which keeps its callers pure."""
    return key.sign(message, ec.ECDSA(hashes.SHA256(), deterministic_signing=True))


def verifies(spki: bytes, message: bytes, signature: bytes) -> bool:
    """Whether `signature` is good. A key that is malformed or not P-256 verifies nothing."""
    key = _verifying_key(spki)
    if key is None:
        return False
    try:
        key.verify(signature, message, ec.ECDSA(hashes.SHA256()))
    except InvalidSignature:
        return False
    return True


@lru_cache(maxsize=1024)
def _verifying_key(spki: bytes) -> ec.EllipticCurvePublicKey | None:
    try:
        key = serialization.load_der_public_key(spki)
    except (ValueError, UnsupportedAlgorithm):
        return None
    if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
        return key
    return None
