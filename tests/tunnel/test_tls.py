"""Who gets through the handshake, at each end."""

import ssl
import tempfile
from datetime import timedelta
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.pki.certificates import (
    Role,
    carrier_certificate,
    certificate_pem,
    key_usage,
    start_certificate,
)
from gatepass.tunnel import frames
from gatepass.tunnel.errors import GatewayUnreachableError
from gatepass.tunnel.tls import client_context, keyless_client_context, server_context
from tests.support.tunnel import LOOPBACK, Pki, echo, talk
from tests.tunnel.harness import GREETING

VERSIONS = [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3]


async def is_served(address, context, session=None):
    """The TLS session and whether it was resumed, if the server greets us; otherwise None."""

    def script(sock):
        try:
            with context.wrap_socket(sock, server_hostname=LOOPBACK, session=session) as secure:
                secure.sendall(GREETING)
                greeted = secure.recv(9)[3:4] == bytes([frames.SETTINGS])
                return (secure.session, secure.session_reused) if greeted else None
        except (ssl.SSLError, ConnectionError):
            return None

    return await talk(address, script)


async def open_tunnel(rig, address, context=None, **options):
    await rig.client(address, context, **options).open(await rig.upstream(echo))
    return rig.forwarder.requests[-1].peer


async def test_a_client_certificate_may_be_expired_and_from_anyone(rig):
    key = keys.generate_key()
    expired = carrier_certificate(key.public_key(), "agent", rig.pki.now - timedelta(days=900))
    context = client_context(rig.pki.ca_pem, certificate_pem(expired), keys.private_key_pem(key))
    _, address = await rig.server()
    peer = await open_tunnel(rig, address, lambda: context)
    assert peer.certificate_der == expired.public_bytes(Encoding.DER)


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_client_needs_a_certificate_and_http2_and_cannot_resume(rig, version):
    _, address = await rig.server()
    good, http1, keyless = (
        rig.pki.client_context(),
        rig.pki.client_context(),
        keyless_client_context(rig.pki.ca_pem),
    )
    http1.set_alpn_protocols(["http/1.1"])
    good.maximum_version = http1.maximum_version = keyless.maximum_version = version
    session, _ = await is_served(address, good)
    assert (await is_served(address, good, session))[1] is False
    assert await is_served(address, http1) is None
    assert await is_served(address, keyless) is None


@pytest.mark.parametrize("holds_key", [True, False])
async def test_a_copied_certificate_is_useless_without_its_key(rig, holds_key):
    """OpenSSL compares only the public halves of a pair, so a forged pair gets as far as us."""
    key = rig.pki.client_key
    der = key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
    if not holds_key:
        der = der.replace(key.private_numbers().private_value.to_bytes(32), (7).to_bytes(32))
    key_pem = ssl.DER_cert_to_PEM_cert(der).replace("CERTIFICATE", "PRIVATE KEY").encode()
    context = keyless_client_context(rig.pki.ca_pem)
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(certificate_pem(rig.pki.client_certificate) + key_pem)
        context.load_cert_chain(file.name)
    _, address = await rig.server()
    assert bool(await is_served(address, context)) == holds_key


async def test_a_workload_of_the_same_ca_cannot_pose_as_the_gateway(rig):
    server, address = await rig.server(pem=rig.pki.issue(Role.WORKLOAD))
    with pytest.raises(GatewayUnreachableError, match="not issued to a gateway"):
        await open_tunnel(rig, address)
    assert rig.forwarder.requests == []
    server.context = rig.pki.server_context()
    await open_tunnel(rig, address)


async def test_the_gateway_needs_the_right_ca_and_the_right_name(rig):
    _, foreign = await rig.server(pem=Pki().gateway_pem)
    with pytest.raises(GatewayUnreachableError, match="not trusted"):
        await open_tunnel(rig, foreign)
    _, address = await rig.server(pem=rig.pki.issue(Role.GATEWAY, ["gateway.test"]))
    with pytest.raises(GatewayUnreachableError, match="mismatch"):
        await open_tunnel(rig, address)
    await open_tunnel(rig, address, server_name="gateway.test")


async def test_another_ca_needs_no_role_and_may_use_rsa_and_an_intermediate(rig):
    chain, issuer_key, issuer = [], None, "root"
    for name in ("root", "intermediate", "leaf"):
        key = rsa.generate_private_key(65537, 2048) if name == "leaf" else keys.generate_key()
        chain.append(
            start_certificate(name, key.public_key(), rig.pki.now, timedelta(days=1))
            .issuer_name(x509.Name.from_rfc4514_string(f"CN={issuer}"))
            .add_extension(x509.BasicConstraints(name != "leaf", None), critical=True)
            .add_extension(key_usage(signs_certificates=name != "leaf"), critical=True)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), False)
            .sign(issuer_key or key, hashes.SHA256())
        )
        issuer_key, issuer = key, name
    root, intermediate, leaf = map(certificate_pem, chain)
    _, address = await rig.server(pem=keys.private_key_pem(key) + leaf + intermediate)
    context = client_context(root, rig.pki.client_pem, rig.pki.client_pem)
    assert await open_tunnel(rig, Destination("localhost", address.port), lambda: context)


def test_bad_material_is_named():
    pki, other = Pki(), keys.private_key_pem(keys.generate_key())
    with pytest.raises(InvalidValueError, match="not a PEM certificate"):
        server_context(b"junk", pki.gateway_pem)
    with pytest.raises(InvalidValueError, match="not a PEM private key"):
        server_context(pki.gateway_pem, pki.ca_pem)
    with pytest.raises(InvalidValueError, match="does not belong"):
        server_context(pki.gateway_pem, other)
    with pytest.raises(InvalidValueError, match="does not belong"):
        client_context(pki.ca_pem, pki.client_pem, other)


def test_a_key_in_memory_reaches_the_disk_only_encrypted(monkeypatch):
    written, load = {}, ssl.SSLContext.load_cert_chain

    def spy(context, name, **options):
        written[Path(name)] = Path(name).read_bytes()
        load(context, name, **options)

    monkeypatch.setattr(ssl.SSLContext, "load_cert_chain", spy)
    Pki().client_context()
    ((path, content),) = written.items()
    with pytest.raises(InvalidValueError, match="encrypted"):
        keys.load_private_key(content)
    assert not path.exists()
