"""`gatepass db explain`."""

import json
import re
import shlex
from pathlib import Path

import pytest
import yaml
from typer.testing import CliRunner

from gatepass.errors import GatepassError
from gatepass_cli.main import app
from tests.support.manifests import gatepass

PAGE = (Path(__file__).parents[2] / "docs" / "sql-policy.md").read_text()
SHOP, REDIRECT, CATALOG = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
AGENTSH = """\
db_services:
  app_db: {family: postgres, dialect: postgres, upstream: "a:5432", tls_mode: terminate_reissue}
  old: {family: postgres, dialect: postgres, upstream: "b:5432", tls_mode: passthrough}
database_rules:
  - {name: reads, operations: [READ], relations: [public.orders], decision: allow}
  - {name: calls, operations: [procedural], functions: ["public.total(*)"], decision: audit,
     match_object_resolution: catalog_resolved, acknowledge_audit_on_dangerous: true}
  - {name: drops, operations: [DROP], decision: deny, message: "{{.Object}} stays"}
policies: {db: {escalate_unknown_functions: true}}
"""
FIXTURE = "--catalog-fixture", "catalog.yaml"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"shop": SHOP, "catalog": CATALOG, "agentsh": AGENTSH}.items():
        Path(f"{name}.yaml").write_text(text)


def explain(sql, *options, file="shop.yaml", service="shop", stdin=None):
    arguments = ["db", "explain", file, "--service", service, "--sql", sql, *options]
    return CliRunner().invoke(app, arguments, input=stdin, catch_exceptions=False)


def answer(sql, *options, **where):
    return json.loads(explain(sql, "--json", *options, **where).stdout)


def decided(sql, *options, **where):
    found = answer(sql, *options, **where)
    return found["decision"], found["rule"]


def test_the_manual_shows_what_is_printed(tmp_path):
    command, printed = re.search(r"\$ gatepass (db explain.*?)\n(.*?)```", PAGE, re.DOTALL).groups()
    result = gatepass(*shlex.split(command), cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr) == (0, printed, "")


def test_json_has_each_statement_and_the_strictest_decision():
    sql = "SELECT 1; DELETE FROM public.orders USING users"
    bare, deleting = answer(sql)["statements"]
    assert [(effect["group"], effect["objects"]) for effect in bare["effects"]] == [("read", [])]
    assert deleting["effects"][0] == {
        "group": "delete",
        "subtype": "",
        "resolution": "qualified_syntactic",
        "objects": [{"kind": "table", "schema": "public", "name": "orders"}],
    }
    assert decided(sql) == ("approve", "deletes")
    assert decided("UPDATE orders SET total = 0") == ("deny", None)
    assert answer("-- nothing") == {"decision": "allow", "rule": None, "statements": []}


def test_an_agentsh_file_is_judged_in_a_fixture_if_there_is_one():
    where = {"file": "agentsh.yaml", "service": "app_db"}
    assert decided("SELECT total(id) FROM orders", *FIXTURE, **where) == ("audit", "calls")
    assert decided("SELECT other(id) FROM orders", *FIXTURE, **where) == ("deny", None)
    assert decided("TABLE orders", **where) == ("deny", None)
    result = explain("DROP TABLE orders", **where)
    assert result.stdout.splitlines()[1] == "message: orders stays"
    warning, note = result.stderr.splitlines()
    assert warning.startswith("warning: agentsh.yaml:5: database_rules[0].relations: canonical_")
    assert "without --catalog-fixture" in note


def test_a_redirect_shows_the_text_that_would_run():
    service, catalog = yaml.safe_load(SHOP), yaml.safe_load(CATALOG)
    service["spec"]["rules"] += yaml.safe_load(REDIRECT)
    catalog["relations"].append({"schema": "public", "name": "users"})
    Path("shop.yaml").write_text(json.dumps(service))
    Path("catalog.yaml").write_text(json.dumps(catalog))
    summary, rewritten, *_ = explain("SELECT * FROM users u", *FIXTURE).stdout.splitlines()
    assert summary == "redirect by hide-emails"
    assert rewritten.replace('"', "") == "runs as: SELECT * FROM public.safe_users u"


@pytest.mark.parametrize(
    ("options", "resolution"),
    [
        (["--search-path", '"$user", public'], "unqualified_syntactic"),
        (["--search-path", "app,public"], "ambiguous_after_search_path"),
        (["--temp-tables", "users,orders"], "maybe_temp_shadowed"),
        (FIXTURE, "catalog_resolved"),
    ],
)
def test_the_session_decides_the_resolution(options, resolution):
    (statement,) = answer("TABLE orders", *options)["statements"]
    assert statement["effects"][0]["resolution"] == resolution


def test_a_name_in_two_namespaces_needs_its_namespace():
    other = SHOP.replace("agents", "other").replace("name: reads", "name: theirs")
    Path("shop.yaml").write_text(f"{SHOP}---\n{other}")
    assert decided("SELECT 1", service="other/shop") == ("allow", "theirs")
    with pytest.raises(GatepassError, match="it has `agents/shop`, `other/shop`"):
        explain("SELECT 1")


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"service": "hop"}, "no service named `hop`; it has `agents/shop`"),
        ({"file": "agentsh.yaml", "service": "old"}, "is `passthrough`"),
        ({"file": "catalog.yaml"}, "declares no database"),
        ({"file": "absent.yaml"}, "cannot read absent.yaml"),
        ({"stdin": b"SELECT\n'\xe9'"}, "<stdin>:2: this is not valid UTF-8"),
    ],
)
def test_bad_input_is_named(where, expected):
    with pytest.raises(GatepassError, match=expected):
        explain("-", **where)


def test_a_policy_with_an_error_gives_no_answer():
    Path("shop.yaml").write_text(SHOP.replace("[delete]", "[remove]"))
    with pytest.raises(GatepassError, match=r"shop\.yaml:14: .*rule_unknown_operation"):
        explain("SELECT 1")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_sql_can_be_piped(encoding):
    assert decided("-", stdin="TABLE\r\nsecrets".encode(encoding)) == ("deny", "no-secrets")


def test_a_name_cannot_drive_the_terminal():
    assert r"table a\x1b[2J\nb: allow by reads" in explain('TABLE "a\x1b[2J\nb"').stdout


def test_a_letter_that_the_locale_lacks_is_escaped(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    arguments = "db", "explain", "shop.yaml", "--service", "shop", "--sql", "TABLE zoë"
    assert r"table zo\xeb: allow by reads" in gatepass(*arguments, cwd=tmp_path).stdout
