"""Reading agentsh's policy files, and `gatepass db import`."""

# ruff: noqa: E501 (a table reads best with one case a line)

import json

import pytest
import yaml

from gatepass.resources.agentsh import is_agentsh, read_agentsh
from tests.support.manifests import gatepass, parse

POLICY = """\
version: 1
name: guard
file_rules: [{name: home, paths: ["~"], decision: allow}]
db_services:
  app_db: {family: postgres, dialect: postgres, upstream: "a:5432", tls_mode: terminate_reissue}
  lake: {family: postgres, dialect: redshift, upstream: "b:5439", tls_mode: terminate_reissue}
  old: {family: postgres, dialect: postgres, upstream: "c:5432", tls_mode: passthrough}
database_connection_rules:
  - {name: anyone, decision: allow, match_kind: ""}
  - {name: app, db_service: app_db, db_user: [app], decision: audit}
database_rules:
  - {name: reads, operations: [READ], objects: ["y", "1e3", "no", "010"], decision: allow}
  - {name: loads, db_dialect: redshift, operations: [LOAD], decision: audit}
  - {name: drops, db_service: app_db, operations: [DROP], decision: deny, deny_mode_in_tx: terminate}
  - {name: mysql, db_family: mysql, operations: ["*"], decision: allow}
policies:
  db: {unavoidability: off, log_statements: full, approval_statement_preview_chars: 0}
"""


def read(text):
    return read_agentsh("p.yaml", text.encode())


def test_each_service_gets_the_rules_that_fit_it():
    imported = read(POLICY)
    assert imported.problems == []
    assert {
        name: [rule.name for rule in (*spec.connection_rules, *spec.rules)]
        for name, spec in imported.specs.items()
    } == {
        "app_db": ["anyone", "app", "reads", "drops"],
        "lake": ["anyone", "reads", "loads"],
        "old": ["anyone"],
    }
    assert {spec.log_statements for spec in imported.specs.values()} == {"full"}


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("db_service: app_db, op", "db_service: x, op", "14: database_rules[2].db_service: rule_service_unknown"),
        ("db_service: app_db, op", "db_service: old, op", "14: database_rules[2]: rule_service_passthrough"),
        ("db_service: app_db, op", "db_service: [a], op", "14: database_rules[2].db_service: must be text"),
        ("db_service: app_db, db_user", "db_user", "10: database_connection_rules[1].db_user: conn_passthrough_"),
        ("db_family: mysql", "db_dialect: postgres", "15: database_rules[3].operations: rule_too_broad_allow"),
        ("[READ]", "[SELECT]", "12: database_rules[0].operations[0]: rule_unknown_operation"),
        ('["*"]', "[]", "15: database_rules[3].operations: rule_operations_required"),
        ("tx: terminate", "tx: x", "14: database_rules[2].deny_mode_in_tx: rule_deny_mode_in_tx_unknown"),
        (", tls_mode: passthrough", "", "7: db_services.old.tls_mode: service_tls_mode_required"),
        ("ments: full", "ments: all", "17: policies.db.log_statements: redaction_unknown_log_"),
        ("deny_mode_in_tx", "denyModeInTx", "14: database_rules[2].denyModeInTx: unknown field"),
        ("passthrough}", "passthrough, preset: read-only}", "7: db_services.old.preset: unknown"),
        ("database_rules", "db_rules", "11: db_rules: unknown field `db_rules`"),
        ("policies", "policy", "16: policy: unknown field `policy`; did you mean `policies`?"),
        ("name: guard", "version: 2", "2: version: duplicate key"),
        ("policies:", "---\npolicies:", "17: an agentsh policy is one document"),
    ],
)  # fmt: skip
def test_an_error_is_reported_once_where_it_was_written(old, new, expected):
    (problem,) = read(POLICY.replace(old, new)).problems
    assert str(problem).startswith(f"p.yaml:{expected}")


def test_a_redirect_needs_a_service_that_reads_statements():
    policy = yaml.safe_load(POLICY)
    policy["database_rules"][3] |= {
        "operations": ["read"],
        "decision": "redirect",
        "relations": ["a.b"],
        "match_object_resolution": "catalog_resolved",
        "redirect": {"relation": "a.c"},
    }
    (problem,) = read(json.dumps(policy)).problems
    assert problem.message.startswith("redirect_requires_terminate_postgres_service")


@pytest.mark.parametrize(
    "text",
    ["", "[]", "name: x", "db_services: [a]", "db_services: {a: 1}", "db_services: {a: }", "a: ["],
)
def test_a_file_of_another_shape_is_refused(text):
    assert read(text).problems


def test_names_that_kubernetes_would_confuse_stay_apart():
    documents = read(POLICY.replace("lake:", "App-DB:")).documents.values()
    assert [each["metadata"]["name"] for each in documents] == ["app-db", "app-db-2", "old"]


def test_resources_are_not_taken_for_an_agentsh_file():
    assert is_agentsh(b"# ours\n---\n" + POLICY.encode())
    assert not is_agentsh(b"apiVersion: v1\nkind: Secret")
    assert "this is a resource" in read("apiVersion: v1\nkind: Secret").problems[0].message


@pytest.mark.parametrize("form", [[], ["--json"]])
def test_import_prints_resources_that_mean_the_same(tmp_path, form):
    (tmp_path / "p.yaml").write_text(POLICY)
    result = gatepass("db", "import", "p.yaml", "-n", "agents", *form, cwd=tmp_path)
    resources = parse(result.stdout).resources
    assert [ref[1:] for ref in resources] == [("agents", n) for n in ("app-db", "lake", "old")]
    assert [each.spec for each in resources.values()] == list(read(POLICY).specs.values())
    assert [line.split(": ")[:3] for line in result.stderr.splitlines()] == [
        ["note", "p.yaml:3", "file_rules"],
        ["note", "p.yaml:5", "db_services.app_db"],
        ["note", "p.yaml:15", "database_rules[3]"],
        ["note", "p.yaml:17", "policies.db.unavoidability"],
        ["warning", "p.yaml:13", "database_rules[1].decision"],
    ]


def test_import_prints_nothing_of_a_file_with_errors(tmp_path):
    (tmp_path / "p.yaml").write_text(POLICY.replace("[READ]", "[x]").replace("[DROP]", "[z]"))
    result = gatepass("db", "import", "p.yaml", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.count("rule_unknown_operation") == 2
