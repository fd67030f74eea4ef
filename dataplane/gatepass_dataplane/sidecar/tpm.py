"""A key that never leaves the TPM, used for TLS through OpenSSL's tpm2 provider.

The `ssl` module cannot load a provider's key, so this calls the OpenSSL beneath it directly.
"""

import _ssl
import ctypes
import os
import ssl
import sys
from ctypes import POINTER, c_char_p, c_int, c_void_p
from functools import cache
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import serialization

from gatepass.errors import GatepassError, InvalidValueError
from gatepass.tunnel.tls import keyless_client_context

_PERSISTENT_HANDLES = range(0x81000000, 0x82000000)
_PREFER_TPM = b"?tpm2.signature=yes"
_AVOID_TPM = b"?provider!=tpm2"
_SSL_CB_CONNECT_LOOP = 0x1001
_BEFORE_SIGNING = (b"TWCC", b"TWCKE")  # Just written: Certificate, ClientKeyExchange.
_InfoCallback = ctypes.CFUNCTYPE(None, c_void_p, c_int, c_int)
_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "ERR_clear_error": (None, []),
    "EVP_set_default_properties": (c_int, [c_void_p, c_char_p]),
    "OSSL_PROVIDER_load": (c_void_p, [c_void_p, c_char_p]),
    "OSSL_STORE_open": (c_void_p, [c_char_p, c_void_p, c_void_p, c_void_p, c_void_p]),
    "OSSL_STORE_load": (c_void_p, [c_void_p]),
    "OSSL_STORE_close": (c_int, [c_void_p]),
    "OSSL_STORE_INFO_get1_PKEY": (c_void_p, [c_void_p]),
    "OSSL_STORE_INFO_free": (None, [c_void_p]),
    "i2d_PUBKEY": (c_int, [c_void_p, POINTER(c_void_p)]),
    "SSL_state_string": (c_char_p, [c_void_p]),
    "SSL_CTX_set_info_callback": (None, [c_void_p, _InfoCallback]),
    "SSL_CTX_use_certificate_ASN1": (c_int, [c_void_p, c_int, c_char_p]),
    "SSL_CTX_use_PrivateKey": (c_int, [c_void_p, c_void_p]),
}


def parse_handle(text: str) -> int:
    try:
        handle = int(text, 0)
    except ValueError:
        handle = -1
    if handle not in _PERSISTENT_HANDLES:
        raise InvalidValueError(
            f"{text[:100]!r} is not a persistent TPM handle (0x81000000 to 0x81ffffff)"
        )
    return handle


class TpmKey:
    """The provider is loaded once, so one process can use only one TPM."""

    def __init__(self, tcti: str, handle: int) -> None:
        self._openssl = _openssl()
        os.environ["TPM2OPENSSL_TCTI"] = tcti
        os.environ.setdefault("TSS2_LOG", "all+none")
        try:
            self._load_provider(tcti)
            self._key = self._load_key(handle)
            self._spki = self._public_half()
        finally:
            self._openssl.ERR_clear_error()

    def public_spki(self) -> bytes:
        return self._spki

    def context(self, ca_pem: bytes, certificate: x509.Certificate) -> ssl.SSLContext:
        """A client context that presents `certificate`, and signs its handshakes in the TPM."""
        context = keyless_client_context(ca_pem)
        # In CPython, an SSLContext's first field after the object header is its SSL_CTX.
        native = c_void_p.from_address(id(context) + object.__basicsize__)
        der = certificate.public_bytes(serialization.Encoding.DER)
        if not (
            self._openssl.SSL_CTX_use_certificate_ASN1(native, len(der), der)
            and self._openssl.SSL_CTX_use_PrivateKey(native, self._key)
        ):
            self._openssl.ERR_clear_error()
            raise GatepassError("OpenSSL does not accept the TPM key with this certificate")
        self._openssl.SSL_CTX_set_info_callback(native, _CHOOSE_PROVIDER)
        return context

    def _load_provider(self, tcti: str) -> None:
        # Loading any provider stops the default one from loading by itself.
        self._openssl.OSSL_PROVIDER_load(None, b"default")
        if not self._openssl.OSSL_PROVIDER_load(None, b"tpm2"):
            raise GatepassError(
                "cannot start OpenSSL's tpm2 provider: check that tpm2-openssl is installed, "
                f"and that a TPM answers at {tcti!r}"
            )

    def _load_key(self, handle: int) -> int:
        openssl, key = self._openssl, None
        if store := openssl.OSSL_STORE_open(f"handle:{handle:#x}".encode(), None, None, None, None):
            if entry := openssl.OSSL_STORE_load(store):
                key = openssl.OSSL_STORE_INFO_get1_PKEY(entry)
                openssl.OSSL_STORE_INFO_free(entry)
            openssl.OSSL_STORE_close(store)
        if not key:
            raise GatepassError(f"the TPM has no usable key at handle {handle:#x}")
        return int(key)

    def _public_half(self) -> bytes:
        size = self._openssl.i2d_PUBKEY(self._key, None)
        if size <= 0:
            raise GatepassError("cannot read the public half of the TPM key")
        buffer = ctypes.create_string_buffer(size)
        self._openssl.i2d_PUBKEY(self._key, ctypes.byref(c_void_p(ctypes.addressof(buffer))))
        return buffer.raw


def _choose_provider(connection: int, event: int, _result: int) -> None:
    """Prefer the TPM for the one step of a handshake that signs, and for nothing else.

    Never preferred, it is passed over: OpenSSL tries to sign with the key's public half. Always
    preferred, it also verifies the gateway's certificates, and runs out of slots for objects.
    """
    openssl = _openssl()
    signs = (
        event == _SSL_CB_CONNECT_LOOP and openssl.SSL_state_string(connection) in _BEFORE_SIGNING
    )
    openssl.EVP_set_default_properties(None, _PREFER_TPM if signs else _AVOID_TPM)


_CHOOSE_PROVIDER = _InfoCallback(_choose_provider)  # OpenSSL holds no reference of its own.


@cache
def _openssl() -> ctypes.CDLL:
    """The very OpenSSL that `ssl` uses, found through the extension that links it."""
    try:
        if sys.implementation.name != "cpython":
            raise OSError
        library = ctypes.CDLL(getattr(_ssl, "__file__", None))
        for name, (result, arguments) in _SIGNATURES.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
    except (OSError, AttributeError):
        raise GatepassError(
            "a TPM key needs a CPython that is linked to the system's OpenSSL 3"
        ) from None
    return library
