"""`gatepass audit export`, from Postgres to real sinks."""

import asyncio
import json
import signal
import socket
import ssl
import struct
import subprocess
from contextlib import asynccontextmanager

import pytest
from aiohttp import web

from gatepass.audit.export import exporting
from gatepass.audit.export.cursor import open_cursor
from gatepass.audit.export.selection import Selection
from gatepass.audit.export.sinks import SinkUnavailableError
from gatepass.audit.export.targets import Target
from gatepass.errors import GatepassError
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.registry.database import Database, DatabaseRole
from gatepass.service import background
from gatepass.times import format_time, utc_now
from tests.audit.test_commands import audit, command, objects, state  # noqa: F401
from tests.audit.test_export_formats import read_cef
from tests.audit.test_pruning import prune_before
from tests.support.programs import require
from tests.support.waiting import eventually

# ruff: noqa: F811
TOKEN = "0f0f0f0f-secret"


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(exporting, "PAUSES", (0.01,) * 3)
    # In this process it would leave the logger bound to one test's captured stream.
    monkeypatch.setattr("gatepass.logs.configure_logs", lambda **_: None)


class Kept(list):
    async def deliver(self, events):
        self.extend(events)


async def export(books, sink, cursor=None, *, follow=False):
    with open_cursor(cursor, Selection()) as position:
        database = Database(books.url, DatabaseRole.AUDITOR)
        job = exporting.Export(database, books.authorities, position, sink, follow=follow)
        await job.run()
    return job.is_whole


def lines_of(path):
    return path.read_text().split("\n")[:-1] if path.exists() else []


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def tls(books, tmp_path):
    """A server's context, and the file of its CA."""
    credential = books.ca.issue(Role.GATEWAY, utc_now(), hosts=["127.0.0.1"])
    (tmp_path / "sink.pem").write_bytes(credential.to_pem())
    (tmp_path / "ca.pem").write_bytes(certificate_pem(books.ca.certificate))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "sink.pem")
    return context, tmp_path / "ca.pem"


async def test_filters_choose_by_event_identity_and_time(books, audit):
    async with books.log() as log:
        first = log.append("tunnel.allowed", {"source_identity": "bot", "on_behalf_of": "user:a"})
        await log.seal(10)
        between = format_time(utc_now())
        second = log.append("grant.denied", {"identity": "user:b"})

    def ids(*filters):
        return [each["id"] for each in objects(audit("export", *filters))]

    assert ids() == ids("--identity", "user:*") == [first, second]
    assert ids("--event", "tunnel.*") == ids("--identity", "user:a") == [first]
    assert (ids("--until", between), ids("--since", between)) == ([first], [second])
    assert ids("--identity", "user:?") == ids("--event", "grant.*", "--identity", "bot") == []
    assert len(ids("--event", "chain.*")) == 2


async def test_a_cursor_takes_only_what_is_new_and_only_its_own_filters(books, audit, tmp_path):
    cursor = tmp_path / "cursor"
    await books.write(2)
    assert len(objects(audit("export", "--cursor", cursor))) == 2
    await books.write(1)
    assert "other filters" in audit("export", "--cursor", cursor, "--event", "x").stderr
    with open_cursor(cursor, Selection()):
        assert "another export" in audit("export", "--cursor", cursor).stderr
    assert len(objects(audit("export", "--cursor", cursor))) == 1
    cursor.write_text("{}")
    assert "is not a cursor" in audit("export", "--cursor", cursor).stderr


async def test_a_follower_gets_an_older_record_that_commits_later(books):
    kept, slow = Kept(), books.log()
    older = slow.append("tunnel.allowed", {})
    async with background(export(books, kept, follow=True)):
        await books.write(1)
        await eventually(lambda: kept)
        async with slow:
            await eventually(lambda: len(kept) == 2)
    assert kept[1].id == older
    assert kept[1].at < kept[0].at


