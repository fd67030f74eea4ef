"""agentsh's own cases. Its verbs and error labels are private to it, and are not compared."""

import json
from pathlib import Path

import pytest

from gatepass.sql.classifier import SearchPath
from gatepass_cli.db_services import find_service
from gatepass_cli.sql_explaining import explain_sql

VECTORS = Path(__file__).parents[3] / "shared/vectors/sql"
if not VECTORS.is_dir():
    pytest.skip("the SQL vectors are not beside the repository", allow_module_level=True)

CASES = list(map(json.loads, (VECTORS / "classification.jsonl").read_text().splitlines()))
SAMPLE, _ = find_service(VECTORS / "sample-policy.yaml", "appdb")
DECISION = "expected_decision_under_sample_policy"


def explained(case):
    session = case.get("session", {})
    path = SearchPath(
        is_changed=session.get("search_path") != session.get("default_search_path"),
        temp_tables=frozenset(session.get("temp_tables", ())),
    )
    fields = dict(SAMPLE) | {"dialect": case["dialect"]} | case.get("options", {})
    return explain_sql(type(SAMPLE)(**fields), case["sql"], None, path).to_json()


def holds(found, expected):
    """What the case leaves empty is not checked."""
    if isinstance(expected, dict):
        return all(holds(found.get(name), each) for name, each in expected.items() if each)
    if isinstance(expected, list):
        return len(found) == len(expected) and all(map(holds, found, expected))
    return found == expected


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_effects(case):
    statements = explained(case)["statements"]
    for found, expected in zip(statements, case["expected_classification"], strict=True):
        assert holds(found["effects"], expected["effects"]), (found, expected)
        assert found["effects"][0]["group"] == expected["primary_group"]


@pytest.mark.parametrize(
    "case", [each for each in CASES if DECISION in each], ids=lambda case: case["name"]
)
def test_decision(case):
    expected = {"decision": case[DECISION]["verb"], "rule": case[DECISION].get("rule_name")}
    assert holds(found := explained(case), expected), (found, expected)
