"""psycopg, and SQLAlchemy on top of it, give the same results through the gateway as directly."""

from contextlib import contextmanager, suppress

import pytest
import sqlalchemy
from psycopg.errors import DivisionByZero, ForeignKeyViolation, InsufficientPrivilege
from psycopg.types.composite import CompositeInfo
from sqlalchemy import orm
from sqlalchemy.schema import CreateTable

from tests.support.clients import DENIAL, FORBIDDEN, only_reads
from tests.support.waiting import DEADLINE

ITEM = "SELECT item FROM orders WHERE id = %s"
INSERT = "INSERT INTO orders (user_id, item) VALUES (%s, %s)"


@only_reads
def test_prepared_statements_across_commit_and_rollback(both_ways):
    def scenario(database):
        connection, items = database.connect(autocommit=False), []
        connection.prepared_max = 1  # so that it also deallocates them one by one
        for end in (connection.commit, connection.rollback, connection.commit):
            for query in (ITEM, ITEM, f"{ITEM} LIMIT 1"):
                items += connection.execute(query, [2], prepare=True, binary=True).fetchone()
            end()
        return items, CompositeInfo.fetch(connection, "users").field_names

    items, fields = both_ways(scenario)
    assert (items, list(fields)) == (["jam"] * 9, ["id", "name", "email"])


@only_reads
def test_a_pipeline_with_an_error_in_it(both_ways):
    def scenario(database):
        connection = database.connect()
        with connection.pipeline() as pipeline:
            cursors = [connection.execute(ITEM, [n % 3 + 1]) for n in range(30)]
            items = [cursor.fetchone()[0] for cursor in cursors]
            with pytest.raises(DivisionByZero):
                connection.execute("SELECT 1 / (total - 6) FROM orders").fetchall()
            pipeline.sync()
            with connection.transaction():
                items += connection.execute("SELECT name FROM users ORDER BY id").fetchone()
        return items

    assert both_ways(scenario) == ["tea", "jam", "rye"] * 10 + ["ada"]


@only_reads
def test_server_cursors_streaming_and_copying_out(both_ways):
    def scenario(database):
        connection = database.connect(autocommit=False)
        with connection.cursor("walk", scrollable=True, withhold=True) as cursor:
            cursor.execute("SELECT item FROM orders WHERE total > %s ORDER BY id", [0])
            rows = cursor.fetchmany(2)
            connection.commit()
            cursor.scroll(-1)
            rows += cursor.fetchall()
        rows += connection.cursor().stream("SELECT name FROM users ORDER BY id")
        with connection.cursor().copy("COPY users (name) TO STDOUT") as copy:
            rows += copy.rows()
        return [value for (value,) in rows]

    assert both_ways(scenario) == ["tea", "jam", "jam", "rye", "ada", "bob", "ada", "bob"]


def test_executemany_and_copying_in(both_ways):
    def scenario(database):
        cursor = database.connect().cursor()
        cursor.executemany(f"{INSERT} RETURNING id", [(1, n) for n in range(300)], returning=True)
        ids = [result.fetchone()[0] for result in cursor.results()]
        with pytest.raises(ForeignKeyViolation):
            cursor.executemany(INSERT, [(1, "undone"), (99, "refused"), (1, "skipped")])
        with cursor.copy("COPY orders (item) FROM STDIN") as copy:
            copy.write_row(["copied"])
        with suppress(LookupError), cursor.copy("COPY orders (item) FROM STDIN") as copy:
            copy.write_row(["abandoned"])
            raise LookupError
        return ids, cursor.execute("SELECT item FROM orders WHERE id > 303").fetchall()

    assert both_ways(scenario) == (list(range(4, 304)), [("copied",)])


def test_a_pipeline_that_uses_the_table_it_creates(both_ways):
    def scenario(database):
        connection = database.connect(autocommit=False)
        with connection.pipeline():
            connection.execute("CREATE TEMP TABLE basket (item text)")
            connection.cursor().executemany("INSERT INTO basket VALUES (%s)", [["tea"], ["jam"]])
            basket = connection.execute("SELECT item FROM basket")
            connection.commit()
        return basket.fetchall()

    assert both_ways(scenario) == [("tea",), ("jam",)]


