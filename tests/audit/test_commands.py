"""`gatepass audit`, run as a person or a script runs it."""

import asyncio
import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import certificate_pem
from gatepass.times import utc_now
from gatepass_cli.main import main
from gatepass_operator.state import StateFolder
from tests.support.programs import GATEPASS


@pytest.fixture
def state(books, tmp_path):
    folder = StateFolder(tmp_path / "state")
    folder.create()
    with folder.running() as books.ca:
        folder.store_settings(database_url=books.url)
    books.authorities = [books.ca.certificate]
    return folder


def command(state, *arguments):
    return [GATEPASS, "audit", *map(str, arguments), "--state", str(state.path)]


@pytest.fixture
def audit(state, capsys, monkeypatch):
    """Runs the command in this process, which spares each call the time of its imports."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", command(state, *arguments))
        capsys.readouterr()
        with ThreadPoolExecutor() as thread:
            status = thread.submit(main).exception().code
        return subprocess.CompletedProcess(sys.argv, status, *capsys.readouterr())

    return run


def objects(result):
    assert (result.returncode, result.stderr) == (0, "")
    return [json.loads(line) for line in result.stdout.splitlines()]


async def test_tail_merges_chains_oldest_first_and_filters(books, audit):
    async with books.log() as one, books.log() as other:
        ids = [log.append(f"tunnel.e{n}", {"n": n}) for n, log in enumerate([one, other] * 2)]
    records = objects(audit("tail", "--json", "-n", 3))
    assert [(r["id"], r["event"], r["n"]) for r in records] == [
        (ids[n], f"tunnel.e{n}", n) for n in (1, 2, 3)
    ]
    assert objects(audit("tail", "--json", "--id", ids[2])) == [records[1]]
    assert len(objects(audit("tail", "--json", "--event", "chain.*"))) == 4
    assert objects(audit("tail", "--json", "--event", "tunnel.e_")) == []
    for record_id, complaint in [
        (f"{one.chain}:99", "there is no record"),
        ("x", "not a record id"),
    ]:
        result = audit("tail", "--id", record_id)
        assert (result.returncode, complaint in result.stderr) == (1, True)


async def test_no_record_can_forge_a_line_or_a_field(books, audit):
    async with books.log() as log:
        record_id = log.append("tunnel.denied", {"who": "a b=c\n\x1b[2J\ud800", "id": 1, "k\n": 2})
    await books.plant(log.chain, 9, "two\nlines", "[not json\n")
    planted, line = audit("tail").stdout.splitlines()
    assert planted.endswith(r':9 "two\nlines" details="[not json\n"')
    assert line.endswith(
        rf' {record_id} tunnel.denied who="a b=c\n\u001b[2J\ud800" details.id=1 "k\n"=2'
    )


async def test_follow_prints_each_later_record_once_until_interrupted(books, state):
    await books.write(2)
    arguments = command(state, "tail", "--follow", "--json", "-n", 1)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = await asyncio.create_subprocess_exec(*arguments, **pipes)

    async def numbers(count):
        return [json.loads(await process.stdout.readline())["number"] for _ in range(count)]

    try:
        assert await numbers(1) == [1]
        for count in (1200, 2):
            await books.write(count)
            assert await numbers(count) == list(range(count))
    finally:
        process.send_signal(signal.SIGINT)
    assert await process.communicate() == (b"", b"")
    assert process.returncode == 130


async def test_verify_passes_a_sound_log_and_names_a_fault(books, state, audit, sql, tmp_path):
    chain = await books.write(3)
    await books.run_authority(state.anchor)
    result = audit("verify")
    assert (result.returncode, result.stdout) == (0, "verified 8 records in 2 chains\n")

    stranger = tmp_path / "stranger.pem"
    stranger.write_bytes(certificate_pem(CertificateAuthority.generate(utc_now()).certificate))
    result = audit("verify", "--ca", stranger)
    assert (result.returncode, "not from this installation's CA" in result.stderr) == (1, True)

    await sql.execute("UPDATE gatepass_audit_records SET event = '' WHERE seq = 4")
    result = audit("verify")
    assert (result.returncode, result.stdout.startswith(f"{chain}:4: altered: ")) == (1, True)

    await sql.execute(
        "TRUNCATE gatepass_audit_chains, gatepass_audit_records, gatepass_audit_checkpoints"
    )
    result = audit("verify", "--json")
    report = json.loads(result.stdout)
    assert (result.returncode, report["ok"], report["faults"][0]["code"]) == (1, False, "removed")


async def test_an_anchor_that_was_kept_elsewhere_survives_pruning_and_shows_a_cut(
    books, audit, tmp_path
):
    old = await books.write(3)
    limit = utc_now().isoformat()
    new = await books.write(2, 2)
    kept = tmp_path / "kept.jsonl"
    kept.write_text(audit("anchor").stdout)

    result = audit("prune", "--before", "2999-01-01T00:00:00Z")
    assert (result.returncode, "in the future" in result.stderr) == (1, True)
    await books.cut(new, 3)
    result = audit("prune", "--before", limit, "--anchor", kept)
    assert (result.returncode, "does not verify" in result.stderr) == (1, True)
    assert objects(audit("prune", "--before", limit, "--json")) == [{"pruned": 5}]
    assert audit("verify").stdout.endswith(" chains; 5 earlier records pruned\n")

    report = json.loads(audit("verify", "--anchor", kept, "--json").stdout)
    assert [(fault["chain"], fault["code"]) for fault in report["faults"]] == [(new, "truncated")]
    assert [chain["id"] for chain in report["chains"] if chain["pruned"]] == [old]
    assert report["pruned"] == 5
