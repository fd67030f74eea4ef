"""The roles as separate processes, and `up` as a place to join."""

import json
import secrets
import signal
from urllib.parse import urlsplit

import pytest

from gatepass.destinations import parse_destination
from gatepass.errors import GatepassError
from gatepass.joining.calls import AuthorityRefusedError, Call
from gatepass.joining.identity import JoinToken, NodeIdentity
from gatepass.joining.reach import through_gateway
from gatepass.pki.certificates import Role, load_certificates
from gatepass.pki.nodes import hosts_of
from gatepass.tunnel.tls import authority_context
from tests.support.connectors import start_connector
from tests.support.policy import Agent, gateway, permission, remote_backend, signing_key
from tests.support.programs import GATEPASS
from tests.support.roles import run, until_outcome
from tests.support.tunnel import free_port


async def join(roles, address, token, folder="connector"):
    reach = through_gateway([parse_destination(address)])
    identity = NodeIdentity(
        roles.folder / folder, Role.CONNECTOR, "", reach, JoinToken.parse(token)
    )
    await identity.ensure()
    return identity


@pytest.fixture
async def gateways_url(database_url, sql):
    """The login that docs/hosts.md has an administrator make."""
    name, parts = f"gateways_{secrets.token_hex(4)}", urlsplit(database_url)
    await sql.execute(f"CREATE ROLE {name} LOGIN PASSWORD 'p' IN ROLE gatepass_gateway")
    yield parts._replace(netloc=f"{name}:p@{parts.netloc.rpartition('@')[2]}").geturl()
    await sql.execute(f"DROP ROLE {name}")


async def test_a_gateway_joins_follows_restarts_alone_and_is_revoked(
    database_url, gateways_url, roles, upstream
):
    agent, listen = Agent(), f"127.0.0.1:{free_port()}"
    key = signing_key(upstream.address)
    roles.write_policy(key)
    authority = await roles.authority("--database-url", database_url, listen=listen)
    token = await roles.token("--role", "gateway", "--instance", "east")
    east = await roles.joined_gateway("east", listen, gateways_url, token)
    assert not {"ca.key", "signing-keys"} & {
        each.name for each in (roles.folder / "east").iterdir()
    }

    state, options = roles.folder / "east", ("--database-url", gateways_url, "--advertise", "a")
    twin = await run(
        GATEPASS,
        "gateway",
        "--authority",
        listen,
        "--state",
        state,
        *options,
        "--listen",
        "127.0.0.1:0",
    )
    assert (twin.returncode, "another process is using" in twin.stderr) == (1, True)

    # A new key and its permission reach the gateway only by way of a new bundle.
    caller = await roles.call(east, agent)
    assert await caller.outcome(upstream.address) == "forbidden"
    later = signing_key(upstream.address, name="later")
    roles.write_policy(key, later, permission(agent, upstream.address, key="later"))
    await until_outcome(caller, upstream.address, 200)
    (shown,) = json.loads((await roles.admin("status", "--json")).stdout)["gateways"]
    assert shown["pods"] == [{"name": "east", "ready": True, "revision": shown["revision"]}]

    # A connector needs only the gateway's address, and gets none of the gateway's files.
    connector = await join(roles, east.address, await roles.token("--service", "tools"))
    for context in (connector.authority_context(), authority_context(connector.ca_pem)):
        for file in ("bundle", "secrets"):
            with pytest.raises(AuthorityRefusedError, match="401"):
                await connector.reach.call(Call("GET", f"/v1/{file}"), context)

    assert await authority.stop() == await east.stop() == 0
    east = await roles.joined_gateway("east", listen, gateways_url)
    assert await (await roles.call(east, agent)).outcome(upstream.address) == 200
    assert await east.metric("gatepass_authority_up") == 0

    await roles.authority("--database-url", database_url, listen=listen)
    revoked = await roles.admin("auth", "revoke", "east")
    assert revoked.returncode == 0, revoked.stderr
    assert await east.ended() == 1
    assert "this gateway has been revoked" in east.log
    assert not (roles.folder / "east/secrets.json").exists()
    verified = await roles.admin("audit", "verify")
    assert verified.returncode == 0, verified.stdout


