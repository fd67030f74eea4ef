"""Signing offline adds good signatures to a file, and changes nothing else in it."""

import difflib
import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import yaml

from gatepass import keys
from gatepass.errors import GatepassError
from gatepass.resources.fields import write_base64
from gatepass.resources.permission import Permission
from gatepass_cli.signing import sign_file
from tests.support.manifests import AGENT_PEM, PINNED, block, parse, permission, signing_key

KEY = keys.generate_key()
NOW = datetime(2030, 1, 1, tzinfo=UTC)
DAY = timedelta(days=1)

POLICY = f"""\
# Reviewed by the platform team.
apiVersion: v1
kind: ConfigMap
data: {{a:   'Zoë 🔑'}}
---
apiVersion: gatepass.dev/v1alpha1
kind: Permission
spec:
  signingKeyRef: platform   # offline
  subject:
    identity: agent-alpha
    publicKey: {block(AGENT_PEM, 6)}

  destinations:
  - API.example.com
  - "*.db.example.com:5432"  # replicas
  # - old.example.com

metadata: {{name: x}}
"""
DOCUMENT = permission(subject=PINNED, destinations=["a.example.com", "[::1]:80"])
LAST_IS_BLOCK = yaml.safe_dump(permission()).replace(
    "serviceAccount: researcher", f"identity: a\n    publicKey: {block(AGENT_PEM, 6)}"
)


def with_fields(lines):
    return POLICY.replace("  subject:\n", f"{lines}\n  subject:\n")


def sign(text, key=KEY, now=NOW, **options):
    data = text.encode() if isinstance(text, str) else text
    return sign_file(Path("p.yaml"), data, key, now=now, **options)


def rows_of(data):
    manifests = parse(data)
    assert manifests.problems == []
    permissions = (each for each in manifests.resources.values() if isinstance(each, Permission))
    return [row for each in permissions for row in each.offline_rows()]


def all_signed(data, key=KEY):
    rows = rows_of(data)
    return rows and all(row.is_signed_by(keys.spki_of(key)) for row in rows)


def changed_lines(before, after):
    lines = difflib.ndiff(before.splitlines(), after.splitlines())
    return [line for line in lines if line[0] in "+-"]


def test_only_lines_are_added_in_the_style_of_the_file():
    signed = sign(POLICY, now=NOW + timedelta(microseconds=5)).data
    first, second = (write_base64(row.signature) for row in rows_of(signed))
    added = f"""\
  notBefore: 2030-01-01T00:00:00Z
  notAfter: 2030-01-31T00:00:00Z
  signatures:
  - destination: api.example.com:443
    signature: {first}
  - destination: "*.db.example.com:5432"
    signature: {second}
"""
    assert signed.decode() == POLICY.replace("old.example.com\n", f"old.example.com\n{added}")


LAYOUTS = {
    "block": POLICY,
    "no last newline": LAST_IS_BLOCK.rstrip(),
    "ends with a block scalar": LAST_IS_BLOCK + "\n\n",
    "empty fields": with_fields("  notBefore:\n  signatures:  # here\n  notAfter: ~"),
    "empty list": with_fields("  signatures: []"),
    "placeholder": with_fields("  signatures:\n    - destination: api.example.com\n    - later"),
    "flow entries": with_fields("  signatures:\n  - {destination: API.example.com, signature: ''}"),
    "flow list": with_fields("  signatures: [{destination: gone, signature: c2ln}]"),
    "quoted times": with_fields("  notBefore: '2029-01-01'\n  notAfter: \"2031-01-01\""),
    "folded time": with_fields("  notAfter: >-\n    2031-01-01"),
    "anchored spec": POLICY.replace("spec:\n", "spec: &spec # shared\n"),
    "flow": yaml.safe_dump(DOCUMENT, default_flow_style=True),
    "indented by four": yaml.safe_dump(DOCUMENT, indent=4),
    "List": yaml.safe_dump({"kind": "List", "items": [DOCUMENT, permission("pod")]}),
    "JSON": json.dumps({"status": "🔑"} | DOCUMENT),
    "JSON with tabs": json.dumps(DOCUMENT, indent="\t"),
    "BOMs": "\ufeff" + POLICY.replace("\n---\n", "\n\ufeff---\n\ufeff"),
}


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_any_layout_is_signed_signed_again_and_renewed(text, newline):
    text = text.replace("\n", newline)
    signed = sign(text).data
    assert all_signed(signed)
    assert signed.count(b"#") == text.count("#")

    again = sign(signed, now=NOW + DAY)
    assert (again.data, again.signed[0].changed) == (signed, False)

    renewed = sign(signed, now=NOW + DAY, renew_for=DAY).data
    assert all_signed(renewed)
    assert {(r.not_before, r.not_after) for r in rows_of(renewed)} == {(NOW + DAY, NOW + 2 * DAY)}
    assert renewed.count(b"\r\n") == (renewed.count(b"\n") if "\r" in text else 0)
    assert list(yaml.safe_load_all(renewed.decode().replace("\ufeff", "").replace("\t", " ")))


