import asyncio
import logging
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from types import SimpleNamespace

import grpc
import pytest
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc

from gatepass.errors import GatepassError
from gatepass.permissions.rows import Subject
from gatepass_dataplane.gateway.sl5 import load_sl5_config, parse_log_filter
from tests.support.policy import Agent
from tests.support.postgres import Link
from tests.support.programs import GATEPASS
from tests.support.roles import run, until_outcome
from tests.support.sl5 import HOUR, openssl
from tests.support.tunnel import free_port
from tests.support.waiting import eventually

AGENT = Agent()
OID = "1.3.6.1.4.1.57264.1.1"


def made_by_openssl(folder, *extensions, algorithm=("ec", "-pkeyopt", "ec_paramgen_curve:P-256")):
    key, certificate = folder / "caller.key", folder / "caller.crt"
    options = (part for extension in extensions for part in ("-addext", extension))
    openssl(
        "req",
        "-x509",
        "-newkey",
        *algorithm,
        "-nodes",
        "-subj",
        "/CN=x",
        *options,
        "-keyout",
        key,
        "-out",
        certificate,
    )
    return SimpleNamespace(
        subject=Subject("agent-alpha", openssl("pkey", "-in", key, "-pubout", "-outform", "DER")),
        certificate_pem=certificate.read_bytes(),
        key_pem=key.read_bytes(),
    )


async def denial(gateway, caller, authority):
    """The caller learns nothing, so the reason comes from the log."""
    refused = await caller.connect(authority)
    assert (refused.status, refused.outcome, await refused.body()) == (
        403,
        "forbidden",
        b"forbidden",
    )
    (line,) = (
        e
        for e in gateway.events("tunnel.denied")
        if e["id"] == refused.headers["gatepass-audit-id"]
    )
    assert line["policy_decision"] == "deny"
    return line["deny_reason"]


async def test_a_row_signed_by_openssl_opens_a_tunnel(sl5, roles, upstream):
    gateway = await sl5.start()
    for algorithm in (["ec", "-pkeyopt", "ec_paramgen_curve:P-256"], ["rsa:2048"], ["ed25519"]):
        agent = made_by_openssl(
            roles.folder, f"{OID}=ASN1:UTF8String:agent-alpha", algorithm=algorithm
        )
        await sl5.registry.grant(agent.subject, upstream.address)
        tunnel = await (await roles.call(gateway, agent)).connect(f"LocalHost:0{upstream.port}")
        assert tunnel.status == 200
        tunnel.send(b"hello", end=True)
        assert await tunnel.body() == b"hello"
    line = (await eventually(lambda: gateway.events("tunnel.closed")))[0]
    assert (line["source_identity"], line["dest_authority"]) == ("agent-alpha", upstream.address)
    assert (line["bytes_client_to_dest"], line["bytes_dest_to_client"]) == (5, 5)
    assert line["source_peer_addr"].startswith("127.0.0.1:")
    assert gateway.events("tunnel.allowed")[0]["policy_decision"] == "allow"


async def test_check_1_the_certificate_must_claim_an_identity(sl5, roles, upstream):
    gateway = await sl5.start()
    name = b"agent-alpha".hex()
    for extension in (
        "1.2.3.4=ASN1:UTF8String:agent-alpha",
        f"{OID}=ASN1:PRINTABLESTRING:agent-alpha",
        f"{OID}=DER:0c0b{name}00",
        f"{OID}=DER:0c0c{name}00",
    ):
        agent = made_by_openssl(roles.folder, extension)
        await sl5.registry.grant(agent.subject, upstream.address)
        assert (
            await denial(gateway, await roles.call(gateway, agent), upstream.address)
            == "no_identity"
        )
    assert upstream.connections == 0


async def test_the_identity_extension_is_configurable(sl5, roles, upstream):
    gateway = await sl5.start(policy='client_ext_oid = "1.2.3.4"\nmax_connections = 1')
    agent = made_by_openssl(roles.folder, "1.2.3.4=ASN1:UTF8String:agent-alpha")
    for each in (agent, AGENT):
        await sl5.registry.grant(each.subject, upstream.address)
    assert await (await roles.call(gateway, agent)).outcome(upstream.address) == 200
    assert (
        await denial(gateway, await roles.call(gateway, AGENT), upstream.address) == "no_identity"
    )


async def test_check_2_the_request_must_be_a_connect_to_a_destination(sl5, roles, upstream):
    await sl5.registry.grant(AGENT.subject, "localhost:443")
    caller = await roles.call(await sl5.start(), AGENT)
    for authority in (
        "localhost:abc",
        "localhost:",
        ":443",
        "localhost:0",
        "localhost:65536",
        "[name]",
        "*.a.test",
        "a b",
    ):
        assert (await caller.connect(authority)).status == 400, authority
    assert (await caller.request((":method", "CONNECT"))).status == 400
    get = await caller.request(
        (":method", "GET"), (":scheme", "https"), (":path", "/"), (":authority", upstream.address)
    )
    assert (get.status, get.headers["allow"]) == (405, "CONNECT")


