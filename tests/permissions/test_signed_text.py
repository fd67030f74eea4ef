from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone

import pytest

from gatepass import keys
from gatepass.errors import InvalidValueError
from gatepass.permissions.rows import PermissionRow, Subject, derive_permission_id, owner_of

ROW = PermissionRow(
    permission_id="p-7",
    key_id="ops",
    subject=Subject("crawler é", b"\x30\x59\xab"),
    destination="[2001:db8:0::1]:80",
    not_before=datetime(2027, 1, 2, 5, 4, 5, tzinfo=timezone(timedelta(hours=2))),
    not_after=datetime(2027, 2, 3, 0, 0, 0, 120, tzinfo=UTC),
)


def test_the_text_is_sl5s_byte_for_byte():
    assert ROW.signed_text() == (
        b"agent-gateway-permission-v1\n"
        b"permission_id=p-7\n"
        b"signing_key_id=ops\n"
        b"subject_identity=crawler \xc3\xa9\n"
        b"subject_public_key_spki_der=3059ab\n"
        b"destination=[2001:db8:0::1]:80\n"
        b"not_before=2027-01-02T03:04:05.000000Z\n"
        b"not_after=2027-02-03T00:00:00.000120Z\n"
    )


@pytest.mark.parametrize("breaker", ["\n", "\r", "\r\n", "\x0b", "\x85", "\u2028", "\0"])
@pytest.mark.parametrize("field", ["permission_id", "key_id", "destination", "subject"])
def test_a_line_break_is_never_signed(field, breaker):
    for text in (f"a{breaker}destination=evil.test:443", f"a{breaker}"):
        row = replace(ROW, **{field: Subject(text, b"k") if field == "subject" else text})
        with pytest.raises(InvalidValueError, match="must be one line"):
            row.signed_by(keys.generate_key())


def test_a_signature_over_an_ambiguous_text_does_not_verify():
    key = keys.generate_key()
    text = ROW.signed_text().replace(b"=p-7\n", b"=p-7\nsigning_key_id=other\n")
    row = replace(ROW, permission_id="p-7\nsigning_key_id=other", signature=keys.sign(key, text))
    assert not row.is_signed_by(keys.spki_of(key))
    assert ROW.signed_by(key).is_signed_by(keys.spki_of(key))


def test_permission_ids_never_change():
    # printf 'api.example.com:443\0key' | sha256sum
    derived = derive_permission_id("agents", "a.b", "api.example.com:443", b"key")
    assert derived == "gatepass/agents/a.b/25634ac8b9d9e12c29f50f30aa1478af"
    assert owner_of(derived) == ("agents", "a.b")
    assert owner_of("perm-org-alice-0011223344556677") is None
