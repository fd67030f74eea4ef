"""`gatepass sidecar`, with its key in a file and in a TPM."""

import asyncio
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from gatepass import keys
from gatepass.pki.certificates import (
    DEFAULT_IDENTITY_OID,
    carrier_certificate,
    certificate_pem,
    claimed_identity,
)
from gatepass_dataplane.sidecar.credentials import Credentials, FileKey
from tests.support.programs import GATEPASS, missing, require
from tests.support.roles import run
from tests.support.tunnel import LOOPBACK, Pki, curl, echo, free_port, ok, says
from tests.support.waiting import eventually

HANDLE = "0x81010004"
OTHER_OID = "1.3.6.1.4.1.99999.1"


@pytest.fixture
async def files(rig, tmp_path):
    (tmp_path / "ca.pem").write_bytes(rig.pki.ca_pem)
    (tmp_path / "key.pem").write_bytes(keys.private_key_pem(rig.pki.client_key))
    (tmp_path / "other.pem").write_bytes(keys.private_key_pem(keys.generate_key()))
    (tmp_path / "cert.pem").write_bytes(certificate_pem(rig.pki.client_certificate))
    return tmp_path


@pytest.fixture
async def common(rig, files):
    """The flags that every test shares. The gateway serves http://a.test."""
    _, gateway = await rig.server()
    await rig.upstream(says(ok(b"page")), "a.test:80")
    return [
        "sidecar",
        "--gateway",
        gateway,
        "--ca-cert",
        files / "ca.pem",
        "--listen",
        "localhost:0",
    ]


@pytest.fixture
async def tpm():
    """The TCTI of a software TPM that holds a key at `HANDLE`, and that key's public half."""
    provider = await run(require("openssl"), "version", "-m")
    if not (Path(provider.stdout.split('"')[1]) / "tpm2.so").exists():
        missing("tpm2-openssl")
    with tempfile.TemporaryDirectory() as folder:  # Short enough for a socket's name.
        server = Path(folder) / "tpm"
        command = [require("swtpm"), "socket", "--tpm2", "--tpmstate", f"dir={folder}"]
        command += ["--server", f"type=unixio,path={server}"]
        command += ["--ctrl", f"type=unixio,path={server}.ctrl"]
        command += ["--flags", "not-need-init,startup-clear", "--log", f"file={server}.log"]
        swtpm = subprocess.Popen(command)
        try:
            await eventually(lambda: server.exists() and server.with_suffix(".ctrl").exists())
            tcti = f"swtpm:path={server}"
            attributes = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|sign"
            for tool, *arguments in [
                ("createprimary", "-G", "ecc256:ecdsa-sha256", "-a", attributes, "-c", "key.ctx"),
                ("evictcontrol", "-c", "key.ctx", HANDLE),
                ("flushcontext", "-t"),
                ("readpublic", "-c", HANDLE, "-f", "pem", "-o", "public.pem"),
            ]:
                await run(require(f"tpm2_{tool}"), "-T", tcti, *arguments, cwd=folder, check=True)
            yield tcti, (Path(folder) / "public.pem").read_text()
        finally:
            swtpm.terminate()
            swtpm.wait()


async def start(roles, *arguments):
    sidecar = roles.start(*arguments)
    (ready,) = await sidecar.until(lambda: sidecar.events("proxy ready"), "the proxy")
    return sidecar, ready["address"]


async def presented(rig, proxy):
    """Fetch a page, and return the certificate that the gateway saw."""
    assert (await curl("-x", proxy, "http://a.test/")).stdout == b"page"
    return x509.load_der_x509_certificate(rig.forwarder.requests[-1].peer.certificate_der)


async def complaint(*arguments, **options):
    result = await run(GATEPASS, *arguments, **options)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    return result.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
async def test_a_key_and_an_identity_are_enough(rig, roles, common, files, number):
    flags = ["--key", files / "key.pem", "--identity", "beta", "--forward", "0:a.test:80"]
    sidecar, proxy = await start(roles, *common, *flags, "--client-identity-ext-oid", OTHER_OID)
    certificate = await presented(rig, proxy)
    assert claimed_identity(certificate, OTHER_OID) == "beta"
    assert keys.spki_of(certificate.public_key()) == keys.spki_of(rig.pki.client_key)
    assert (await curl(sidecar.events("forwarding")[0]["address"])).stdout == b"page"
    assert await sidecar.stop(number) == 0


async def test_a_killed_sidecar_resets_its_clients(rig, roles, common, files):
    flags = ["--key", files / "key.pem", "--client-cert", files / "cert.pem"]
    sidecar, _ = await start(roles, *common, *flags, "--forward", f"0:{await rig.upstream(echo)}")
    host, port = sidecar.events("forwarding")[0]["address"].split(":")
    reader, writer = await asyncio.open_connection(host, port)
    writer.write(b"?")
    await reader.readexactly(1)
    await sidecar.stop(signal.SIGKILL)
    with pytest.raises(ConnectionResetError):
        await reader.read()


