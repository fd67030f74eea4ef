import asyncio
import json

import pytest

from tests.support.policy import Agent, backend, db_service, permission, signing_key
from tests.support.programs import GATEPASS
from tests.support.roles import run
from tests.support.waiting import eventually

AGENT = Agent()
POLICY = (
    signing_key({"destination": "*.example.com:443", "networks": ["10.20.0.0/16"]}),
    permission(AGENT, "*.example.com:443", "other.test:443"),
    permission("bot", "api.example.com:443", name="bot"),
)
ALPHA = "--identity", AGENT.identity


async def explain(*arguments):
    result = await run(GATEPASS, "explain", "--json", *arguments)
    answer = json.loads(result.stdout)
    assert result.returncode == (answer["decision"] == "deny")
    return answer


@pytest.mark.parametrize(
    ("question", "check", "reason"),
    [
        (("API.example.com", "--as", "default/bot"), None, None),
        (("www.example.com", "--as", "default/bot"), "permission", "no_permission"),
        (("www.example.com", *ALPHA, "--address", "10.20.0.9"), None, None),
        (("www.example.com", *ALPHA, "--address", "10.30.0.9"), "address", "address_not_allowed"),
    ],
)
async def test_files_can_be_asked_before_they_are_applied(roles, question, check, reason):
    roles.write_policy(*POLICY)
    answer = await explain("-f", roles.policy, *question)
    assert (answer["check"], answer["reason"]) == (check, reason)


async def test_it_names_the_claim_that_serves_or_refuses(roles):
    places = "10.1.1.1:5432", "alias.test:5432", "faulty.test:6432"
    roles.write_policy(
        signing_key(*places),
        permission(AGENT, *places),
        db_service(places[0]),
        db_service(places[2], name="faulty", credentialsRef={"name": "absent"}),
    )
    questions = *([place] for place in places), [places[1], "--address", "::ffff:10.1.1.1"]
    served, unsure, faulty, detour = await asyncio.gather(
        *(explain("-f", roles.policy, *ALPHA, *question) for question in questions)
    )
    assert [(each["reason"], each["claim"]) for each in (served, unsure, faulty, detour)] == [
        (None, "DBService default/appdb"),
        (None, None),
        ("claim_not_in_force", "DBService default/faulty"),
        ("address_claimed", "DBService default/appdb"),
    ]
    assert "shares an address with 10.1.1.1:5432" in unsure["notes"][0]
    assert "is SecretMissing" in faulty["notes"][0]


async def test_an_installation_says_which_check_says_no(database_url, sql, roles):
    roles.write_policy(*POLICY)
    up = await roles.up("--database-url", database_url)
    state = "--state", roles.state
    allowed = await explain(*state, "a.example.com", *ALPHA)
    assert (allowed["decision"], allowed["checks"]["address"]) == ("allow", "not checked")
    undelegated = await explain(*state, "other.test", *ALPHA)
    assert "Permission default/grant is NotDelegated" in undelegated["notes"][0]
    (roles.folder / "other.pub").write_text(Agent().public_pem)
    other_key = await explain(
        *state, "a.example.com", *ALPHA, "--public-key", roles.folder / "other.pub"
    )
    assert other_key["reason"] == "no_permission"
    await up.stop()
    await sql.execute("UPDATE permission_registry SET signature = ''")
    text = (await roles.admin("explain", "a.example.com", *ALPHA)).stdout
    assert text.startswith("deny: agent-alpha would not reach a.example.com:443\n")
    assert "  permission   ok\n  signature    refused\n  delegation   not checked\n" in text


async def test_status_shows_what_is_wrong_and_what_is_loaded(database_url, roles):
    roles.write_policy(*POLICY)
    up = await roles.up("--database-url", database_url)
    faulty = await roles.admin("status")
    assert faulty.returncode == 1
    assert (
        "problem: Permission default/grant: SigningKey platform does not delegate" in faulty.stdout
    )
    roles.write_policy(POLICY[0], POLICY[2])

    async def sound():
        answer = json.loads((await roles.admin("status", "--json")).stdout)
        (gateway,) = answer["gateways"]
        return answer["ok"] and gateway["pods"][0]["revision"] == gateway["revision"]

    await eventually(sound)
    await up.stop()
    assert "is not running" in (await roles.admin("status")).stdout


async def test_for_a_backend_it_judges_the_url_and_not_the_name_asked_for(roles):
    places = "*.gatepass.internal:80", "*.example.com:443"
    wide = {"destination": places[1], "networks": ["10.20.0.0/16"]}
    roles.write_policy(
        signing_key(places[0], wide, namespaces=["a"]),
        permission("bot", *places, namespace="a"),
        backend(namespace="a"),
        db_service("10.20.0.1:443"),
    )
    questions = [
        *(
            ["api.a.gatepass.internal:80", "--address", f"10.{at}"]
            for at in ("20.0.9", "30.0.9", "20.0.1")
        ),
        ["api.example.com"],
        ["absent.a.gatepass.internal:80"],
    ]
    answers = await asyncio.gather(
        *(explain("-f", roles.policy, "--as", "a/bot", *question) for question in questions)
    )
    assert [(each["reason"], each["claim"]) for each in answers] == [
        (None, "Backend a/api"),
        ("address_not_allowed", "Backend a/api"),
        ("address_claimed", "DBService default/appdb"),
        ("address_claimed", "Backend a/api"),
        ("no_such_backend", None),
    ]
    assert answers[0]["notes"] == [
        "requests that Backend a/api allows go to https://api.example.com"
    ]
