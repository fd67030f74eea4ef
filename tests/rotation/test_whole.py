"""`gatepass auth rotate-ca` against running processes, with traffic throughout."""

import asyncio
import json
import signal
import ssl
from contextlib import asynccontextmanager

import pytest

from gatepass.destinations import parse_destination
from gatepass.joining.calls import AuthorityUnreachableError, Call
from gatepass.joining.identity import JoinToken, NodeIdentity
from gatepass.joining.reach import through_gateway
from gatepass.people.grants import grant
from gatepass.pki.certificates import Role, is_issued_by, load_certificates
from gatepass.pki.trust import ca_fingerprint
from gatepass.service import background
from gatepass.tunnel.tls import authority_context, load_identity
from tests.support.caller import calling
from tests.support.connectors import start_connector
from tests.support.people import access_policy, as_caller, log_in, people_gateway
from tests.support.policy import Agent, backend, permission, remote_backend, signing_key
from tests.support.roles import audit_records, until_outcome
from tests.support.tunnel import free_port

FAR = "api.default.gatepass.internal:80"


async def rotate(roles, *arguments, status=0):
    done = await roles.admin("auth", "rotate-ca", "--json", "--wait", "40s", *arguments)
    assert done.returncode == status, done.stdout + done.stderr
    return json.loads(done.stdout)


def cas_in(folder):
    return load_certificates((folder / "ca.pem").read_bytes())


async def join(roles, address, token, folder):
    reach = through_gateway([parse_destination(address)])
    node = NodeIdentity(roles.folder / folder, Role.CONNECTOR, "", reach, JoinToken.parse(token))
    await node.ensure()
    return node


@asynccontextmanager
async def throughout(*attempts):
    """Each is tried again and again, and the first failure ends the test."""
    rounds = []

    async def repeat():
        while True:
            for attempt in attempts:
                await attempt()
            rounds.append(None)
            await asyncio.sleep(0.1)

    async with background(repeat()):
        yield
    assert len(rounds) > 5


@asynccontextmanager
async def prompting(connector):
    """SIGHUP spares the test the minute in which a connector would ask by itself."""

    async def prompt():
        while not connector.process.events("the trusted CAs have changed"):
            connector.process.popen.send_signal(signal.SIGHUP)
            await asyncio.sleep(0.5)

    async with background(prompt()):
        yield


async def test_hosts_rotate_under_traffic_that_crosses_two_gateways_and_a_connector(
    database_url, sql, roles, upstream
):
    agent = Agent()
    roles.write_policy(signing_key(FAR), permission(agent, FAR), remote_backend(kind="tcp"))
    authority = await roles.authority("--database-url", database_url)
    (old,) = cas_in(roles.state)

    async def start_gateway(name):
        token = await roles.token("--role", "gateway", "--instance", name)
        return await roles.joined_gateway(name, authority.address, database_url, token)

    east, west = await asyncio.gather(start_gateway("east"), start_gateway("west"))
    backends = [{"name": "echo", "url": f"tcp://127.0.0.1:{upstream.port}"}]
    connector = await start_connector(roles, [east], backends, instance="a")
    near, far = [await roles.call(each, agent) for each in (east, west)]
    await until_outcome(far, FAR, 200)
    tunnels = [await near.connect(FAR), await far.connect(FAR)]

    async def old_and_new_connections_work():
        for tunnel in tunnels:
            assert await tunnel.echoes()
        for gateway in (east, west):
            async with calling(gateway.address, roles.state / "ca.pem", agent) as caller:
                assert await (await caller.connect(FAR)).echoes()

    async with throughout(old_and_new_connections_work):
        async with prompting(connector):
            begun = await rotate(roles)
        assert (begun["phase"], begun["waiting"]) == ("renewing", [])
        assert begun["retiring"] == f"sha256:{ca_fingerprint(old)}"
        ended = await rotate(roles, "--finish")
        assert (ended["phase"], ended["retired"]) == ("steady", [begun["retiring"]])
        (new,) = cas_in(roles.state)
        for folder in (roles.folder / "east", roles.folder / "west", connector.state):
            await connector.process.until(lambda at=folder: cas_in(at) == [new], "it retired")
            assert is_issued_by(load_certificates((folder / "node.key").read_bytes())[0], [new])
        await old_and_new_connections_work()

    assert len(connector.process.events("registered")) == 1
    # A gateway that restarts has the connector dial it with what the rotation left it.
    await east.stop(signal.SIGKILL)
    east = await roles.joined_gateway("east", authority.address, database_url, listen=east.address)
    await until_outcome(await roles.call(east, agent), FAR, 200)

    for event in ("ca.announced", "ca.switched", "ca.documents_resigned", "ca.retired"):
        (record,) = await audit_records(sql, event)
        assert record["by"]
    verified = await roles.admin("audit", "verify")
    assert verified.returncode == 0, verified.stdout


