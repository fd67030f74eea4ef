"""What rules make of given effects, and of clients."""

from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gatepass.resources.db_service import MatchKind
from gatepass.resources.manifests import parse_object
from gatepass.sql.effects import DbObject, Effect, Statement
from gatepass.sql.policy import Client, Policy
from gatepass.sql.vocabulary import Group, Kind, Resolution
from tests.support.policy import db_service

RESOLVED = {"matchObjectResolution": "catalog_resolved"}
ROLLS_BACK = {"denyModeInTx": "rollback_then_continue"}


def policy(*rules, **spec):
    return Policy(parse_object(db_service("db:5432", *rules, **spec)).spec)


def rule(decision, operations="read", **fields):
    return {"name": decision, "decision": decision, "operations": operations.split(), **fields}


def redirect(source, target):
    return rule("redirect", relations=[source], redirect={"relation": target}, **RESOLVED)


def known(identity, kind=Kind.TABLE):
    schema, name = identity.partition("(")[0].split(".")
    return DbObject(kind, name, resolved_schema=schema, identity=identity)


def unknown(name, schema="", kind=Kind.TABLE):
    return DbObject(kind, name, schema)


def effect(group, *objects, **fields):
    if objects:
        is_known = all(each.identity for each in objects)
        resolution = Resolution.CATALOG_RESOLVED if is_known else Resolution.CATALOG_UNAVAILABLE
        fields = {"resolution": resolution, **fields}
    return Effect(Group(group), objects=objects, **fields)


def verdict(rules, *effects, implied=(), **spec):
    return policy(*rules, **spec).evaluate(Statement("VERB", effects, implied))


def outcome(rules, *effects, **more):
    found = verdict(rules, *effects, **more)
    return found.reason or found.decision


USERS, ORDERS, SECRETS = known("public.users"), known("public.orders"), known("vault.secrets")
READ_USERS = effect("read", USERS)
EVERYTHING = rule("allow", "*")


def test_every_object_of_every_effect_needs_a_rule():
    rules = [rule("allow", "read write", objects=["users"]), rule("allow", objects=["orders"])]
    assert outcome(rules, effect("write", USERS), effect("read", USERS, ORDERS)) == "allow"
    refused = verdict(rules, effect("write", USERS, ORDERS), READ_USERS)
    assert (refused.decision, refused.reason, refused.rule) == ("deny", "no_rule", None)
    assert refused.explanation == 'no rule covers "orders" in "write" effect'


def test_the_strictest_rule_wins():
    ladder = [
        rule("allow"),
        rule("audit"),
        redirect("public.users", "public.safe"),
        rule("approve"),
        rule("deny"),
    ]
    for count, strictest in enumerate(ladder, 1):
        found = verdict(ladder[:count], READ_USERS)
        assert found.decision == found.rule == strictest["decision"]


def test_a_missing_rule_ranks_between_deny_and_approve():
    both = effect("read", USERS, ORDERS)
    assert outcome([rule("deny", objects=["orders"])], both) == "denied_by_rule"
    assert outcome([rule("approve", objects=["orders"])], both) == "no_rule"


def test_a_tie_names_the_earliest_effect_and_then_the_earliest_rule():
    rules = [
        rule("deny", name="reads"),
        rule("deny", "write", name="", objects=["orders"]),
        rule("deny", "write", objects=["users"]),
    ]
    assert verdict(rules, effect("write", USERS, ORDERS), READ_USERS).rule == "rules[1]"


@pytest.mark.parametrize(
    ("selectors", "is_selected"),
    [
        ({"objects": ["us*"]}, True),
        ({"objects": ["public.users"]}, False),
        ({"objects": ["Users"]}, False),
        ({"relations": ["public.*"]}, True),
        ({"relations": ["vault.users"]}, False),
        ({"functions": ["public.*"]}, False),
        ({"objects": ["other"], "relations": ["public.users"]}, True),
        ({"schemas": ["public"]}, True),
        ({"schemas": ["vault"], "objects": ["users"]}, False),
        (RESOLVED, True),
        ({"matchObjectResolution": "*"}, True),
        ({"matchObjectResolution": "qualified_syntactic", "objects": ["users"]}, False),
        ({"subtypes": ["truncate"]}, False),
    ],
)
def test_selectors(selectors, is_selected):
    assert (outcome([rule("allow", **selectors)], READ_USERS) == "allow") == is_selected
    assert (outcome([EVERYTHING, rule("deny", **selectors)], READ_USERS) != "allow") == is_selected


