"""Catalog fixtures: they answer as a server would, and their faults are located."""

import json

import pytest

from gatepass.resources.problems import InvalidResourcesError
from gatepass.sql.catalog import Name, NameKind
from gatepass.sql.fixtures import read_fixture
from gatepass.sql.reach import Use
from tests.support.catalogs import look_up

FURNISHED = """
search_path: [vault, public]
relations:
  - {schema: public, name: users}
  - {schema: public, name: secrets}
  - {schema: public, name: secrets_old, inherits: [public.secrets]}
  - {schema: vault, name: users, kind: view, reads: [public.secrets]}
  - {schema: public, name: remote, kind: foreign_table, server: far}
  - {schema: public, name: near, kind: view, reads: [public.remote]}
  - {schema: pg_catalog, name: pg_class}
functions:
  - {schema: public, name: leak, volatility: stable}
  - {schema: vault, name: leak, volatility: stable}
  - {schema: vault, name: plus, identity_args: "integer,boolean", volatility: stable}
  - {schema: public, name: hint, identity_args: public.orders, volatility: stable}
  - {schema: public, name: enter_vault}
"""


@pytest.fixture
def read():
    def read(content):
        data = content if isinstance(content, bytes) else content.encode()
        return read_fixture("catalog.yaml", data)

    return read


def test_it_answers_as_the_server_that_it_describes(read, session):
    words = "users secrets secrets_old near pg_class leak plus hint enter_vault missing"
    names = [
        Name(kind, word, schema, use, anywhere)
        for word in words.split()
        for kind in (NameKind.RELATION, NameKind.FUNCTION, NameKind.ATTRIBUTE)
        for schema in ("", "public", "nowhere")
        for use in (Use.READ, Use.DEFINE)
        for anywhere in (False, True)
    ]
    session.execute("SET search_path = vault, public")
    assert read(FURNISHED).entries(names) == look_up(session, names).entries


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_agentshs_fields_are_accepted(read, encoding):
    relation = {"oid": 1, "schema": "app", "name": "été", "kind": "table", "owner": "me"}
    function = {"oid": 2, "schema": "app", "name": "f", "strict": True, "return_type_oid": 25}
    written = {"search_path": ["app"], "relations": [relation], "functions": [function]}
    name = Name(NameKind.RELATION, "été")
    fixture = read(json.dumps(written, ensure_ascii=False).encode(encoding))
    assert fixture.entries([name])[name].relations[0].identity == "app.été"


def test_relations_that_lead_to_each_other_end(read):
    fixture = read(
        "relations: [{schema: public, name: a, reads: [public.a], inherits: [public.a]}]"
    )
    name = Name(NameKind.RELATION, "a")
    assert len(fixture.entries([name])[name].reached) == 1


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "catalog.yaml: a catalog fixture is one mapping"),
        ("- a", "catalog.yaml:1: a catalog fixture is one mapping"),
        ("relations: []\n---\nrelations: []", "catalog.yaml:3: a catalog fixture is one mapping"),
        (b"relations: []\n# \xff", "catalog.yaml:2: this is not valid UTF-8"),
        ("relations: []\nrelations: []", "catalog.yaml:2: relations: "),
        ("\nsearchPath: [a]", "catalog.yaml:2: searchPath: .*`search_path`"),
        ("relations:\n- {name: a}", r"catalog.yaml:2: relations\[0\].schema: "),
        ("relations:\n- {schema: a, name: 1}", r"relations\[0\].name: must be text"),
        ("relations:\n- {schema: a, name: b, kind: tabel}", r"relations\[0\].kind: "),
        ("relations:\n- {schema: a, name: b}\n- {schema: a, name: b}", "3: .*`a.b` is repeated"),
        ("relations:\n- {schema: a, name: b, reads: [c]}", r"reads\[0\]: `c` is not the"),
    ],
)
def test_a_fault_is_reported_with_its_place(read, content, expected):
    with pytest.raises(InvalidResourcesError, match=expected):
        read(content)