async def test_up_rotates_in_steps_waits_for_a_node_that_is_away_and_can_cut_it_off(
    database_url, sql, roles, upstream, other_upstream
):
    roles.write_policy(
        signing_key(upstream.address),
        permission("worker", upstream.address),
        people_gateway(),
        backend(f"tcp://{other_upstream.address}", kind="tcp"),
        access_policy('permit(principal, action in Action::"use", resource);'),
    )
    port = free_port()
    sidecar = "--as", "default/worker", "--forward", f"{port}:{upstream.address}"
    up = await roles.up("--database-url", database_url, *sidecar)
    (old,) = cas_in(roles.state)
    old_pem, old_key = [(roles.state / name).read_bytes() for name in ("ca.pem", "ca.key")]
    token = await roles.token("--service", "tools", "--instance", "asleep")
    asleep = await join(roles, up.address, token, "asleep")

    session = log_in(roles.state, up.address)
    destination = str((await grant(session, "Backend default/api")).destination)
    persons = await (await roles.call(up, as_caller(session))).connect(destination)

    async def echoes(reader, writer):
        writer.write(b"ping")
        assert await asyncio.wait_for(reader.readexactly(4), 20) == b"ping"

    held = await asyncio.open_connection("127.0.0.1", port)

    async def the_sidecar_works():
        await echoes(*held)
        await echoes(*(fresh := await asyncio.open_connection("127.0.0.1", port)))
        fresh[1].close()

    async with throughout(the_sidecar_works):
        stuck = await rotate(roles, "--wait", "2s", status=1)
        assert stuck["phase"] == "trusting"
        assert "connector asleep" in [each["who"] for each in stuck["waiting"]]
        assert [ca_fingerprint(each) for each in cas_in(roles.state)] == [
            stuck[name].removeprefix("sha256:") for name in ("signing", "next")
        ]
        assert (roles.state / "ca.key").read_bytes() == old_key

        assert (await rotate(roles, "--force", "--wait", "3s"))["phase"] == "renewing"
        assert await persons.echoes()
        assert (await rotate(roles, "--finish", "--force", "--wait", "3s"))["phase"] == "steady"
        await up.until(lambda: up.log.count("the trusted CAs have changed") == 3, "it retired")
        await the_sidecar_works()
        assert await persons.is_cut()
    held[1].close()

    (record,) = await audit_records(sql, "ca.retired")
    assert (record["forced"], record["first_cut_off"]) == (True, ["connector asleep"])
    # The old CA's key is gone, it verifies no server, and the authority takes none of its clients.
    key_line = old_key.splitlines()[-2]
    assert not any(key_line in (roles.state / n).read_bytes() for n in ("ca.key", "keyring.json"))
    context = ssl.create_default_context(cadata=old_pem.decode())
    with pytest.raises(ssl.SSLCertVerificationError):
        await asyncio.open_connection(*parse_destination(up.address), ssl=context)
    context = authority_context((roles.state / "ca.pem").read_bytes())
    assert load_certificates(await asleep.reach.call(Call("GET", "/v1/ca"), context)) != [old]
    load_identity(context, *[asleep.credential.to_pem()] * 2)
    with pytest.raises(AuthorityUnreachableError):
        await asleep.reach.call(Call("POST", "/v1/renew"), context)

    assert await up.stop() == 0
    up = await roles.up("--database-url", database_url, *sidecar)
    assert (await rotate(roles, "--status"))["retired"] == [f"sha256:{ca_fingerprint(old)}"]
    verified = await roles.admin("audit", "verify")
    assert verified.returncode == 0, verified.stdout