async def test_check_3_a_row_must_be_active_and_match_exactly(sl5, roles, upstream, other_upstream):
    gateway, registry = await sl5.start(), sl5.registry
    await registry.grant(AGENT.subject, upstream.address)
    await registry.delegate(other_upstream.address)
    caller = await roles.call(gateway, AGENT)
    assert await denial(gateway, caller, other_upstream.address) == "no_permission"
    for impostor in (Agent(AGENT.identity), Agent("Agent-Alpha", AGENT.key)):
        assert (
            await denial(gateway, await roles.call(gateway, impostor), upstream.address)
            == "no_permission"
        )
    await registry.permit(AGENT.subject, other_upstream.address, lasting=-HOUR / 2)
    assert await denial(gateway, caller, other_upstream.address) == "permission_expired"
    await registry.permit(AGENT.subject, other_upstream.address, starting=timedelta(seconds=50))
    assert await denial(gateway, caller, other_upstream.address) == "permission_not_yet_valid"
    await registry.grant(AGENT.subject, "*.example.com:443")
    assert await denial(gateway, caller, "api.example.com:443") == "no_permission"
    assert await caller.outcome(upstream.address) == 200
    await registry.sql.execute("UPDATE permission_registry SET revoked_at = 'infinity'")
    assert await denial(gateway, caller, upstream.address) == "no_permission"
    assert other_upstream.connections == 0


async def test_check_4_the_signature_must_verify_under_an_active_key(sl5, roles, upstream):
    gateway, sql = await sl5.start(), sl5.registry.sql
    await sl5.registry.grant(AGENT.subject, upstream.address)
    caller = await roles.call(gateway, AGENT)
    for table, change, undo, reason in (
        ("permission_registry", "permission_id = 'x'", "permission_id = 'perm-1'", "bad_signature"),
        ("principal_signing_keys", "revoked_at = now()", "revoked_at = NULL", "signer_inactive"),
        (
            "principal_signing_keys",
            "not_after = now()",
            "not_after = '3000-1-1'",
            "signer_inactive",
        ),
    ):
        await sql.execute(f"UPDATE {table} SET {change}")
        assert await denial(gateway, caller, upstream.address) == reason
        await sql.execute(f"UPDATE {table} SET {undo}")
        assert await caller.outcome(upstream.address) == 200
    await sql.execute("UPDATE permission_registry SET signature = 'junk'")
    assert await denial(gateway, caller, upstream.address) == "bad_signature"
    await sl5.registry.permit(AGENT.subject, upstream.address, lasting=HOUR / 2)
    assert await caller.outcome(upstream.address) == 200, "a later candidate passes"


async def test_check_5_one_delegation_must_contain_the_permission(sl5, roles, upstream):
    gateway, registry = await sl5.start(), sl5.registry
    await registry.permit(AGENT.subject, upstream.address)
    await registry.add_key("other")
    await registry.delegate(upstream.address, "other")
    await registry.delegate(upstream.address, lasting=HOUR / 2)
    await registry.delegate(upstream.address.upper())
    caller = await roles.call(gateway, AGENT)
    assert await denial(gateway, caller, upstream.address) == "not_delegated"
    await registry.sql.execute(
        """INSERT INTO principal_key_permissions
               (signing_key_id, destination, not_before, not_after)
           SELECT signing_key_id, destination, not_before, not_after FROM permission_registry"""
    )
    assert await caller.outcome(upstream.address) == 200, "equal ends pass"
    await registry.sql.execute("UPDATE principal_key_permissions SET revoked_at = now()")
    assert await denial(gateway, caller, upstream.address) == "not_delegated"


async def test_a_destination_that_refuses_is_a_bad_gateway(sl5, roles):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        destination = f"127.0.0.1:{closed.getsockname()[1]}"
        await sl5.registry.grant(AGENT.subject, destination)
        refused = await (await roles.call(await sl5.start(), AGENT)).connect(destination)
    assert (refused.status, await refused.body()) == (502, b"bad gateway")


async def test_revocation_and_expiry_close_open_tunnels(sl5, roles, upstream, other_upstream):
    caller = await roles.call(await sl5.start(), AGENT)
    await sl5.registry.grant(AGENT.subject, upstream.address)
    await sl5.registry.grant(AGENT.subject, other_upstream.address, lasting=timedelta(seconds=3))
    brief, lasting = (
        await caller.connect(other_upstream.address),
        await caller.connect(upstream.address),
    )
    assert await brief.echoes()
    assert await brief.is_cut()
    assert await lasting.echoes()
    await sl5.registry.sql.execute("UPDATE permission_registry SET revoked_at = now()")
    assert await lasting.is_cut()


async def test_a_slow_or_absent_database_denies(sl5, roles, upstream):
    await sl5.registry.grant(AGENT.subject, upstream.address)
    async with Link(sl5.url) as link:
        gateway = await sl5.start(link.url, policy="connect_timeout_ms = 1000")
        caller = await roles.call(gateway, AGENT)
        tunnel = await caller.connect(upstream.address)
        for fail in (link.freeze, link.cut):
            fail()
            assert await denial(gateway, caller, upstream.address) == "registry_unavailable"
            assert await tunnel.echoes()
        link.restore()
        await until_outcome(caller, upstream.address, 200)


