"""Tokens, certificates and entitlements, with no I/O."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import pytest

from gatepass.errors import GatepassError, InvalidValueError
from gatepass.joining.tokens import TOKEN_VARIABLE, JoinToken
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role
from gatepass.pki.nodes import Node, node_of
from gatepass.times import utc_now
from gatepass_operator.authority.administering import find_node
from gatepass_operator.authority.invitations import Application, Invitation, Refused

NOW = utc_now()
CA = CertificateAuthority.generate(NOW)
TOKEN = JoinToken.generate(CA.certificate)
TOOLS = Node(Role.CONNECTOR, "a", ("default/tools", "shop/db"), origin="token/1")
CONNECTOR = Invitation("d", Role.CONNECTOR, "", ("a/b",), (), "", NOW, NOW + timedelta(minutes=1))
GATEWAY = replace(CONNECTOR, node_role=Role.GATEWAY, services=())


def test_a_token_survives_being_written_and_hides_its_secret():
    assert JoinToken.parse(f" {TOKEN.reveal()}\n") == TOKEN
    assert TOKEN.secret not in repr(TOKEN)


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda text: text[:-9], id="cut short"),
        pytest.param(lambda text: text.rpartition(".")[0], id="no CA"),
        pytest.param(lambda text: text.replace("gatepass1", "gatepass2"), id="a later format"),
        pytest.param(lambda text: text.replace(".", ".0", 1), id="a longer secret"),
        pytest.param(lambda text: text + "é", id="not ASCII"),
    ],
)
def test_a_damaged_token_is_refused_without_being_quoted(damage):
    with pytest.raises(InvalidValueError, match="join token") as refusal:
        JoinToken.parse(damage(TOKEN.reveal()))
    assert TOKEN.secret[:8] not in str(refusal.value)


def test_a_token_comes_from_its_file_or_else_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN.reveal())
    assert JoinToken.find(None) == TOKEN
    assert JoinToken.find(tmp_path / "removed after joining") is None
    with pytest.raises(GatepassError, match="cannot read"):
        JoinToken.find(tmp_path / ("x" * 300))
    (tmp_path / "token").write_bytes(b"\xff")
    with pytest.raises(GatepassError, match="token: this is not a join token"):
        JoinToken.find(tmp_path / "token")


def test_a_certificate_gives_back_its_entitlement():
    node = node_of(CA.issue(Role.CONNECTOR, NOW, node=TOOLS).certificate, [CA.certificate], NOW)
    assert replace(node, fingerprint="") == TOOLS


@pytest.mark.parametrize(
    ("issuer", "role", "days", "why"),
    [
        (CertificateAuthority.generate(NOW), Role.CONNECTOR, 0, "not from this installation"),
        (CA, Role.WORKLOAD, 0, "not issued to a connector"),
        (CA, Role.AUTHORITY, 0, "not issued to a connector"),
        (CA, Role.CONNECTOR, 31, "expired"),
        (CA, Role.CONNECTOR, -1, "not valid yet"),
    ],
    ids=["stranger", "workload", "authority", "late", "early"],
)
def test_other_certificates_are_not_nodes(issuer, role, days, why):
    certificate = issuer.issue(role, NOW, node=TOOLS).certificate
    with pytest.raises(InvalidValueError, match=why):
        node_of(certificate, [CA.certificate], NOW + timedelta(days=days))


@pytest.mark.parametrize(
    ("base", "change"),
    [
        (CONNECTOR, {"node_role": Role.AUTHORITY}),
        (CONNECTOR, {"services": ()}),
        (CONNECTOR, {"services": ("tools",)}),
        (CONNECTOR, {"services": ("a/*",)}),
        (CONNECTOR, {"services": ("a/b..c",)}),
        (CONNECTOR, {"services": ("a/b.-c",)}),
        (CONNECTOR, {"services": tuple(f"a/s{n}" for n in range(65))}),
        (CONNECTOR, {"instance": "a::b"}),
        (CONNECTOR, {"instance": "a" * 64}),
        (CONNECTOR, {"instance": "a\n"}),
        (CONNECTOR, {"hosts": ("gateway.test",)}),
        (CONNECTOR, {"expires_at": NOW + timedelta(hours=25)}),
        (GATEWAY, {"services": ("a/b",)}),
        (GATEWAY, {"hosts": ("*.test",)}),
        (GATEWAY, {"hosts": ("gateway.test:443",)}),
        (GATEWAY, {"hosts": ("bücher.test",)}),
    ],
)
def test_a_token_cannot_be_made_on_bad_terms(base, change):
    with pytest.raises(InvalidValueError):
        replace(base, **change)


def test_only_a_gateway_gets_hosts_and_its_tokens_win():
    def hosts(invitation):
        asked = Application(invitation.node_role, "", ("asked.test", "::1"), "f" * 64)
        return invitation.entitle(asked, NOW).hosts

    assert hosts(CONNECTOR) == ()
    assert hosts(GATEWAY) == ("asked.test", "::1")
    assert hosts(replace(GATEWAY, hosts=("given.test",))) == ("given.test",)


def test_every_refusal_is_documented():
    text = (Path(__file__).parents[2] / "docs/hosts.md").read_text()
    assert [reason for reason in Refused if f"`{reason}`" not in text] == []


def test_a_node_is_found_only_by_what_names_it_alone():
    first, second = (replace(TOOLS, fingerprint=digit * 64) for digit in "12")
    assert find_node([first, second], "2" * 12, ()) == (second.fingerprint, second)
    assert find_node([first, second], "a", {first.fingerprint})[1] == second
    assert find_node([], "3" * 64, ()) == ("3" * 64, None)
    with pytest.raises(GatepassError, match="2 nodes are called a"):
        find_node([first, second], "a", ())
    with pytest.raises(GatepassError, match="no node"):
        find_node([first, second], "2", ())


def test_a_node_cannot_escape_revocation_by_a_name_that_reads_as_a_fingerprint():
    with pytest.raises(InvalidValueError, match="fingerprint"):
        CONNECTOR.entitle(Application(Role.CONNECTOR, "2" * 64, (), "1" * 64), NOW)