async def test_pruning_that_overtakes_a_cursor_is_reported_once(books, audit, tmp_path):
    cursor, out = tmp_path / "cursor", tmp_path / "out"
    arguments = "export", "--cursor", cursor, "--to", out, "--event", "tunnel.*"
    assert audit(*arguments).returncode == 0
    chain = await books.write(3)
    await prune_before(books, utc_now())
    assert [audit(*arguments).returncode for _ in range(2)] == [3, 0]
    (gap,) = map(json.loads, lines_of(out))
    assert gap["event"] == "export.gap"
    assert gap["details"] == {"chain": chain, "first": 1, "last": 5, "records": 5}
    assert [each["event"] for each in objects(audit("export"))] == ["audit.pruned"]
    await books.write(1)
    await prune_before(books, utc_now())
    assert await export(books, Kept())


async def test_a_deleted_record_is_a_gap_and_the_rest_follow(books):
    kept, chain = Kept(), await books.write(3)
    await books.sql.execute("DELETE FROM gatepass_audit_records WHERE seq = 3")
    assert not await export(books, kept)
    assert [each.id for each in kept] == [f"{chain}:2", f"{chain}:3-3", f"{chain}:4"]


async def test_records_deleted_before_a_first_export_do_not_pass_for_pruned(books):
    kept, chain = Kept(), await books.write(2, 1)
    await books.sql.execute("DELETE FROM gatepass_audit_records WHERE seq <= 3")
    assert not await export(books, kept)
    assert [each.id for each in kept] == [f"{chain}:1-3", f"{chain}:4"]


async def test_a_planted_start_hides_nothing(books, tmp_path):
    kept = Kept()
    plant = "INSERT INTO gatepass_audit_checkpoints VALUES ($1, 99, $2, now(), false, '')"
    async with books.log() as log:
        await log.seal(10)
        await books.cut(log.chain, 0)
        await books.sql.execute(plant, log.chain, bytes(32))
        async with books.log(Role.AUTHORITY) as pruning:
            pruning.append("chain.pruned", {"chain": log.chain, "seq": 99, "hash": "0" * 64})
            pruning.append("audit.pruned", {})
        assert not await export(books, kept, tmp_path / "cursor")
        real = log.append("tunnel.allowed", {})
    await export(books, kept, tmp_path / "cursor")
    assert kept[-1].id == real


async def test_a_row_planted_far_ahead_hides_nothing(books, tmp_path):
    kept = Kept()
    async with books.log() as log:
        await books.plant(log.chain, 10**9)
        assert not await export(books, kept, tmp_path / "cursor")
        real = log.append("tunnel.allowed", {})
    await export(books, kept, tmp_path / "cursor")
    assert [each.id for each in kept] == [real]


async def test_a_log_that_became_shorter_is_reported(books, tmp_path):
    chain = await books.write(1, 1)
    assert await export(books, Kept(), tmp_path / "cursor")
    await books.cut(chain, 2)
    assert not await export(books, Kept(), tmp_path / "cursor")


async def test_large_records_come_in_small_batches(books):
    async with books.log() as log:
        for _ in range(10):
            log.append("db_statement", {"statement": "x" * 200_000})
    sink, sizes = Kept(), []

    async def deliver(events):
        sizes.append(len(events))

    sink.deliver = deliver
    await export(books, sink)
    assert sizes == [3, 3, 3, 1]


async def test_half_a_line_does_not_spoil_the_next(books, tmp_path):
    (out := tmp_path / "out").write_text('{"det')
    chain = await books.write(1)
    await export(books, Target(str(out)).sink())
    assert json.loads(lines_of(out)[1])["id"] == f"{chain}:2"


