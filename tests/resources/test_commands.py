"""`keygen`, `permission sign` and `validate`, as a user runs them."""

import base64
import hashlib
import json
import stat
import subprocess

import pytest
import yaml

from gatepass import keys
from tests.support.manifests import AGENT_KEY, PINNED, gatepass, permission, signing_key
from tests.support.programs import require


def openssl(*arguments, cwd):
    return subprocess.run([require("openssl"), *arguments], cwd=cwd, capture_output=True, text=True)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def public_pem(tmp_path):
    key = keys.generate_key()
    (tmp_path / "key").write_bytes(keys.private_key_pem(key))
    return keys.spki_to_pem(keys.spki_of(key))


def test_keygen_writes_a_private_pair_once(tmp_path):
    made = gatepass("keygen", "key", cwd=tmp_path)
    assert made.stdout == (tmp_path / "key.pub").read_text()
    assert made.stdout == openssl("pkey", "-in", "key", "-pubout", cwd=tmp_path).stdout
    assert keys.is_p256(keys.spki_from_pem(made.stdout))
    assert mode_of(tmp_path / "key") == 0o600

    before = (tmp_path / "key").read_bytes()
    again = gatepass("keygen", "key", cwd=tmp_path)
    assert (again.returncode, again.stdout) == (1, "")
    assert "never overwritten" in again.stderr
    assert (tmp_path / "key").read_bytes() == before


def test_keygen_leaves_no_half_of_a_pair(tmp_path):
    (tmp_path / "key.pub").write_text("mine")
    assert gatepass("keygen", "key", cwd=tmp_path).returncode == 1
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"key.pub": "mine"}


def test_openssl_verifies_a_signature_over_sl5s_text(tmp_path):
    made = json.loads(gatepass("keygen", "key", "--json", cwd=tmp_path).stdout)
    times = {"notBefore": "2040-05-01T02:00:00+02:00", "notAfter": "2040-06-01"}
    written = permission("alpha", subject=PINNED, destinations=["API.example.com"], **times)
    (tmp_path / "p.yaml").write_text(yaml.safe_dump(written))

    signed = gatepass("permission", "sign", "p.yaml", "--key", "key", cwd=tmp_path)
    for shown in ("agent-alpha", "api.example.com:443", "2040-05-01T00:00:00Z to 2040-06-01"):
        assert shown in signed.stdout

    (entry,) = yaml.safe_load((tmp_path / "p.yaml").read_text())["spec"]["signatures"]
    (tmp_path / "signature").write_bytes(base64.b64decode(entry["signature"]))
    digest = hashlib.sha256(b"api.example.com:443\0" + AGENT_KEY).hexdigest()[:32]
    text = (
        "agent-gateway-permission-v1\n"
        f"permission_id=gatepass/default/alpha/{digest}\n"
        "signing_key_id=platform\n"
        "subject_identity=agent-alpha\n"
        f"subject_public_key_spki_der={AGENT_KEY.hex()}\n"
        "destination=api.example.com:443\n"
        "not_before=2040-05-01T00:00:00.000000Z\n"
        "not_after=2040-06-01T00:00:00.000000Z\n"
    )
    verify = ("dgst", "-sha256", "-verify", made["public_key_file"], "-signature", "signature")
    for candidate, status in ((text, 0), (text.rstrip(), 1)):
        (tmp_path / "text").write_text(candidate)
        assert openssl(*verify, "text", cwd=tmp_path).returncode == status


def test_a_signed_file_keeps_its_mode_and_link_and_validates_until_edited(tmp_path, public_pem):
    file = tmp_path / "real.yaml"
    documents = [signing_key(publicKey=public_pem), permission(subject=PINNED)]
    file.write_text(yaml.safe_dump_all(documents))
    file.chmod(0o640)
    (tmp_path / "p.yaml").symlink_to("real.yaml")

    sign = ("permission", "sign", "p.yaml", "--key", "key", "--valid-for", "2h", "--json")
    (report,) = json.loads(gatepass(*sign, cwd=tmp_path).stdout)
    assert (report["changed"], report["destinations"]) == (True, ["api.example.com:443"])
    assert (tmp_path / "p.yaml").is_symlink()
    assert mode_of(file) == 0o640
    valid = gatepass("validate", "--strict", ".", cwd=tmp_path)
    assert (valid.returncode, valid.stdout) == (0, "2 resources, 0 errors, 0 warnings\n")

    file.write_text(file.read_text().replace("agent-alpha", "agent-beta"))
    edited = gatepass("validate", ".", cwd=tmp_path)
    assert edited.returncode == 1
    assert "signature" in edited.stdout


def test_an_invalid_file_is_left_alone(tmp_path, public_pem):
    text = yaml.safe_dump_all([permission(subject=PINNED), permission("other", colours=[])])
    (tmp_path / "p.yaml").write_text(text)
    refused = gatepass("permission", "sign", "p.yaml", "--key", "key", cwd=tmp_path)
    assert refused.returncode == 1
    assert "unknown field `colours`" in refused.stderr
    assert (tmp_path / "p.yaml").read_text() == text


def test_validate_reports_faults_within_and_between_files(tmp_path):
    (tmp_path / "keys.yaml").write_text(yaml.safe_dump_all([signing_key(), signing_key("b", a=1)]))
    (tmp_path / "p.yaml").write_text(yaml.safe_dump(permission(destinations=["a.test"])))
    stdin = yaml.safe_dump(permission("of-invalid-key", signingKeyRef="b"))
    run = gatepass(
        "validate", "-f", "keys.yaml", "p.yaml", "-", "--json", cwd=tmp_path, stdin=stdin
    )
    report = json.loads(run.stdout)
    assert (run.returncode, report["valid"], report["warnings"]) == (1, False, [])
    assert [(error["file"], error["line"], error["field"]) for error in report["errors"]] == [
        ("keys.yaml", 14, "spec.a"),
        ("p.yaml", 8, "spec.destinations[0]"),
    ]
    assert [each["metadata"]["name"] for each in report["resources"]] == [
        "platform",
        "x",
        "of-invalid-key",
    ]


@pytest.mark.parametrize(
    ("stdin", "expected"),
    [(yaml.safe_dump(permission()), "SigningKey platform is not among"), ("", "no resources")],
    ids=["missing key", "empty"],
)
def test_warnings_fail_only_when_strict(tmp_path, stdin, expected):
    for flags, status, label in (((), 0, "warning: "), (("--strict",), 1, "error: ")):
        run = gatepass("validate", "-f", "-", *flags, cwd=tmp_path, stdin=stdin)
        assert (run.returncode, run.stdout[: len(label)]) == (status, label)
        assert expected in run.stdout


def test_the_administrators_namespace_can_be_named(tmp_path):
    stdin = yaml.safe_dump_all([signing_key(), permission(namespace="system")])
    assert gatepass("validate", "-", cwd=tmp_path, stdin=stdin).returncode == 1
    named = gatepass("validate", "-", "--namespace", "system", cwd=tmp_path, stdin=stdin)
    assert named.returncode == 0
