import json
import shutil
import signal
import ssl

import pytest

from gatepass.reloading import Reloader
from gatepass.service import background
from tests.support.policy import Agent, permission, signing_key
from tests.support.roles import until_outcome
from tests.support.waiting import eventually

AGENT = Agent()


async def until_count(process, wanted, **labels):
    async def has_it():
        return await process.metric("gatepass_reloads_total", **labels) >= wanted

    await eventually(has_it, f"{wanted} reloads of {labels}")


@pytest.fixture
async def volume(database_url, roles, upstream):
    """A folder laid out as the kubelet does it, with a function that swaps in a new bundle."""
    roles.write_policy(signing_key(upstream.address), permission(AGENT, upstream.address))
    await (await roles.up("--database-url", database_url)).stop()
    folder, versions = roles.folder / "volume", []

    def swap(bundle):
        versions.append(folder / f"..v{len(versions)}")
        versions[-1].mkdir(parents=True)
        (versions[-1] / "bundle.json").write_text(bundle)
        shutil.copy(roles.state / "gateway.key", versions[-1])
        (folder / "..data_tmp").symlink_to(versions[-1].name)
        (folder / "..data_tmp").replace(folder / "..data")
        if len(versions) > 1:
            shutil.rmtree(versions[-2])

    swap((roles.state / "bundle.json").read_text())
    for name in ("bundle.json", "gateway.key"):
        (folder / name).symlink_to(f"..data/{name}")
    return folder, swap


async def test_a_swap_is_followed_and_an_invalid_bundle_keeps_the_last_good_one(
    volume, roles, database_url, upstream
):
    folder, swap = volume
    good = json.loads((folder / "bundle.json").read_text())
    replica = await roles.replica(database_url, folder)
    caller = await roles.call(replica, AGENT)
    tunnel = await caller.connect(upstream.address)
    broken = [
        "",
        json.dumps(good)[:-9],
        json.dumps({**good, "format": 2}),
        json.dumps({**good, "signers": {}, "new": 1}),
    ]
    for count, bundle in enumerate(broken, 1):
        swap(bundle)
        await until_count(replica, count, source="bundle", result="rejected")
        assert await tunnel.echoes()
        assert await caller.outcome(upstream.address) == 200
    assert len(replica.events("invalid bundle; keeping the last good one")) == len(broken)
    assert await replica.metric("gatepass_files_valid", source="bundle") == 0
    swap(json.dumps({**good, "signers": {}}))
    assert await tunnel.is_cut()
    assert await replica.metric("gatepass_files_valid", source="bundle") == 1


async def test_sighup_reloads(volume, roles, database_url):
    replica = await roles.replica(database_url, volume[0])
    assert await replica.metric("gatepass_reloads_total") == 0
    replica.popen.send_signal(signal.SIGHUP)
    for source in ("bundle", "certificate"):
        await until_count(replica, 1, source=source, result="loaded")


async def test_a_new_certificate_serves_new_connections_and_spares_old_ones(sl5, roles, upstream):
    await sl5.registry.grant(AGENT.subject, upstream.address)
    gateway = await sl5.start()
    old_ca = shutil.copy(sl5.certificate, roles.folder / "old.crt")
    tunnel = await (await roles.call(gateway, AGENT)).connect(upstream.address)
    sl5.key.write_text("half a key")
    await until_count(gateway, 1, source="certificate", result="rejected")
    assert await (await roles.call(gateway, AGENT)).outcome(upstream.address) == 200
    sl5.certify()
    await until_count(gateway, 1, source="certificate", result="loaded")
    assert await (await roles.call(gateway, AGENT)).outcome(upstream.address) == 200
    assert await tunnel.echoes()
    gateway.ca = old_ca
    with pytest.raises(ssl.SSLCertVerificationError):
        await roles.call(gateway, AGENT)


async def test_a_broken_edit_keeps_the_last_good_policy(roles, database_url, upstream):
    key, grant = signing_key(upstream.address), permission(AGENT, upstream.address)
    roles.write_policy(key, grant)
    up = await roles.up("--database-url", database_url)
    caller = await roles.call(up, AGENT)
    tunnel = await caller.connect(upstream.address)
    good = roles.policy.read_text()
    for count, damage in enumerate(
        (
            lambda: roles.policy.write_text(good.replace("destinations", "destinatons")),
            lambda: roles.policy.write_text("{ not yaml"),
            roles.policy.unlink,
        ),
        1,
    ):
        damage()
        await until_count(up, count, source="policy", result="rejected")
        assert await tunnel.echoes()
        assert await caller.outcome(upstream.address) == 200
    line = good.splitlines().index("  destinations:") + 1
    assert f"policy.yaml:{line}: Permission default/grant: spec.destinatons" in up.log
    roles.policy.write_bytes(
        good.replace("localhost", "LOCALHOST").replace("\n", "\r\n").encode("utf-16")
    )
    await until_count(up, 1, source="policy", result="loaded")
    assert await tunnel.echoes()
    roles.write_policy(key)
    await until_outcome(caller, upstream.address, "forbidden")


async def test_a_file_is_not_taken_for_empty_while_its_writer_is_at_work(tmp_path):
    file, loaded, looks = tmp_path / "policy.yaml", [], []
    file.write_text("first")
    reloader = Reloader("policy", lambda: looks.append(1) or [file], file.read_text)
    async with background(reloader.run(loaded.append)):
        with file.open("w") as slow:
            looks.clear()
            await eventually(lambda: len(looks) > 8)
            slow.write("second")
        await eventually(lambda: loaded)
        file.write_text("")
        await eventually(lambda: len(loaded) == 2)
    assert loaded == ["second", ""]
