"""Retention prunes what is old, records that, and leaves a log that verifies."""

import asyncio
import ssl
import sys
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from structlog.testing import capture_logs

from gatepass.audit import stores
from gatepass.audit.chain import Checkpoint
from gatepass.audit.retention import retain
from gatepass.pki.certificates import certificate_pem
from gatepass.pki.keyring import Keyring
from gatepass.registry.database import Database
from gatepass.service import background
from gatepass_cli.main import main
from gatepass_operator.kubernetes.api import Access
from tests.audit.test_commands import audit, objects, state  # noqa: F401
from tests.chart.test_rendering import helm, render
from tests.support.waiting import eventually

# ruff: noqa: F811


@pytest.fixture
async def aged(books, state, monkeypatch):
    """Three records that were sealed two days ago, and one of today."""

    def earlier(*position, **fields):
        checkpoint = Checkpoint(*position, **fields)
        return replace(checkpoint, at=checkpoint.at - 2 * 86400 * 10**6)

    with monkeypatch.context() as patch:
        patch.setattr(stores, "Checkpoint", earlier)
        await books.write(3)
    await books.write(1)


async def test_up_prunes_what_is_past_its_retention(books, aged, roles):
    roles.write_policy()
    up = await roles.up("--database-url", books.url, "--audit-retention", "1d")
    await up.until(lambda: "pruned the audit log" in up.log, "it pruned")
    assert await up.stop() == 0
    (order,) = await books.details("audit.pruned")
    assert (order["by"], order["records"]) == ("retention", 5)
    assert await books.details() == [{"number": 0}]
    assert (await roles.admin("audit", "verify")).returncode == 0


async def test_a_damaged_log_is_left_until_a_round_finds_it_sound(books, aged, state):
    await books.plant("gateway-000000000000", 1)
    keyring, keep = Keyring.of(books.ca), timedelta(days=1)
    job = retain(Database(books.url), keyring, state.anchor, keep, round_seconds=0.05)
    with capture_logs() as logs:
        async with background(job):
            await eventually(lambda: any("does not verify" in str(each) for each in logs))
            assert len(await books.details()) == 4
            await books.remove("gateway-000000000000")
            await eventually(lambda: any("records" in each for each in logs))
    assert len(await books.details()) == 1
    assert await books.faults() == []


async def test_prune_keeps_a_duration_of_at_least_a_day(books, aged, audit):
    assert "less than a day" in audit("prune", "--keep", "6m").stderr
    assert audit("prune").returncode == 2
    assert audit("prune", "--keep", "1d", "--before", "2020-01-01").returncode == 2
    assert objects(audit("prune", "--keep", "3d", "--json")) == [{"pruned": 0}]
    assert objects(audit("prune", "--keep", "1d", "--json")) == [{"pruned": 5}]
    (order,) = await books.details("audit.pruned")
    assert order["by"] not in (None, "retention")


def test_the_chart_prunes_only_when_asked():
    assert not [name for _, name in render() if name == "gatepass-retention"]
    assert helm("template", audit={"retention": "6m"}).returncode != 0
    rendered = render(audit={"retention": "90d"})
    pod = rendered["CronJob", "gatepass-retention"]["spec"]["jobTemplate"]["spec"]["template"]
    (container,) = pod["spec"]["containers"]
    assert container["args"] == ["--keep=90d", "--in-cluster=gatepass-system"]
    assert container["env"][0]["valueFrom"]["secretKeyRef"]["name"] == "gatepass-database-owner"
    (rule,) = rendered["NetworkPolicy", "gatepass-retention"]["spec"]["ingress"]
    admitted = rule["from"][0]["podSelector"]["matchLabels"]
    assert admitted.items() <= pod["metadata"]["labels"].items()


async def test_the_cronjob_needs_only_what_its_role_grants(books, aged, monkeypatch):
    rendered = render(audit={"retention": "1d"})
    pod = rendered["CronJob", "gatepass-retention"]["spec"]["jobTemplate"]["spec"]["template"]
    (container,) = pod["spec"]["containers"]
    ca_pem = certificate_pem(books.ca.certificate)
    stored = {
        ("configmaps", "gatepass-ca"): {"ca.pem": ca_pem.decode()},
        ("configmaps", "gatepass-audit-anchor"): {},
        ("secrets", "gatepass-ca"): {"ca.key": b64encode(books.ca.to_pem()).decode()},
    }
    rules = rendered["Role", "gatepass-retention"]["rules"]
    assert {(r["resources"][0], name) for r in rules for name in r["resourceNames"]} == {*stored}

    async def get(request):
        return web.json_response({"data": stored[*request.match_info.values()]})

    app = web.Application()
    app.router.add_get("/api/v1/namespaces/gatepass-system/{plural}/{name}", get)
    async with TestServer(app) as server:
        access = Access(
            f"http://127.0.0.1:{server.port}", ssl.create_default_context(), lambda: None
        )
        monkeypatch.setattr(Access, "in_cluster", lambda: access)
        monkeypatch.setenv(container["env"][0]["name"], books.url)
        monkeypatch.setattr(sys, "argv", container["command"] + container["args"])
        with ThreadPoolExecutor() as thread:
            ended = await asyncio.to_thread(thread.submit(main).exception)
    assert ended.code == 0
    (order,) = await books.details("audit.pruned")
    assert (order["by"], order["records"]) == ("retention", 5)
    assert await books.faults() == []