async def test_it_refuses_to_start_on_another_schema(sl5):
    sl5.configure()
    for change, complaint in (
        ("INSERT INTO agent_gateway_schema_version VALUES (2)", "at version 2"),
        ("DROP TABLE agent_gateway_schema_version", "run `gatepass migrate`"),
    ):
        await sl5.registry.sql.execute(change)
        result = await run(GATEPASS, "gateway", "--config", sl5.config, env={"REGISTRY": sl5.url})
        assert result.returncode == 1
        assert complaint in result.stderr


async def test_spans_continue_the_callers_trace_with_stdout_silenced(sl5, roles, upstream):
    spans = []

    class Collector(trace_service_pb2_grpc.TraceServiceServicer):
        def Export(self, request, context):  # noqa: N802
            spans.extend(
                span for r in request.resource_spans for s in r.scope_spans for span in s.spans
            )
            return trace_service_pb2.ExportTraceServiceResponse()

    server = grpc.server(ThreadPoolExecutor(1))
    trace_service_pb2_grpc.add_TraceServiceServicer_to_server(Collector(), server)
    endpoint = f"http://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    await sl5.registry.grant(AGENT.subject, upstream.address)
    sl5.configure(observability=f'log_level = "info"\notlp_endpoint = "{endpoint}"')
    address = f"127.0.0.1:{free_port()}"
    sl5.config.write_text(sl5.config.read_text().replace('"127.0.0.1:0"', f'"{address}"'))
    gateway = roles.start(
        "gateway",
        "--config",
        sl5.config,
        env={"REGISTRY": sl5.url, "AGENT_GATEWAY_LOG_STDOUT": "false"},
    )
    gateway.address, gateway.ca = address, sl5.certificate

    async def connected():
        try:
            return await roles.call(gateway, AGENT)
        except ConnectionRefusedError:
            return None

    caller = await eventually(connected)
    trace_id, parent = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
    tunnel = await caller.connect(upstream.address, ("traceparent", f"00-{trace_id}-{parent}-01"))
    tunnel.send(b"abc", end=True)
    assert await tunnel.body() == b"abc"
    assert await caller.outcome("localhost:1") == "forbidden"
    assert await gateway.stop(signal.SIGINT) == 0
    await asyncio.to_thread(server.stop(0).wait)

    def attributes(span):
        return {
            each.key: each.value.string_value or each.value.int_value for each in span.attributes
        }

    allowed, denied = (span for span in spans if span.name == "gateway CONNECT")
    (relayed,) = (span for span in spans if span.name == "tunnel")
    assert (allowed.trace_id.hex(), allowed.parent_span_id.hex()) == (trace_id, parent)
    assert attributes(allowed)["source_identity"] == AGENT.identity
    assert attributes(denied)["deny_reason"] == "no_permission"
    assert (relayed.parent_span_id, attributes(relayed)["bytes_client_to_dest"]) == (
        allowed.span_id,
        3,
    )
    assert gateway.log == ""


CONFIG = """
[server]
listen_addr = "0.0.0.0:8443"
tls_cert_path = "a"
tls_key_path = "b"
[policy]
database_url = "postgres://u:hunter2@db/x"
query_timeout_ms = 250
[observability]
log_level = "info"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_config_has_sl5s_defaults(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    registry = load_sl5_config(tmp_path / "c.toml", {}).gateway.registry
    assert (registry.connections, registry.acquire_timeout) == (5, 1.0)
    assert (registry.database.connect_timeout, registry.database.query_timeout) == (5.0, 0.25)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("query_timeout_ms", "query_timeout", "policy.query_timeout: unknown key"),
        ("= 250", "= 0", "policy.query_timeout_ms"),
        (":8443", "", "server.listen_addr"),
        ('"info"', '"loud"', "'loud' is not one of"),
        ("[policy]", '[policy]\nclient_ext_oid = "x"', "is not an OID"),
        ("[policy]", '[policy]\ndatabase_url_env = "X"', "exactly one"),
        ("database_url =", "database_url_env =", "empty or not set"),
        ('db/x"', "db/x", "line 7"),
    ],
)
def test_a_bad_config_names_its_fault_and_no_password(tmp_path, old, new, complaint):
    (tmp_path / "c.toml").write_text(CONFIG.replace(old, new))
    with pytest.raises(GatepassError, match=complaint) as raised:
        load_sl5_config(tmp_path / "c.toml", {})
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("text", "level"),
    [
        ("WARN", logging.WARNING),
        ("error,agent_gateway=debug", logging.DEBUG),
        ("info,hyper=trace", logging.INFO),
        ("agent_gateway::proxy=warn", logging.WARNING),
    ],
)
def test_log_filters(text, level):
    assert parse_log_filter(text) == level