async def test_the_public_key_is_printed_for_a_permission(rig, files):
    result = await run(GATEPASS, "sidecar", "--key", files / "key.pem", "--print-public-key")
    assert keys.spki_from_pem(result.stdout) == keys.spki_of(rig.pki.client_key)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--identity a", "one of --key and --tpm-key-handle"),
        ("--key key.pem", "one of --identity and --client-cert"),
        ("--key key.pem --identity a --no-proxy", "give --forward or --surfaces"),
        ("--key ca.pem --identity a", "ca.pem: not a PEM private key"),
        ("--key other.pem --client-cert cert.pem", "cert.pem certifies a different key"),
        (f"--key key.pem --client-cert cert.pem --client-identity-ext-oid {OTHER_OID}", OTHER_OID),
        ("--tpm-key-handle 5 --tpm-tcti swtpm:path=none --identity a", "not a persistent TPM"),
    ],
)
async def test_bad_flags_are_named(common, files, flags, message):
    assert message in await complaint(*common, *flags.split(), cwd=files)


async def test_renewed_files_are_used_and_half_renewed_ones_are_not(rig, files):
    key_file, certificate_file = files / "key.pem", files / "cert.pem"
    credentials = Credentials(
        FileKey(key_file), files / "ca.pem", certificate_file, DEFAULT_IDENTITY_OID
    )
    first, key = credentials.context(), keys.generate_key()
    key_file.write_bytes(keys.private_key_pem(key))
    assert credentials.context() is first
    renewed = carrier_certificate(key.public_key(), "renewed", rig.pki.now)
    certificate_file.write_bytes(certificate_pem(renewed))
    _, gateway = await rig.server()
    await rig.client(gateway, credentials.context).open(await rig.upstream(echo))
    assert x509.load_der_x509_certificate(rig.forwarder.requests[0].peer.certificate_der) == renewed


async def test_a_tpm_signs_the_handshake(rig, roles, common, files, tpm):
    tcti, public_pem = tpm
    flags = ["--tpm-tcti", tcti, "--tpm-key-handle", HANDLE]
    assert (await run(GATEPASS, "sidecar", *flags, "--print-public-key")).stdout == public_pem
    public_key = serialization.load_pem_public_key(public_pem.encode())
    carrier = files / "carrier.pem"
    carrier.write_bytes(certificate_pem(carrier_certificate(public_key, "tpm", rig.pki.now)))
    for claim in (["--client-cert", carrier], ["--identity", "tpm"]):
        sidecar, proxy = await start(roles, *common, *flags, *claim)
        certificate = await presented(rig, proxy)
        assert (certificate.public_key(), claimed_identity(certificate)) == (public_key, "tpm")
        assert await sidecar.stop() == 0


async def test_a_tpm_key_reconnects_and_still_verifies_the_gateway(rig, roles, files, tpm):
    """Each gateway makes the TPM work again, and a TPM has room for only a few objects."""
    await rig.upstream(says(ok(b"page")), "a.test:80")
    port = free_port()
    flags = ["--gateway", f"{LOOPBACK}:{port}", "--ca-cert", files / "ca.pem", "--identity", "a"]
    flags += ["--listen", f"{LOOPBACK}:0", "--tpm-tcti", tpm[0], "--tpm-key-handle", HANDLE]
    _, proxy = await start(roles, "sidecar", *flags)
    for _ in range(6):
        server, _ = await rig.server(port=port)
        await presented(rig, proxy)
        await server.drain(0)
    await rig.server(port=port, pem=Pki().gateway_pem)
    assert b"not trusted" in (await curl("-x", proxy, "http://a.test/")).stdout


async def test_tpm_faults_stop_the_start_and_say_why(common, files, tpm):
    tcti, _ = tpm

    def flags(tcti=tcti, handle=HANDLE):
        certificate = ["--client-cert", files / "cert.pem"]
        return [*common, "--tpm-tcti", tcti, "--tpm-key-handle", handle, *certificate]

    assert "certifies a different key" in await complaint(*flags())
    assert "no usable key at handle 0x81010005" in await complaint(*flags(handle="0x81010005"))
    assert "a TPM answers at" in await complaint(*flags(tcti=f"swtpm:path={files}/none"))
    assert "tpm2-openssl" in await complaint(*flags(), env={"OPENSSL_MODULES": str(files)})


async def test_surfaces_can_be_all_that_it_serves(rig, roles, common, files):
    await rig.upstream(says(ok(b"tools")), "tools.agents.gatepass.internal:80")
    with tempfile.TemporaryDirectory() as folder:
        (files / "surfaces.yaml").write_text(
            "initiators: [{listen: '127.0.0.1:0', target: 'sv::tools'}]\n"
            f"relay: {{listen: {folder}/relay.sock, allowedTargets: ['a.test:80']}}\n"
        )
        flags = ["--key", files / "key.pem", "--identity", "a", "--namespace", "agents"]
        sidecar = roles.start(*common, *flags, "--no-proxy", "--surfaces", files / "surfaces.yaml")
        await sidecar.until(lambda: sidecar.events("ready"), "it was ready")
        assert (await curl(sidecar.events("initiator ready")[0]["address"])).stdout == b"tools"
        assert (await curl("--unix-socket", f"{folder}/relay.sock", "a.test")).stdout == b"page"
        assert (await sidecar.stop(), sidecar.events("proxy ready")) == (0, [])
        assert list(Path(folder).iterdir()) == []
