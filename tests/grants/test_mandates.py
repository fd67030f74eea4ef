from dataclasses import replace
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatepass import keys
from gatepass.errors import InvalidValueError
from gatepass.identities import check_free_name, derived_identity, namespace_of, root_identity
from gatepass.permissions.decision import Grant
from gatepass.permissions.mandates import PLAIN, Mandate, audit_fields, choose
from gatepass.permissions.rows import PermissionRow, Subject
from gatepass.permissions.scopes import Scopes

ROW = PermissionRow(
    permission_id="gatepass/agents/grant/00",
    key_id="platform",
    subject=Subject("agent=1", b"\x01\xff"),
    destination="api.example.com:443",
    not_before=datetime(2030, 1, 1, tzinfo=UTC),
    not_after=datetime(2030, 1, 31, tzinfo=UTC),
    mandate=Mandate("user:zoë", Scopes(("api::GET /v1/*",)), 2),
)
TEXT = rb"""gatepass-permission-v2
permission_id=gatepass/agents/grant/00
signing_key_id=platform
subject_identity=agent=1
subject_public_key_spki_der=01ff
destination=api.example.com:443
not_before=2030-01-01T00:00:00.000000Z
not_after=2030-01-31T00:00:00.000000Z
mandate={"on_behalf_of":"user:zo\u00eb","proxy_path":["api::GET /v1/*"],"remaining_hops":2}
"""


def test_the_v2_text_never_changes():
    assert ROW.signed_text() == TEXT
    assert PermissionRow.from_signed_text(TEXT, b"") == ROW


def test_a_v2_signature_does_not_verify_without_its_mandate():
    key = keys.generate_key()
    signed = ROW.signed_by(key)
    assert signed.is_signed_by(keys.spki_of(key))
    stripped = replace(signed, mandate=PLAIN)
    assert stripped.signed_text().startswith(b"agent-gateway-permission-v1\n")
    assert not stripped.is_signed_by(keys.spki_of(key))
    assert PermissionRow.from_signed_text(stripped.signed_text(), signed.signature) == stripped


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"gatepass-permission-v2", b"agent-gateway-permission-v1"),
        (b"-v2", b"-v3"),
        (b"01ff", b"01FF"),
        (b'hops":2', b'hops":2,"colours":["a"]'),
        (b'hops":2', b'hops":2,"remaining_hops":2'),
        (b'hops":2', b'hops":9'),
        (b'hops":2', b'hops":true'),
        (b'hops":2', b'hops":2,"ends":7'),
        (b'["api::GET /v1/*"]', b"[]"),
        (b'["api::GET /v1/*"]', b"[1]"),
        (b"mandate={", b"mandate= {"),
        (b"destination=", b"destination=a:1\ndestination="),
        (b"2030-01-31T00:00:00.000000Z", b"2030-01-31"),
        (b"platform", b"\xff"),
        pytest.param(b"platform", b"p" * 8192, id="too-long"),
    ],
)
def test_no_other_spelling_is_read(old, new):
    assert old in TEXT
    with pytest.raises(InvalidValueError):
        PermissionRow.from_signed_text(TEXT.replace(old, new), b"")


@given(st.text(max_size=30), st.lists(st.text(max_size=10), max_size=3))
def test_any_subject_stays_inside_its_field(subject, lineage):
    row = replace(ROW, mandate=Mandate(subject, lineage=tuple(lineage), ends=ROW.not_after))
    assert row.signed_text().count(b"\n") == 9
    assert PermissionRow.from_signed_text(row.signed_text(), b"") == row


def _grant(name, subject):
    row = replace(ROW, permission_id=f"gatepass/agents/{name}/00", mandate=Mandate(subject))
    return Grant(row, None, row.not_after)


GRANTS = {
    name: _grant(name, subject)
    for name, subject in {"own": None, "a1": "alice", "a2": "alice", "b": "bob"}.items()
}


@pytest.mark.parametrize(
    ("held", "subject", "permission", "chosen"),
    [
        ("own a1 b", None, None, "own"),
        ("a1 a2", None, None, "a1 a2"),
        ("a1 b", None, None, "subject_ambiguous"),
        ("own a1 a2 b", "alice", None, "a1 a2"),
        ("own a1", "bob", None, "no_such_mandate"),
        ("own a1 b", None, "agents/b", "b"),
        ("own a1 a2", None, "gatepass/agents/a2/00", "a2"),
        ("own a1 b", "alice", "agents/b", "no_such_mandate"),
        ("own", None, "other/own", "no_such_mandate"),
    ],
)
def test_choosing(held, subject, permission, chosen):
    found = choose([GRANTS[name] for name in held.split()], subject, permission)
    assert found == (chosen if "_" in chosen else tuple(GRANTS[name] for name in chosen.split()))


def test_audit_fields_name_only_what_there_is():
    assert audit_fields(GRANTS["own"].row) == {
        "permission_id": "gatepass/agents/own/00",
        "authority_mode": "direct",
    }
    row = replace(ROW, mandate=Mandate("alice", lineage=("a", "b"), root_actor="root"))
    assert audit_fields(row) == {
        "permission_id": ROW.permission_id,
        "authority_mode": "on_behalf_of",
        "on_behalf_of": "alice",
        "lineage": ["a", "b"],
        "root_actor": "root",
    }


def test_a_sub_agents_identity_is_nobody_elses():
    pod = "system:serviceaccount:agents:lead"
    grandchild = derived_identity(derived_identity(pod, "a"), "b")
    assert grandchild == f"system:derived:a/b:{pod}"
    assert (root_identity(grandchild), namespace_of(grandchild)) == (pod, "agents")
    with pytest.raises(InvalidValueError, match="cannot claim"):
        check_free_name(grandchild)
