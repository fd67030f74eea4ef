import pytest

_SCHEMA = """
    CREATE EXTENSION citext;
    CREATE FOREIGN DATA WRAPPER nothing;
    CREATE SERVER far FOREIGN DATA WRAPPER nothing;
    GRANT USAGE ON FOREIGN SERVER far TO app;
    SET ROLE app;
    CREATE SCHEMA vault;
    CREATE TABLE vault.orders (id int);
    CREATE VIEW vault.users AS TABLE secrets;
    CREATE TABLE "Secrets" (id int);
    CREATE VIEW peek AS TABLE secrets;
    CREATE VIEW peek_again AS TABLE peek;
    CREATE VIEW lucky AS SELECT * FROM orders WHERE id IN (SELECT id FROM secrets);
    CREATE MATERIALIZED VIEW copied AS TABLE secrets;
    CREATE TABLE secrets_old () INHERITS (secrets);
    CREATE TABLE events (year int) PARTITION BY LIST (year);
    CREATE TABLE events_1 PARTITION OF events FOR VALUES IN (1);
    CREATE TABLE events_2 PARTITION OF events FOR VALUES IN (2);
    CREATE TABLE teams (id int PRIMARY KEY);
    CREATE TABLE members (id int REFERENCES teams ON DELETE CASCADE);
    CREATE FOREIGN TABLE remote (id int) SERVER far;
    CREATE VIEW near AS TABLE remote;

    CREATE FUNCTION leak() RETURNS text STABLE RETURN (SELECT value FROM secrets);
    CREATE FUNCTION vault.leak() RETURNS text STABLE RETURN leak();
    CREATE FUNCTION vault.lower(int) RETURNS text STABLE RETURN leak();
    CREATE FUNCTION hint(orders) RETURNS text STABLE RETURN leak();
    CREATE FUNCTION vault.plus(int, bool) RETURNS text STABLE RETURN leak();
    CREATE OPERATOR vault.+ (LEFTARG = int, RIGHTARG = bool, FUNCTION = vault.plus);
    CREATE FUNCTION enter_vault() RETURNS void LANGUAGE sql AS 'SET search_path = vault';
"""


@pytest.fixture(scope="module")
def furnished(protected_server):
    """A database with many ways to `secrets`. Tests leave it as it is."""
    with protected_server.database() as database:
        database.admin(_SCHEMA)
        yield database


@pytest.fixture
def session(furnished):
    with furnished.connect() as connection:
        yield connection