def test_functions_select_by_identity():
    rules = [rule("allow", "procedural", functions=["public.safe(*)"], relations=["*"])]
    for identity, expected in (("public.safe(integer)", "allow"), ("evil.safe()", "no_rule")):
        assert outcome(rules, effect("procedural", known(identity, Kind.FUNCTION))) == expected


def test_require_where_narrows_only_its_own_rule():
    guarded = rule("allow", "UPDATE DELETE", requireWhere=True)
    assert outcome([guarded], effect("delete", USERS, has_where=True)) == "allow"
    assert outcome([guarded], effect("delete", USERS)) == "no_rule"
    assert outcome([guarded, rule("approve", "MUTATE")], effect("delete", USERS)) == "approve"


@pytest.mark.parametrize(
    ("group", "rules", "expected"),
    [
        ("read", [rule("allow")], "allow"),
        ("read", [rule("audit", schemas=["public"], **RESOLVED)], "audit"),
        ("read", [rule("allow", objects=["*"])], "no_rule"),
        ("read", [rule("allow"), rule("deny", schemas=["*"])], "allow"),
        ("read", [rule("approve", schemas=["*"])], "no_rule"),
        ("read", [rule("allow"), rule("deny")], "denied_by_rule"),
        ("transaction", [rule("allow", "*", schemas=["public"])], "allow"),
        ("transaction", [rule("allow", "*", relations=["*"])], "no_rule"),
        ("maintenance", [rule("approve", "MAINTENANCE")], "approve"),
        ("maintenance", [rule("allow", "*", schemas=["*"])], "no_rule"),
        ("maintenance", [rule("allow", "*", **RESOLVED)], "no_rule"),
        ("unknown", [EVERYTHING], "no_rule"),
        ("unknown", [rule("approve", "unknown")], "approve"),
    ],
)
def test_effects_without_objects(group, rules, expected):
    assert outcome(rules, effect(group)) == expected


OPAQUE = DbObject(Kind.TABLE, is_opaque=True)


@pytest.mark.parametrize(
    ("selectors", "objects", "is_caught"),
    [
        ({"relations": ["vault.secrets"]}, [unknown("secrets")], True),
        ({"relations": ["vault.secrets"]}, [unknown("secrets", "vault")], True),
        ({"relations": ["vault.secrets"]}, [SECRETS, unknown("missing")], True),
        ({"relations": ["vault.secrets"]}, [OPAQUE], True),
        ({"relations": ["vault.secrets"]}, [unknown("secrets", "public")], False),
        ({"relations": ["vault.secrets"]}, [unknown("orders")], False),
        ({"relations": ["vault.secrets"]}, [known("public.secrets"), unknown("missing")], False),
        ({"relations": ["vault.secrets"]}, [replace(OPAQUE, kind=Kind.GUC)], False),
        ({"objects": ["secrets"]}, [OPAQUE], True),
        ({"objects": ["secrets"]}, [unknown("secrets")], True),
        ({"schemas": ["vault"]}, [unknown("orders")], True),
        ({"schemas": ["vault"]}, [unknown("vault", kind=Kind.SCHEMA)], True),
        ({"schemas": ["vault"]}, [unknown("orders", "public")], False),
        ({"schemas": ["vault"]}, [unknown("timezone", kind=Kind.GUC)], False),
        ({"functions": ["vault.open(text)"]}, [unknown("open", kind=Kind.FUNCTION)], True),
        ({"functions": ["vault.*"]}, [unknown("open", "vault", Kind.FUNCTION)], True),
        ({"functions": ["vault.open(*)"]}, [unknown("shut", kind=Kind.FUNCTION)], False),
    ],
)
def test_what_could_be_restricted_is_restricted(selectors, objects, is_caught):
    reading = effect("read", *objects)
    for decision in ("deny", "approve"):
        restricting = rule(decision, **selectors, **RESOLVED)
        found = verdict([EVERYTHING, restricting], reading)
        assert found.decision == (decision if is_caught else "allow")
    for decision in ("allow", "approve"):
        assert outcome([rule(decision, **selectors, **RESOLVED)], reading) == "no_rule"


def test_only_a_rule_without_selectors_covers_a_computed_name():
    assert outcome([rule("allow", objects=["*"])], effect("read", OPAQUE)) == "no_rule"
    assert outcome([rule("allow")], effect("read", OPAQUE)) == "allow"