def test_notices_and_notifications_reach_an_idle_connection(both_ways):
    def scenario(database):
        connection, notices = database.connect(), []
        connection.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        connection.execute("DROP TABLE IF EXISTS nothing")
        connection.execute("LISTEN news")
        database.connect().execute("SELECT pg_notify('news', %s)", ["sold"])
        return notices, [n.payload for n in connection.notifies(timeout=DEADLINE, stop_after=1)]

    assert both_ways(scenario) == (['table "nothing" does not exist, skipping'], ["sold"])


@only_reads
@pytest.mark.parametrize("autocommit", [True, False])
def test_a_denial_is_an_exception_and_the_connection_goes_on(guarded, autocommit):
    connection = guarded.connect(autocommit=autocommit)
    attempts = (
        lambda: connection.execute(FORBIDDEN),
        lambda: connection.execute(f"{FORBIDDEN} WHERE id = %s", [1], prepare=True),
        lambda: connection.cursor().executemany(f"{FORBIDDEN} WHERE id = %s", [[1], [2]]),
    )
    for attempt in attempts:
        with pytest.raises(InsufficientPrivilege, match=DENIAL):
            attempt()
        connection.rollback()
        assert connection.execute(ITEM, [1]).fetchone() == ("tea",)


@contextmanager
def engine_for(database):
    url = database.dsn().replace("postgresql:", "postgresql+psycopg:")
    engine = sqlalchemy.create_engine(url, pool_pre_ping=True)
    try:
        yield engine
    finally:
        engine.dispose()


@only_reads
def test_sqlalchemy_reflects_and_queries(both_ways):
    def scenario(database):
        with engine_for(database) as engine:
            metadata = sqlalchemy.MetaData()
            metadata.reflect(engine, views=True)
            users, orders = metadata.tables["users"], metadata.tables["orders"]
            query = (
                sqlalchemy.select(users.c.name, orders.c.item).join(orders).order_by(orders.c.id)
            )
            with engine.connect().execution_options(stream_results=True) as connection:
                rows = [tuple(row) for row in connection.execute(query)]
            tables = [str(CreateTable(table).compile(engine)) for table in metadata.sorted_tables]
            return (
                rows,
                "".join(tables),
                sqlalchemy.inspect(engine).get_view_definition("safe_users"),
            )

    setup = "CREATE TYPE mood AS ENUM ('calm'); ALTER TABLE users ADD mood mood DEFAULT 'calm'"
    rows, tables, _ = both_ways(scenario, setup)
    assert rows == [("ada", "tea"), ("ada", "jam"), ("bob", "rye")]
    assert "FOREIGN KEY(user_id) REFERENCES users (id)" in tables


@only_reads
def test_sqlalchemys_ping_replaces_a_connection_that_the_server_ended(both_ways):
    def backend(engine):
        with engine.connect() as connection:
            return connection.scalar(sqlalchemy.text("SELECT pg_backend_pid()"))

    def scenario(database):
        with engine_for(database) as engine:
            first, again = backend(engine), backend(engine)
            assert database.admin("SELECT pg_terminate_backend(%s, 20000)", [first]) == [(True,)]
            return again == first, backend(engine) == first

    assert both_ways(scenario) == (True, False)


class Base(orm.DeclarativeBase):
    pass


class Note(Base):
    __tablename__ = "notes"
    id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
    text: orm.Mapped[str] = orm.mapped_column(index=True)


def test_sqlalchemys_orm_creates_and_writes(both_ways):
    def scenario(database):
        with engine_for(database) as engine:
            Base.metadata.create_all(engine)
            with orm.Session(engine) as session:
                session.add_all(Note(text=text) for text in ("one", "two", "three"))
                session.commit()
                session.get(Note, 1, with_for_update=True).text = "first"
                with session.begin_nested():
                    session.delete(session.get(Note, 2))
                session.commit()
                texts = session.scalars(sqlalchemy.select(Note.text).order_by(Note.id)).all()
            Base.metadata.drop_all(engine)
        return texts

    assert both_ways(scenario) == ["first", "three"]


@only_reads
def test_sqlalchemy_wraps_a_denial(guarded):
    with engine_for(guarded) as engine, engine.connect() as connection:
        with pytest.raises(sqlalchemy.exc.ProgrammingError, match=DENIAL) as denial:
            connection.execute(sqlalchemy.text(FORBIDDEN))
        assert denial.value.orig.sqlstate == "42501"
        connection.rollback()
        assert connection.scalar(sqlalchemy.text("SELECT count(*) FROM orders")) == 3
