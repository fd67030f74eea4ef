"""Signed JWTs in compact form, whatever they claim."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from gatepass.aauth.encoding import from_base64url, read_object, to_base64url, to_json
from gatepass.aauth.errors import Code, SignatureError, Step, quoted
from gatepass.aauth.keys import OLD_ED25519, TOKEN_ALGORITHMS, PublicKey, SigningKey, read_jwk


class Jwt(NamedTuple):
    """Read, and not yet verified."""

    header: dict[str, Any]
    payload: dict[str, Any]
    signed: bytes
    signature: bytes

    def algorithm(self, *, strict: bool) -> str:
        named = self.header.get("alg")
        if named == OLD_ED25519 and not strict:
            return "Ed25519"
        if named not in TOKEN_ALGORITHMS:
            detail = f"the token's alg, {quoted(named)}, is not supported"
            raise SignatureError(Code.UNSUPPORTED_ALGORITHM, Step.TOKEN, detail)
        return str(named)

    def is_signed_by(self, key: PublicKey, *, strict: bool) -> bool:
        key.check_dialect(strict=strict)
        return key.verifies(self.algorithm(strict=strict), self.signed, self.signature)

    def bound_key(self) -> PublicKey:
        confirmation = self.payload.get("cnf")
        if not isinstance(confirmation, dict) or "jwk" not in confirmation:
            raise invalid_jwt("the token has no cnf.jwk")
        return read_jwk(confirmation["jwk"])


def read_jwt(text: str) -> Jwt:
    parts = text.split(".")
    if len(parts) != 3:
        raise invalid_jwt("the token is not a signed JWT")
    try:
        header, payload, signature = map(from_base64url, parts)
        signed = text.rpartition(".")[0].encode()
        jwt = Jwt(read_object(header), read_object(payload), signed, signature)
    except ValueError as error:
        raise invalid_jwt(f"the token is unreadable: {error}") from None
    if "crit" in jwt.header:
        raise invalid_jwt("the token has critical extensions, and none is supported")
    return jwt


def write_jwt(key: SigningKey, typ: str, payload: Mapping[str, Any], *, legacy: bool) -> str:
    algorithm = OLD_ED25519 if legacy and key.algorithm == "Ed25519" else key.algorithm
    header = {"alg": algorithm, "typ": typ, "kid": key.thumbprint}
    signed = f"{to_base64url(to_json(header))}.{to_base64url(to_json(payload))}"
    return f"{signed}.{to_base64url(key.sign(signed.encode()))}"


def invalid_jwt(detail: str) -> SignatureError:
    return SignatureError(Code.INVALID_JWT, Step.TOKEN, detail)