async def test_revoking_a_connector_cuts_its_tunnels_at_another_hosts_gateway(
    database_url, gateways_url, roles, upstream
):
    agent, name = Agent(), "api.default.gatepass.internal:80"
    roles.write_policy(signing_key(name), permission(agent, name), remote_backend(kind="tcp"))
    authority = await roles.authority("--database-url", database_url)
    east, west = [
        await roles.joined_gateway(
            each, authority.address, gateways_url, await roles.token("--role", "gateway")
        )
        for each in ("east", "west")
    ]
    backends = [{"name": "echo", "url": f"tcp://127.0.0.1:{upstream.port}"}]
    await start_connector(roles, [east], backends, instance="a")
    caller = await roles.call(west, agent)
    await until_outcome(caller, name, 200)
    assert await (tunnel := await caller.connect(name)).echoes()
    assert (await roles.admin("auth", "revoke", "a")).returncode == 0
    assert await tunnel.is_cut()
    await until_outcome(caller, name, "connector_unavailable")


async def test_a_gateway_gets_the_files_of_the_gateway_that_its_token_names(database_url, roles):
    roles.write_policy(gateway(), gateway("edge", dialTimeout="7s"))
    authority = await roles.authority("--database-url", database_url)
    token = await roles.token("--role", "gateway", "--gateway", "edge")
    edge = await roles.joined_gateway("edge", authority.address, database_url, token)
    bundle = json.loads((roles.folder / "edge/bundle.json").read_text())
    assert bundle["settings"]["dial_timeout"] == "PT7S"
    roles.write_policy(gateway())
    assert await edge.ended() == 1
    assert "no Gateway edge" in edge.log


async def test_a_connector_joins_up_and_stays_revoked(database_url, sql, roles):
    roles.write_policy(gateway())
    address = f"127.0.0.2:{free_port()}"
    options = "--database-url", database_url, "--listen", address, "--advertise", "gateway.test"
    up = await roles.up(*options)
    assert up.address == address
    served = load_certificates((roles.state / "gateway.key").read_bytes())[0]
    assert hosts_of(served) == ("localhost", "127.0.0.1", "127.0.0.2", "gateway.test")

    token = await roles.token(
        "-n", "shop", "--service", "db", "--service", "a/b", "--instance", "x"
    )
    connector = await join(roles, address, token)
    with pytest.raises(GatepassError, match="token_used"):
        await join(roles, address, token, "second")
    (listed,) = json.loads((await roles.admin("auth", "nodes", "--json")).stdout)
    assert (listed["instance"], listed["services"]) == ("x", ["shop/db", "a/b"])
    assert (listed["fingerprint"], listed["state"]) == (connector.node.fingerprint, "valid")

    assert (await roles.admin("auth", "revoke", "x")).returncode == 0
    await sql.execute("DELETE FROM gatepass_node_revocations")
    await up.stop(signal.SIGKILL)
    up = await roles.up(*options)
    bundle = json.loads((roles.state / "bundle.json").read_text())
    assert list(bundle["revoked_nodes"]) == [connector.node.fingerprint]
    with pytest.raises(AuthorityRefusedError, match="revoked"):
        await connector.reach.call(Call("POST", "/v1/renew"), connector.authority_context())
    assert " revoked " in (await roles.admin("auth", "nodes")).stdout
    assert JoinToken.parse(token).secret not in up.log


async def test_a_token_stays_used_after_a_restart_whatever_postgres_says(database_url, sql, roles):
    roles.write_policy(gateway())
    up = await roles.up("--database-url", database_url)
    await join(roles, up.address, token := await roles.token("--service", "tools"))
    await up.stop(signal.SIGKILL)
    await sql.execute("UPDATE gatepass_join_tokens SET used_by = NULL; DELETE FROM gatepass_nodes")
    up = await roles.up("--database-url", database_url)
    with pytest.raises(GatepassError, match="token_used"):
        await join(roles, up.address, token, "second")
    assert "no listed node has" in (await roles.admin("auth", "revoke", "f" * 64)).stderr


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("auth create-token --state s", "--service"),
        ("auth create-token --state s --service Tools", "cannot name a service"),
        ("auth create-token --state s --service a --ttl 2d", "24h at most"),
        ("auth create-token --role gateway", "the operator runs the gateways"),
        ("authority", "give -f"),
        ("gateway --authority 127.0.0.1:1 --state s --database-url u", "--advertise"),
        ("gateway --authority 127.0.0.1:1 --state s --bundle b", "takes no --bundle"),
        ("gateway --authority 127.0.0.1:1 --state s --advertise a --database-url u", "join token"),
        ("up -f p --advertise *.test", "wildcard"),
    ],
)
async def test_a_mistake_on_the_command_line_is_named(tmp_path, command, complaint):
    result = await run(GATEPASS, *command.split(), cwd=tmp_path)
    assert result.returncode != 0
    assert complaint in result.stderr
    assert "Traceback" not in result.stderr
