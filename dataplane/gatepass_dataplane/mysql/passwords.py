"""The two ways of proving a password that MySQL and MariaDB use by default. No I/O."""

from functools import cache
from hashlib import sha1, sha256
from itertools import cycle

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.postgres.refusals import FatalError

NATIVE = b"mysql_native_password"
CACHING_SHA2 = b"caching_sha2_password"

# What `caching_sha2_password` says after the first proof.
PROOF_SUFFICES, PASSWORD_WANTED, KEY_WANTED = b"\x01\x03", b"\x01\x04", b"\x02"


def prove(plugin: bytes, password: bytes, nonce: bytes) -> bytes:
    if plugin not in (NATIVE, CACHING_SHA2):
        name = plugin[:64].decode("ascii", "replace")
        text = f"the server asks for {name!r}; only {NATIVE.decode()} and {CACHING_SHA2.decode()}"
        raise FatalError(SqlReason.LOGIN_FAILED, f"{text} work with `credentialsRef`")
    if not password:
        return b""
    digest = sha1 if plugin == NATIVE else sha256
    once = digest(password).digest()
    twice = digest(once).digest()
    return _xor(once, digest(nonce + twice if plugin == NATIVE else twice + nonce).digest())


class Envelope:
    """A client without TLS sends its password under an RSA key that it asks the server for.

    A server that we reach over TLS wants the password itself, so the key has to be ours.
    """

    def __init__(self) -> None:
        self._key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
        self.public_pem = self._key.public_key().public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )

    def open(self, sealed: bytes, nonce: bytes) -> bytes:
        digest = hashes.SHA1()  # noqa: S303 - the protocol's choice
        try:
            return _xor(
                self._key.decrypt(sealed, padding.OAEP(padding.MGF1(digest), digest, None)), nonce
            )
        except ValueError:
            text = "let the client ask for the server's public key, and give it none from a file"
            raise FatalError(SqlReason.LOGIN_FAILED, text) from None


@cache
def envelope() -> Envelope:
    """Slow the first time."""
    return Envelope()


def _xor(data: bytes, mask: bytes) -> bytes:
    return bytes(one ^ other for one, other in zip(data, cycle(mask), strict=False))