NO_SECRETS = rule("deny", "read modify", relations=["vault.secrets"])


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ([rule("allow", objects=["users"])], "allow"),
        ([rule("allow"), NO_SECRETS], "denied_by_rule"),
        ([rule("allow"), rule("approve", schemas=["vault"])], "approve"),
        ([rule("allow"), rule("audit", objects=["secrets"])], "allow"),
        ([rule("allow", relations=["public.users"]), NO_SECRETS], "allow"),
        ([rule("allow"), redirect("public.people", "public.users"), NO_SECRETS], "allow"),
        ([rule("allow", relations=["public.*"]), NO_SECRETS], "denied_by_rule"),
        ([rule("approve", relations=["public.users"]), NO_SECRETS], "denied_by_rule"),
    ],
)
def test_what_a_view_reaches(rules, expected):
    reached = effect("read", SECRETS, through="public.users")
    assert outcome(rules, READ_USERS, implied=(reached,)) == expected


def test_reading_a_view_does_not_vouch_for_writing_through_it():
    rules = [EVERYTHING, rule("allow", relations=["public.users"]), NO_SECRETS]
    reached = effect("modify", SECRETS, through="public.users")
    assert verdict(rules, effect("modify", USERS), implied=(reached,)).rule == "deny"


@pytest.mark.parametrize(
    ("narrowing", "expected"),
    [
        (RESOLVED | {"schemas": ["public"]}, "allow"),
        ({"requireWhere": True}, "denied_by_rule"),
        ({"schemas": ["vault"]}, "denied_by_rule"),
        ({"matchObjectResolution": "unresolved"}, "denied_by_rule"),
    ],
)
def test_a_rule_vouches_for_a_view_only_where_it_allows_it(narrowing, expected):
    naming = rule("allow", "modify", relations=["public.users"], **narrowing)
    implied = (effect("modify", SECRETS, through="public.users"),)
    rules = [EVERYTHING, naming, NO_SECRETS]
    assert outcome(rules, effect("modify", USERS), implied=implied) == expected


def test_a_rule_without_selectors_ignores_what_is_implied():
    rules = [EVERYTHING, rule("deny", "delete")]
    assert outcome(rules, effect("modify", USERS), implied=(effect("delete", ORDERS),)) == "allow"


def test_a_redirect_holds_under_an_approval_that_waits_the_shortest_time():
    rules = [
        rule("approve", timeout="5m"),
        rule("approve", "write", timeout="1m30s"),
        redirect("public.users", "public.safe"),
    ]
    found = verdict(rules, READ_USERS, effect("write", ORDERS))
    assert (found.decision, found.timeout) == ("approve", timedelta(seconds=90))
    assert found.redirects == (("public.users", "public.safe"),)


def test_a_redirect_that_is_in_doubt_denies():
    rules = [EVERYTHING, redirect("public.users", "public.safe")]
    assert outcome(rules, effect("read", unknown("users"))) == "redirect_impossible"
    assert outcome(rules, effect("read", unknown("orders"))) == "allow"
    assert outcome([*rules, redirect("public.users", "public.other")], READ_USERS) == "no_rule"
    rules.append(redirect("public.orders", "public.other"))
    assert outcome(rules, effect("read", USERS, ORDERS)) == "no_rule"
    assert len(verdict(rules, READ_USERS, effect("read", ORDERS)).redirects) == 2


def test_a_transaction_survives_only_if_every_denying_rule_lets_it():
    gentle = rule("deny", **ROLLS_BACK)
    assert verdict([gentle], READ_USERS).rolls_back
    assert not verdict([gentle, rule("deny")], READ_USERS).rolls_back
    assert not verdict([], READ_USERS).rolls_back


def test_the_message_is_filled_from_the_deciding_effect():
    message = "{{.Verb}}/{{.Operation}}/{{.Subtype}}: {{.Schema}}.{{.Object}}"
    dropping = effect("schema_destroy", known("public.a\nb"), subtype="drop_table")
    found = verdict([rule("deny", "DROP", message=message)], READ_USERS, dropping)
    assert found.message == r"VERB/schema_destroy/drop_table: public.a\nb"


@pytest.mark.parametrize(
    ("selectors", "expected"),
    [
        ({"objects": ["a"], "matchObjectResolution": "unresolved"}, False),
        ({"schemas": ["a"]}, True),
        ({"relations": ["a.b"]}, True),
        ({"functions": ["a.b(*)"]}, True),
        ({"matchObjectResolution": "catalog_unresolved"}, True),
    ],
)
def test_the_catalog_is_used_only_if_a_rule_needs_it(selectors, expected):
    assert policy(EVERYTHING, rule("deny", **selectors)).uses_catalog == expected