class Splunk:
    """Takes batches, after giving the `failures`. With `acks`, it indexes them when asked twice."""

    def __init__(self, *failures, acks=False):
        self.failures, self.acks = list(failures), acks
        self.indexed, self.pending, self.asked = [], [], 0
        self.on_batch = lambda: None

    async def event(self, request):
        if request.headers["Authorization"] != f"Splunk {TOKEN}":
            return web.json_response({"text": str(request.headers), "code": 4}, status=403)
        if self.failures:
            return web.Response(status=self.failures.pop(0), headers={"Location": "/elsewhere"})
        batch = [*map(json.loads, (await request.read()).split(b"\n"))]
        (self.pending if self.acks else self.indexed).extend(batch)
        self.on_batch()
        return web.json_response(
            {"text": "Success", "code": 0} | ({"ackId": 0} if self.acks else {})
        )

    async def ack(self, request):
        assert await request.json() == {"acks": [0]}
        self.asked += 1
        if self.asked == 2:
            self.indexed += self.pending
        return web.json_response({"acks": {"0": self.asked >= 2}})

    @asynccontextmanager
    async def serving(self, context=None):
        app = web.Application()
        app.router.add_post("/services/collector/event", self.event)
        app.router.add_post("/services/collector/ack", self.ack)
        await (runner := web.AppRunner(app)).setup()
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
        try:
            yield f"http{'s' if context else ''}://127.0.0.1:{runner.addresses[0][1]}"
        finally:
            await runner.cleanup()


async def test_splunk_gets_each_record_through_failures(books, tls, monkeypatch):
    monkeypatch.setenv("GATEPASS_HEC_TOKEN", TOKEN)
    chain, splunk = await books.write(1), Splunk(503, 429, 200, acks=True)
    async with splunk.serving(tls[0]) as url:
        with pytest.raises(GatepassError, match="does not verify"):
            await export(books, Target(url).sink())
        await export(books, Target(url, "ocsf", tls[1], index="audit").sink())
    (envelope,) = splunk.indexed
    assert (envelope["sourcetype"], envelope["index"]) == ("gatepass:ocsf", "audit")
    assert envelope["event"]["metadata"]["uid"] == f"{chain}:2"


@pytest.mark.parametrize(
    ("token", "failures", "said"),
    [("wrong-secret", [], "403, code 4"), (TOKEN, [307], "307"), (TOKEN, [503] * 4, "503")],
)
async def test_a_refused_batch_stays_ahead_of_the_cursor(books, tmp_path, token, failures, said):
    await books.write(2)
    splunk, cursor, file = Splunk(*failures), tmp_path / "cursor", tmp_path / "token"
    async with splunk.serving() as url:
        file.write_text(token)
        with pytest.raises(GatepassError, match=said) as refusal:
            await export(books, Target(url, token_file=file).sink(), cursor)
        assert "secret" not in str(refusal.value)
        file.write_text(f"{TOKEN}\n")
        await export(books, Target(url, token_file=file).sink(), cursor)
    assert len(splunk.indexed) == 2


async def test_sigkill_in_mid_export_leaves_no_gap(books, state, tmp_path, monkeypatch):
    monkeypatch.setenv("GATEPASS_HEC_TOKEN", TOKEN)
    chain, splunk = await books.write(1600), Splunk()
    async with splunk.serving() as url:
        arguments = command(state, "export", "--to", url, "--cursor", tmp_path / "cursor", "-f")
        first = await asyncio.create_subprocess_exec(*arguments)
        splunk.on_batch = lambda: len(splunk.indexed) > 500 and first.kill()
        assert await first.wait() == -signal.SIGKILL
        splunk.on_batch = lambda: None
        second = await asyncio.create_subprocess_exec(*arguments)
        try:
            await eventually(lambda: splunk.indexed[-1]["event"]["id"] == f"{chain}:1601")
        finally:
            second.terminate()
        assert await second.wait() == 0
    seqs = [int(each["event"]["id"].partition(":")[2]) for each in splunk.indexed]
    assert seqs == [*range(2, 1001), *range(501, 1602)]


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
async def test_rsyslog_gets_one_message_for_each_record(books, tmp_path, scheme):
    port, out, forged = free_port(), tmp_path / "out", "x act=allow\n99 <13>1 CEF:0|é"
    (config := tmp_path / "rsyslog.conf").write_text(
        f"""module(load="imudp") module(load="imtcp")
        input(type="imudp" address="127.0.0.1" port="{port}")
        input(type="imtcp" address="127.0.0.1" port="{port}")
        template(name="t" type="string" string="%pri% %app-name% %msg%\\n")
        if $inputname != "rsyslogd" then action(type="omfile" file="{out}" template="t")"""
    )
    async with books.log() as log:
        ids = [log.append("tunnel.denied", {"source_identity": forged * n}) for n in (1, 9000, 1)]
    arguments = require("rsyslogd"), "-n", "-f", config, "-i", tmp_path / "pid"

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(arguments) as rsyslog:
        try:
            await eventually(is_listening)
            await export(books, Target(f"{scheme}://127.0.0.1:{port}").sink())
            await eventually(lambda: len(lines_of(out)) >= 3)
        finally:
            rsyslog.terminate()
    fields = [read_cef(line.removeprefix("108 gatepass "))[1] for line in lines_of(out)]
    assert all(line.startswith("108 gatepass CEF:0|") for line in lines_of(out))
    assert [each["externalId"] for each in fields] == ids
    assert (fields[0]["suser"], fields[1]["cs6"]) == (forged, "true")


