"""Small texts are classified on the spot, and large ones where they can do no harm."""

import asyncio
import os
import signal
from contextlib import closing

import pytest

from gatepass.sql.classifier import classify
from gatepass.sql.limits import MAX_BYTES
from gatepass.sql.vocabulary import Dialect
from gatepass_dataplane.postgres import analyst as module
from gatepass_dataplane.postgres.analyst import Analyst, TooComplexError
from tests.sql.classifying import told
from tests.support.waiting import eventually

POSTGRES = Dialect.POSTGRES


def medium(table="a"):
    return f"TABLE {table} -- {'x' * module.INLINE_CHARACTERS}"


async def effects(analyst, text):
    return told((await analyst.classify(text, POSTGRES))[-1].effects)


@pytest.fixture
async def workers(monkeypatch):
    """Every process that is started. All must have ended once the analyst is closed."""
    started, start = [], asyncio.create_subprocess_exec

    async def watched(*arguments, **options):
        started.append(await start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(asyncio, "create_subprocess_exec", watched)
    yield started
    await eventually(lambda: all(each.returncode is not None for each in started))


@pytest.fixture
async def analyst(workers):
    with closing(Analyst()) as analyst:
        yield analyst


async def stuck(analyst, workers):
    """A question to a worker that will not answer."""
    await analyst.classify(medium(), POSTGRES)
    os.kill(workers[-1].pid, signal.SIGSTOP)
    asking = asyncio.create_task(analyst.classify(medium("stuck"), POSTGRES))
    await asyncio.sleep(0)
    return asking


async def test_small_texts_and_oversized_ones_need_no_worker(analyst, workers):
    assert await effects(analyst, "DELETE FROM a") == "delete a"
    with pytest.raises(TooComplexError, match="nested too deeply"):
        await analyst.classify("SELECT 1" + "+1" * 2040, POSTGRES)
    with pytest.raises(TooComplexError, match="longer than 32 MiB"):
        await analyst.classify(" " * (MAX_BYTES + 1), POSTGRES)
    assert workers == []


async def test_one_worker_answers_each_as_classify_would(analyst, workers):
    texts = [
        "".join(f'DELETE FROM "É{n}";' for n in range(120)),
        "UPDATE a SET (" + "x," * 200 + "x) = (" + "1," * 200 + "1)",
        *(medium(table) for table in ("a", "b", "'", "\udcff")),
        " " * 5000,
    ]
    answers = await asyncio.gather(*(analyst.classify(text, Dialect.REDSHIFT) for text in texts))
    assert answers == [classify(text, Dialect.REDSHIFT) for text in texts]
    with pytest.raises(TooComplexError, match="nested too deeply"):
        await analyst.classify("SELECT 1" + "+1" * 30_000, POSTGRES)
    assert await effects(analyst, medium()) == "read a"
    assert len(workers) == 1


async def test_a_ten_megabyte_insert_holds_up_no_other_text(analyst, workers):
    rows = [f"({n}, '{'x' * 200}', now())" for n in range(50_000)]
    rows[30_000] = "(1, (TABLE secrets), now())"
    text = f"INSERT INTO a VALUES {', '.join(rows)}"
    assert len(text) > 10 * 1024 * 1024
    loading = asyncio.create_task(effects(analyst, text))
    await eventually(lambda: workers)
    os.kill(workers[0].pid, signal.SIGSTOP)
    assert await effects(analyst, "TABLE b") == "read b"
    assert await effects(analyst, medium("c")) == "read c"
    assert not loading.done()
    os.kill(workers[0].pid, signal.SIGCONT)
    assert await loading == "write a; read secrets"


async def test_a_worker_that_dies_costs_one_text(analyst, workers):
    asking = await stuck(analyst, workers)
    waiting = asyncio.create_task(effects(analyst, medium("b")))
    workers[0].kill()
    with pytest.raises(TooComplexError, match="ran out of resources"):
        await asking
    assert await waiting == "read b"


async def test_a_worker_keeps_to_its_share_of_the_containers_memory(analyst, monkeypatch):
    monkeypatch.setenv("GATEPASS_MEMORY_LIMIT", str(512 << 20))
    with pytest.raises(TooComplexError):
        await analyst.classify("SELECT a" + ",a" * 100_000, POSTGRES)
    assert await effects(analyst, f"TABLE b -- {'x' * 20_000}") == "read b"


async def test_an_abandoned_answer_reaches_nobody_else(analyst, workers):
    asking = await stuck(analyst, workers)
    asking.cancel()
    assert await effects(analyst, medium("b")) == "read b"
    assert len(workers) == 2


async def test_the_queue_is_bounded_and_closing_ends_it(analyst, workers, monkeypatch):
    monkeypatch.setattr(module, "MAX_WAITING", 2)
    asking = await stuck(analyst, workers)
    waiting = asyncio.create_task(analyst.classify(medium(), POSTGRES))
    await asyncio.sleep(0)
    with pytest.raises(TooComplexError, match="too many large texts"):
        await analyst.classify(medium(), POSTGRES)
    analyst.close()
    with pytest.raises(TooComplexError):
        await asking
    with pytest.raises(TooComplexError, match="stopping"):
        await waiting
    assert len(workers) == 1


async def test_a_wait_has_a_deadline(workers):
    with (
        closing(Analyst(deadline=0.001)) as analyst,
        pytest.raises(TooComplexError, match="not analysed in"),
    ):
        await analyst.classify(medium(), POSTGRES)


async def test_an_idle_worker_ends(workers):
    with closing(Analyst(idle=0.01)) as analyst:
        assert await effects(analyst, medium()) == "read a"
        await eventually(lambda: workers[0].returncode is not None)
        assert await effects(analyst, medium("b")) == "read b"
