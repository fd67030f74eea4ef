"""JSON Web Keys, and signatures in JOSE's encodings."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa, utils
from nacl import bindings as sodium
from nacl.exceptions import BadSignatureError

from gatepass import keys
from gatepass.aauth.encoding import from_base64url, to_base64url, to_json
from gatepass.aauth.errors import Code, SignatureError, Step, quoted
from gatepass.errors import InvalidValueError

REQUEST_ALGORITHMS = ("Ed25519", "ES256")
OLD_ED25519 = "EdDSA"

# By `kty` and `crv`.
_ALGORITHMS: dict[tuple[str, str | None], tuple[str, ...]] = {
    ("OKP", "Ed25519"): ("Ed25519",),
    ("EC", "P-256"): ("ES256",),
    ("EC", "P-384"): ("ES384",),
    ("RSA", None): ("RS256", "PS256"),
}
TOKEN_ALGORITHMS = tuple(name for names in _ALGORITHMS.values() for name in names)

_CURVES = {"P-256": ec.SECP256R1(), "P-384": ec.SECP384R1()}
_ECDSA = {"ES256": ec.ECDSA(hashes.SHA256()), "ES384": ec.ECDSA(hashes.SHA384())}
_RSA_PADDINGS = {
    "RS256": padding.PKCS1v15(),
    "PS256": padding.PSS(padding.MGF1(hashes.SHA256()), padding.PSS.DIGEST_LENGTH),
}
# The upper bounds keep a stranger's key from costing much to verify with.
_RSA_BITS = range(2048, 8193)
_RSA_EXPONENT_BITS = 32

_Material = bytes | ec.EllipticCurvePublicKey | rsa.RSAPublicKey


@dataclass(frozen=True, slots=True)
class PublicKey:
    thumbprint: str
    algorithms: tuple[str, ...]
    """Only an RSA key with no `alg` has more than one."""
    names_algorithm: bool
    """Whether its `alg` is as the current drafts require."""
    _material: _Material = field(compare=False, repr=False)

    def verifies(self, algorithm: str, data: bytes, signature: bytes, *, der: bool = False) -> bool:
        """With `der`, an ECDSA signature that is not of the raw length is read as DER."""
        key = self._material
        if algorithm not in self.algorithms:
            return False
        try:
            if isinstance(key, bytes):
                # libsodium takes the two as one string, so the length says where they part.
                if len(signature) != sodium.crypto_sign_BYTES:
                    return False
                sodium.crypto_sign_open(signature + data, key)
            elif isinstance(key, rsa.RSAPublicKey):
                key.verify(signature, data, _RSA_PADDINGS[algorithm], hashes.SHA256())
            else:
                size = key.key_size // 8
                if len(signature) == 2 * size:
                    r, s = int.from_bytes(signature[:size]), int.from_bytes(signature[size:])
                    signature = utils.encode_dss_signature(r, s)
                elif not der:
                    return False
                key.verify(signature, data, _ECDSA[algorithm])
        except (BadSignatureError, InvalidSignature):
            return False
        return True

    def check_dialect(self, *, strict: bool) -> None:
        if strict and not self.names_algorithm:
            raise _unsupported(f"the key's alg must be {' or '.join(self.algorithms)}")

    def check_signs_requests(self, *, strict: bool) -> None:
        if self.algorithms[0] not in REQUEST_ALGORITHMS:
            raise _unsupported(f"requests are signed with {' or '.join(REQUEST_ALGORITHMS)}")
        self.check_dialect(strict=strict)


def read_jwk(jwk: object) -> PublicKey:
    if not isinstance(jwk, Mapping):
        raise _invalid("the key is not a JSON object")
    kty, crv, alg = jwk.get("kty"), jwk.get("crv"), jwk.get("alg")
    if not isinstance(kty, str) or not isinstance(crv, str | None):
        raise _invalid("the key's kty and crv must be strings")
    named = "Ed25519" if alg == OLD_ED25519 else alg
    if named is not None and named not in TOKEN_ALGORITHMS:
        raise _unsupported(f"the algorithm {quoted(alg)} is not supported")
    algorithms = _ALGORITHMS.get((kty, crv), ())
    if not algorithms and alg in (None, OLD_ED25519):
        raise _unsupported(f"keys of kty {quoted(kty)} and crv {quoted(crv)} are not supported")
    if named is not None and named not in algorithms:
        raise _invalid(f"the key's kty and crv contradict its alg, {alg}")
    _check_purpose(jwk)
    try:
        material = _read_material(jwk)
    except ValueError:
        raise _invalid(f"the key is not a sound {crv or kty} public key") from None
    return PublicKey(
        thumbprint=_thumbprint(material),
        algorithms=(named,) if named else algorithms,
        names_algorithm=alg in algorithms,
        _material=material,
    )


class SigningKey:
    """An Ed25519 or P-256 private key."""

    def __init__(self, pem: bytes) -> None:
        key = keys.load_any_private_key(pem)
        self._private: bytes | keys.PrivateKey
        self._public: _Material
        if isinstance(key, ed25519.Ed25519PrivateKey):
            self.algorithm = "Ed25519"
            self._public, self._private = sodium.crypto_sign_seed_keypair(key.private_bytes_raw())
        elif isinstance(key, keys.PrivateKey) and isinstance(key.curve, ec.SECP256R1):
            self.algorithm = "ES256"
            self._public, self._private = key.public_key(), key
        else:
            raise InvalidValueError("the private key must be Ed25519 or ECDSA P-256")
        self.thumbprint = _thumbprint(self._public)

    def sign(self, data: bytes) -> bytes:
        if isinstance(self._private, bytes):
            return sodium.crypto_sign(data, self._private)[: sodium.crypto_sign_BYTES]
        r, s = utils.decode_dss_signature(keys.sign(self._private, data))
        return r.to_bytes(32) + s.to_bytes(32)

    def jwk(self, *, legacy: bool = False) -> dict[str, str]:
        """The public half. Earlier verifiers refuse an `alg` that they do not know."""
        return _members(self._public) | ({} if legacy else {"alg": self.algorithm})

    def jwks(self, kid: str | None = None, *, legacy: bool = False) -> dict[str, Any]:
        """The document to publish. The `kid` is the thumbprint, unless one is given."""
        return {"keys": [self.jwk(legacy=legacy) | {"kid": kid or self.thumbprint, "use": "sig"}]}


def _check_purpose(jwk: Mapping[str, object]) -> None:
    if "d" in jwk:
        raise _invalid("the key includes its private half")
    operations = jwk.get("key_ops", ["verify"])
    is_for_verifying = isinstance(operations, list) and "verify" in operations
    if jwk.get("use", "sig") != "sig" or not is_for_verifying:
        raise _invalid("the key is not meant for signatures")


def _read_material(jwk: Mapping[str, Any]) -> _Material:
    if jwk["kty"] == "RSA":
        n, e = (int.from_bytes(from_base64url(jwk.get(name))) for name in "ne")
        if n.bit_length() in _RSA_BITS and e.bit_length() <= _RSA_EXPONENT_BITS:
            return rsa.RSAPublicNumbers(e, n).public_key()
    elif jwk["kty"] == "EC":
        x, y = (from_base64url(jwk.get(name)) for name in "xy")
        if len(x) == len(y):
            return ec.EllipticCurvePublicKey.from_encoded_point(_CURVES[jwk["crv"]], b"\4" + x + y)
    else:
        point = from_base64url(jwk.get("x"))
        # Anyone can sign for a point of small order.
        with suppress(TypeError):
            if sodium.crypto_core_ed25519_is_valid_point(point):
                return point
    raise ValueError


def _members(key: _Material) -> dict[str, str]:
    """Written afresh, so that a key has one thumbprint however it was spelt."""
    if isinstance(key, bytes):
        return {"kty": "OKP", "crv": "Ed25519", "x": to_base64url(key)}
    if isinstance(key, rsa.RSAPublicKey):
        numbers = key.public_numbers()
        return {"kty": "RSA", "n": _number(numbers.n), "e": _number(numbers.e)}
    point, bits = key.public_numbers(), key.key_size
    return {
        "kty": "EC",
        "crv": f"P-{bits}",
        "x": _number(point.x, bits),
        "y": _number(point.y, bits),
    }


def _number(value: int, bits: int = 0) -> str:
    return to_base64url(value.to_bytes(((bits or value.bit_length()) + 7) // 8))


def _thumbprint(key: _Material) -> str:
    """RFC 7638."""
    return to_base64url(hashlib.sha256(to_json(dict(sorted(_members(key).items())))).digest())


def _invalid(detail: str) -> SignatureError:
    return SignatureError(Code.INVALID_KEY, Step.KEY, detail)


def _unsupported(detail: str) -> SignatureError:
    return SignatureError(Code.UNSUPPORTED_ALGORITHM, Step.KEY, detail)