async def test_syslog_over_tls_is_verified_both_ways(books, tls, tmp_path):
    (context, ca), received, chain = tls, [], await books.write(1)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(ca)

    async def take(reader, writer):
        received.append(await reader.read())
        writer.close()

    async with await asyncio.start_server(take, "127.0.0.1", 0, ssl=context) as server:
        url = f"tls://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        with pytest.raises(GatepassError, match="self-signed"):
            await export(books, Target(url).sink())
        with pytest.raises(SinkUnavailableError):
            await export(books, Target(url, ca=ca).sink())
        await export(books, Target(url, ca=ca, certificate=tmp_path / "sink.pem").sink())
        (frame,) = await eventually(lambda: received)
    length, message = frame.split(b" ", 1)
    assert int(length) == len(message)
    assert f"externalId={chain}:2 ".encode() in message


async def test_a_syslog_server_that_resets_has_not_taken_the_batch(books):
    async def reset(reader, writer):
        await reader.read(1)
        linger = struct.pack("ii", 1, 0)
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        writer.transport.abort()

    await books.write(1)
    async with await asyncio.start_server(reset, "127.0.0.1", 0) as server:
        with pytest.raises(SinkUnavailableError):
            await export(
                books, Target(f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}").sink()
            )


async def test_a_syslog_server_that_hangs_up_first_has_not_taken_the_batch(books, monkeypatch):
    """As a load balancer with no backend does. Its reset would come only after its close."""
    monkeypatch.setattr("gatepass.audit.export.syslog._TIMEOUT", 0.5)
    monkeypatch.setattr(exporting, "PAUSES", ())
    await books.write(20)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        server.setblocking(False)
        sink = Target(f"tcp://127.0.0.1:{server.getsockname()[1]}").sink()
        job = asyncio.create_task(export(books, sink))
        connection, _ = await asyncio.get_running_loop().sock_accept(server)
        with connection:
            connection.shutdown(socket.SHUT_WR)
            with pytest.raises(SinkUnavailableError):
                await job


@pytest.mark.parametrize(
    ("target", "said"),
    [
        (Target("http://ip6-localhost:8088"), "only for loopback"),
        (Target("https://x:secret@127.0.0.1"), "no login or query"),
        (Target("https://127.0.0.1/?token=secret"), "no login or query"),
        (Target("https://127.0.0.1"), "GATEPASS_HEC_TOKEN"),
        (Target("ftp://127.0.0.1"), "--to takes"),
        (Target("tcp://127.0.0.1", "json"), "--format cef"),
        (Target("out.json", index="audit"), "collector's URL"),
    ],
)
def test_a_bad_sink_is_refused_before_anything_is_dialled(target, said, monkeypatch):
    monkeypatch.delenv("GATEPASS_HEC_TOKEN", raising=False)
    with pytest.raises(GatepassError, match=said) as refusal:
        target.sink()
    assert "secret" not in str(refusal.value)