@pytest.mark.parametrize("indent", [None, 2, "\t"])
def test_json_stays_json(indent):
    signed = sign(json.dumps(DOCUMENT, indent=indent)).data
    renewed = sign(signed.replace(b'"a.example.com"', b'"b"'), renew_for=DAY).data.decode()
    assert all_signed(renewed)
    assert renewed == json.dumps(json.loads(renewed), indent=indent)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_the_encoding_is_kept(encoding, mark):
    expected = mark + sign(POLICY).data.decode()
    assert sign((mark + POLICY).encode(encoding)).data == expected.encode(encoding)


def test_changing_a_destination_changes_only_its_entry():
    signed = (
        sign(POLICY).data.decode().replace('  - destination: "*', '  # db\n  - destination: "*')
    )
    edited = signed.replace("- API.example.com", "- new.example.com")
    again = sign(edited).data.decode()
    assert all_signed(again)
    assert [line.partition("signature:")[0] for line in changed_lines(edited, again)] == [
        "-   - destination: api.example.com:443",
        "-     ",
        "+   - destination: new.example.com:443",
        "+     ",
    ]


@pytest.mark.parametrize("damage", ["signature: ?", "signature: AAAA", "signatur: "])
def test_a_damaged_entry_is_repaired_where_it_stands(damage):
    signed = sign(POLICY).data
    repaired = sign(signed.replace(b"signature: ", damage.encode(), 1)).data
    assert list(yaml.safe_load_all(repaired)) == list(yaml.safe_load_all(signed))


def test_another_key_replaces_the_signatures():
    other = keys.generate_key()
    assert all_signed(sign(sign(POLICY).data, other).data, other)


def test_a_start_in_the_future_gets_its_thirty_days():
    (row, _) = rows_of(sign(with_fields("  notBefore: 2040-01-01")).data)
    assert row.not_after == datetime(2040, 1, 31, tzinfo=UTC)


def test_an_expired_permission_is_not_renewed_unasked():
    signed = sign(POLICY).data
    later = sign(signed, now=NOW + 99 * DAY)
    assert later.data == signed
    assert later.notes == ["Permission default/x has expired; --valid-for renews it"]
    with pytest.raises(GatepassError, match=r"p\.yaml:10: .*spec\.notAfter: has passed"):
        sign(with_fields("  notAfter: 2020-01-01"))


SHARED = f"""\
kind: PermissionList
apiVersion: gatepass.dev/v1alpha1
items:
- metadata: {{name: a}}
  spec: &base
    signingKeyRef: platform
    subject: {json.dumps(PINNED)}
    destinations: [a]
- metadata: {{name: b}}
  spec:
    <<: *base
    destinations: [b]
"""


def test_permissions_that_share_fields_are_signed_only_if_nothing_else_changes():
    assert all_signed(sign(SHARED).data)
    assert [row.destination for row in rows_of(sign(SHARED, names=["b"]).data)] == ["b:443"]
    with pytest.raises(GatepassError, match="anchors and aliases"):
        sign(SHARED, names=["a"])
    with pytest.raises(GatepassError, match="anchors and aliases"):
        sign(SHARED.replace("\n    <<: *base\n    destinations: [b]", " *base"))


SEVERAL = yaml.safe_dump_all(
    [
        permission("pod"),
        permission("a", subject=PINNED),
        permission("b", subject=PINNED, signingKeyRef="other"),
        permission("b", "agents", subject=PINNED),
    ]
)


def test_choosing_what_to_sign():
    by_key = sign(SEVERAL, signing_key="platform")
    assert [each.ref[1:] for each in by_key.signed] == [("default", "a"), ("agents", "b")]
    assert by_key.notes[0].startswith("skipped Permission default/pod")
    (row,) = rows_of(sign(SEVERAL, names=["default/b"]).data)
    assert row.key_id == "other"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, r"different SigningKeys \(other, platform\)"),
        ({"names": ["a", "default/b"]}, "different SigningKeys"),
        ({"names": ["b"]}, "say default/b or agents/b"),
        ({"names": ["a", "c"]}, "no Permission named `c`"),
        ({"names": ["pod"]}, "cannot sign Permission default/pod"),
        ({"names": ["a"], "signing_key": "other"}, "names SigningKey platform, not other"),
        ({"signing_key": "third"}, "no Permission of SigningKey `third`"),
    ],
)
def test_an_unclear_choice_is_refused(options, expected):
    with pytest.raises(GatepassError, match=expected):
        sign(SEVERAL, **options)


def test_signing_nothing_is_an_error():
    with pytest.raises(GatepassError, match="no Permission with an identity"):
        sign(yaml.safe_dump(permission()))


def test_the_key_must_be_the_one_that_the_file_declares():
    def declaring(**spec):
        return yaml.safe_dump_all([signing_key(**spec), DOCUMENT])

    assert all_signed(sign(declaring(publicKey=keys.spki_to_pem(keys.spki_of(KEY)))).data)
    with pytest.raises(GatepassError, match="is not the public half"):
        sign(declaring(publicKey=AGENT_PEM))
    with pytest.raises(GatepassError, match="is required to sign offline"):
        sign(declaring())
