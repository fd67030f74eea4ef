"""TLS contexts for both ends, and the check that a server is a gateway."""

import secrets
import ssl
import tempfile

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from OpenSSL import SSL

from gatepass import keys
from gatepass.errors import InvalidValueError
from gatepass.pki import certificates
from gatepass.pki.certificates import Role, load_certificates, role_of

ALPN = "h2"
LINK_ALPN = "gatepass-link/1"
"""HTTP/2 with the roles swapped: the end that dialled answers the requests."""
WEBSOCKET_ALPN = "http/1.1"
_TLS12_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20"  # Within what RFC 9113, section 9.2.2, allows.
_MODE_ENABLE_PARTIAL_WRITE = 0x1  # OpenSSL's value, which pyOpenSSL does not export.
_DEMAND_CERTIFICATE = SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT

ServerContext = SSL.Context
_Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey | ed25519.Ed25519PrivateKey


def server_context(certificate_chain_pem: bytes, key_pem: bytes) -> ServerContext:
    """Demand a client certificate and proof of its key, but judge neither issuer nor dates.

    The certificate only carries a key, which a permission must then name. The standard library
    cannot accept an unknown issuer, hence pyOpenSSL.
    """
    (leaf, *chain), key = _load_pair(certificate_chain_pem, key_pem)
    context = SSL.Context(SSL.TLS_SERVER_METHOD)
    context.set_min_proto_version(SSL.TLS1_2_VERSION)
    context.set_cipher_list(_TLS12_CIPHERS.encode())
    # Every connection proves possession of its key afresh, and keeps that one key.
    context.set_options(SSL.OP_NO_TICKET | SSL.OP_NO_RENEGOTIATION | SSL.OP_NO_COMPRESSION)
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    context.set_mode(SSL.MODE_RELEASE_BUFFERS)
    context.clear_mode(_MODE_ENABLE_PARTIAL_WRITE)  # One call for a batch, not one a record.
    context.set_verify(_DEMAND_CERTIFICATE, lambda *_: True)
    context.set_alpn_select_callback(_select_protocol)
    try:
        context.use_certificate(leaf)
        for certificate in chain:
            context.add_extra_chain_cert(certificate)
        context.use_privatekey(key)
    except SSL.Error as error:
        raise InvalidValueError(f"the certificate cannot serve TLS: {error}") from None
    return context


def accepting(context: ServerContext, protocols: tuple[str, ...]) -> SSL.Connection:
    """The server's end of one connection, which may speak `protocols`, the best first."""
    connection = SSL.Connection(context)
    connection.set_accept_state()
    connection.set_app_data(protocols)
    if WEBSOCKET_ALPN in protocols:
        # A reverse proxy has no certificate, and may name no protocol. Selecting a tunnel's
        # protocol restores the demand.
        connection.set_verify(SSL.VERIFY_NONE)
    return connection


def client_context(ca_pem: bytes, certificate_pem: bytes, key_pem: bytes) -> ssl.SSLContext:
    context = keyless_client_context(ca_pem)
    load_identity(context, certificate_pem, key_pem)
    return context


def link_context(ca_pem: bytes, certificate_pem: bytes, key_pem: bytes) -> ssl.SSLContext:
    """For `serve_link`."""
    context = client_context(ca_pem, certificate_pem, key_pem)
    context.set_alpn_protocols([LINK_ALPN])
    return context


def outer_context(ca_pem: bytes | None) -> ssl.SSLContext:
    """For the TLS round a WebSocket, which a middlebox may terminate.

    It carries only the mutual TLS that would otherwise cross the network bare, so nothing depends
    on who answers, and without `ca_pem` anyone may.
    """
    if ca_pem is not None:
        context = keyless_client_context(ca_pem)
    else:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols([WEBSOCKET_ALPN])
    return context


def load_identity(context: ssl.SSLContext, certificate_pem: bytes, key_pem: bytes) -> None:
    chain, key = _load_pair(certificate_pem, key_pem)
    # `ssl` loads keys only from files, so the file is encrypted with a password that is not kept.
    password = secrets.token_hex(32).encode()
    sealed = key.private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(password),
    )
    with tempfile.NamedTemporaryFile(prefix="gatepass-") as file:
        file.write(b"".join((*map(certificates.certificate_pem, chain), sealed)))
        file.flush()
        try:
            context.load_cert_chain(file.name, password=password)
        except ssl.SSLError as error:
            raise InvalidValueError(f"the certificate cannot be used: {error.reason}") from None


def keyless_client_context(ca_pem: bytes) -> ssl.SSLContext:
    """A context that trusts `ca_pem` alone. The caller adds a certificate and its key."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.hostname_checks_common_name = False
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_ciphers(_TLS12_CIPHERS)
    context.set_alpn_protocols([ALPN])
    authorities = b"".join(map(certificates.certificate_pem, load_certificates(ca_pem)))
    context.load_verify_locations(cadata=authorities.decode())
    return context


class _ToAuthority(ssl.SSLObject):
    def do_handshake(self) -> None:
        super().do_handshake()
        if _role_in(self.getpeercert(binary_form=True) or b"") is not Role.AUTHORITY:
            raise ssl.SSLCertVerificationError("its certificate was not issued to an authority")


def authority_context(ca_pem: bytes) -> ssl.SSLContext:
    """For HTTPS to the authority. Another role fails the handshake, so gets no token."""
    context = keyless_client_context(ca_pem)
    context.set_alpn_protocols(["http/1.1"])
    context.sslobject_class = _ToAuthority
    return context


def check_gateway(connection: ssl.SSLObject, protocol: str) -> None:
    """Our CA also signs for workloads, so under it a valid name is not enough."""
    if connection.selected_alpn_protocol() != protocol:
        lack = "speak HTTP/2" if protocol == ALPN else "accept connectors"
        raise InvalidValueError(f"it does not {lack}")
    authorities = connection.context.get_ca_certs(binary_form=True)
    has_roles = protocol == LINK_ALPN or any(_role_in(each) is Role.CA for each in authorities)
    if has_roles and _role_in(connection.getpeercert(binary_form=True) or b"") is not Role.GATEWAY:
        raise InvalidValueError("its certificate was not issued to a gateway")


def load_key(pem: bytes) -> _Key:
    """A private key for TLS, which unlike a signing key need not be P-256."""
    key = keys.load_any_private_key(pem)
    if not isinstance(key, _Key):
        raise InvalidValueError("the private key must be ECDSA, RSA or Ed25519")
    return key


def certifies(certificate: x509.Certificate, spki: bytes) -> bool:
    try:
        return keys.spki_of(certificate.public_key()) == spki
    except (ValueError, UnsupportedAlgorithm):
        return False


def _role_in(der: bytes) -> Role | None:
    try:
        return role_of(x509.load_der_x509_certificate(der))
    except (ValueError, x509.InvalidVersion):
        return None


def _select_protocol(connection: SSL.Connection, offered: list[bytes]) -> bytes:
    for protocol in connection.get_app_data() or (ALPN,):
        if protocol.encode() in offered:
            if protocol != WEBSOCKET_ALPN:
                connection.set_verify(_DEMAND_CERTIFICATE)
            return str(protocol).encode()
    return SSL.NO_OVERLAPPING_PROTOCOLS  # type: ignore[return-value]


def _load_pair(chain_pem: bytes, key_pem: bytes) -> tuple[list[x509.Certificate], _Key]:
    chain, key = load_certificates(chain_pem), load_key(key_pem)
    if not certifies(chain[0], keys.spki_of(key.public_key())):
        raise InvalidValueError("the private key does not belong to the certificate")
    return chain, key
