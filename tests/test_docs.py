import json
import re
from pathlib import Path

import pytest

from gatepass.permissions.reasons import Reason
from gatepass.sql.verdicts import SqlReason
from gatepass_operator.plan.status import StatusReason
from tests.support.programs import GATEPASS
from tests.support.roles import run

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


@pytest.mark.parametrize(
    ("page", "codes"),
    [
        ("gateway", Reason),
        ("permissions", StatusReason),
        ("databases", SqlReason),
    ],
)
def test_every_reason_is_documented(page, codes):
    text = (ROOT / f"docs/{page}.md").read_text()
    assert [code for code in codes if f"`{code}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", page.read_text())
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
            ]


async def test_the_readmes_policy_allows_what_it_says(tmp_path):
    policy = tmp_path / "policy.yaml"
    policy.write_text(
        re.search(r"```yaml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    )
    assert (await run(GATEPASS, "validate", "--strict", policy)).returncode == 0
    explain = GATEPASS, "explain", "-f", policy, "--as", "agents/researcher"
    assert (await run(*explain, "www.example.com:443")).returncode == 0
    assert (await run(*explain, "api.example.com:443")).returncode == 1


async def test_the_readmes_database_can_only_be_read(tmp_path):
    service = tmp_path / "service.yaml"
    service.write_text(
        re.findall(r"```yaml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    )
    explain = GATEPASS, "db", "explain", service, "--service", "shop", "--json", "--sql"
    for sql, decision in [("SELECT * FROM orders", "allow"), ("DELETE FROM orders", "deny")]:
        assert json.loads((await run(*explain, sql)).stdout)["decision"] == decision


async def test_the_explain_example_is_what_it_prints():
    command, printed = re.search(
        r"\$ gatepass (explain .*?)\n(.*?)```", (ROOT / "docs/up.md").read_text(), re.DOTALL
    ).groups()
    assert (await run(GATEPASS, *command.split(), cwd=ROOT)).stdout == printed