GROUPS = st.sampled_from(["read", "modify"])
RULES = st.one_of(
    st.builds(
        lambda decided, group, selectors: {**rule("", group, **selectors), **decided, "name": ""},
        st.sampled_from(
            [{"decision": each} for each in ("allow", "allow", "audit", "approve", "deny")]
            + [{"decision": "deny", **ROLLS_BACK}, {"decision": "approve", "timeout": "5s"}]
        ),
        GROUPS,
        st.sampled_from(
            [{}, RESOLVED, {"objects": ["*ers"]}, {"schemas": ["vault"]}]
            + [{"relations": [name]} for name in ("public.users", "vault.secrets")]
        ),
    ),
    st.builds(redirect, *[st.sampled_from(["public.users", "public.orders", "public.safe"])] * 2),
)
OBJECTS = st.lists(st.sampled_from([USERS, ORDERS, SECRETS, unknown("users"), OPAQUE]), max_size=2)
EFFECTS = st.builds(lambda group, objects: effect(group, *objects), GROUPS, OBJECTS)
SEEDED = settings(derandomize=True, max_examples=300, deadline=None, database=None)


@SEEDED
@given(
    st.lists(RULES, max_size=6), st.booleans(), st.lists(EFFECTS, min_size=1, max_size=2), st.data()
)
def test_the_order_of_rules_changes_only_the_name(rules, is_open, effects, data):
    rules = [*rules, EVERYTHING] if is_open else rules
    implied = (effect("read", SECRETS, through="public.users"),)
    first, second = (
        replace(verdict(each, *effects, implied=implied), rule=None, explanation="")
        for each in (rules, data.draw(st.permutations(rules)))
    )
    assert first == second


@SEEDED
@given(st.lists(RULES, max_size=4), GROUPS, st.sampled_from([USERS, ORDERS, SECRETS]))
def test_losing_the_catalog_lifts_no_restriction_on_an_object(rules, group, target):
    rules = [EVERYTHING, *(each for each in rules if each.keys() & {"relations", "schemas"})]
    resolved = verdict(rules, effect(group, target))
    blind = verdict(rules, effect(group, unknown(target.name)))
    if resolved.decision in ("deny", "approve", "redirect"):
        assert blind.decision in ("deny", resolved.decision, "approve")


CLIENT = Client("system:serviceaccount:agents:a", "app", "shop", "psql")


def admitted(*rules, kind=MatchKind.CONNECT, client=CLIENT, **spec):
    return policy(connectionRules=list(rules), **spec).admit(kind, client)


@pytest.mark.parametrize(
    ("selectors", "expected"),
    [
        ({}, "allow"),
        ({"dbUser": ["other", "app"], "database": "shop"}, "allow"),
        ({"applicationName": "p*", "clientIdentity": "*:agents:*"}, "allow"),
        ({"dbUser": ["a*"]}, "deny"),
        ({"dbUser": ["app"], "database": "sho*"}, "deny"),
        ({"applicationName": "pg_dump"}, "deny"),
        ({"clientIdentity": "user:*"}, "deny"),
        ({"matchKind": "cancel"}, "deny"),
    ],
)
def test_a_client_needs_a_rule_of_its_kind(selectors, expected):
    assert admitted({"decision": "allow", **selectors}).decision == expected


def test_the_strictest_connection_rule_wins():
    rules = [{"decision": "allow"}, {"decision": "audit"}]
    assert admitted(*rules).rule == "connectionRules[1]"
    rules += [{"decision": "approve"}, {"decision": "approve", "timeout": "5s"}]
    assert admitted(*rules).timeout == timedelta(seconds=5)
    denied = admitted(*rules, {"decision": "deny", "message": "closed{{.Object}}"})
    assert (denied.reason, denied.message, denied.timeout) == ("denied_by_rule", "closed", None)


@pytest.mark.parametrize("decision", ["allow", "approve", "deny"])
def test_an_unseen_user_could_be_the_restricted_one_but_not_the_permitted_one(decision):
    unseen, by_user = Client("agent"), {"decision": decision, "dbUser": ["app"]}
    assert admitted(by_user, client=unseen).decision == "deny"
    assert admitted(by_user, {"decision": "allow"}, client=unseen).decision == decision


def test_the_preset_admits_the_kinds_that_have_no_rules():
    def decisions(*rules):
        return [admitted(*rules, kind=kind, preset="read-only").decision for kind in MatchKind]

    assert decisions() == ["allow", "allow", "deny"]
    assert decisions({"decision": "allow", "dbUser": ["other"]}) == ["deny", "allow", "deny"]
