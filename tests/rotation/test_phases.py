"""The pure parts: phases, their order as holders see it, storage, and who is behind."""

from datetime import timedelta
from itertools import product
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass import keys
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.joining.tokens import JoinToken
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Keyring, dump_lineage, load_lineage, successor_of, trusted_in
from gatepass.pki.succession import Succession
from gatepass.pki.trust import Trust, bundle_pem, ca_fingerprint, supersedes
from gatepass.times import utc_now
from gatepass_dataplane.pod.trust import kept_cas
from gatepass_dataplane.switchboard.directory import POLL_SECONDS
from gatepass_dataplane.switchboard.publisher import BEAT_SECONDS
from gatepass_dataplane.switchboard.trust import RejectedError, Trusted
from gatepass_operator.rotation.receipts import Receipt
from gatepass_operator.rotation.steps import SETTLE_SECONDS
from gatepass_operator.rotation.waiting import Party, behind
from gatepass_operator.state import StateFolder

NOW = utc_now()
OLD = CertificateAuthority.generate(NOW)
NEW = successor_of(OLD, NOW - timedelta(minutes=1))  # by a clock that is behind
STEADY = Succession(OLD)
TRUSTING = STEADY.announce(NEW, NOW)
RENEWING = TRUSTING.switch(OLD.certificate, NOW)
RETIRED = RENEWING.retire(NOW)
HISTORY = [STEADY, TRUSTING, RENEWING, RETIRED, RETIRED.announce(successor_of(NEW, NOW), NOW)]


def test_a_keyring_follows_in_place_and_keeps_a_retired_ca_for_audit_alone():
    keyring, old, new = Keyring(STEADY), OLD.certificate, NEW.certificate
    trusted, auditing = keyring.trusted, keyring.auditing
    for lineage, wanted in ((TRUSTING, [old, new]), (RENEWING, [new, old]), (RETIRED, [new])):
        changed = trusted.next_change()
        keyring.use(lineage)
        assert changed.is_set()
        assert (list(trusted), set(auditing)) == (wanted, {old, new})
        assert trusted.is_current(keyring.credential(Role.AUTHORITY).certificate)
    keyring.use(load_lineage(b"", dump_lineage(RETIRED)))
    assert not trusted.next_change().is_set()


def test_no_phase_can_be_skipped_or_repeated():
    for step in (
        lambda: STEADY.switch(OLD.certificate, NOW),
        lambda: TRUSTING.retire(NOW),
        lambda: TRUSTING.announce(NEW, NOW),
        lambda: RENEWING.announce(NEW, NOW),
        lambda: RETIRED.retire(NOW),
    ):
        with pytest.raises(InvalidValueError, match="is in the phase"):
            step()


def test_a_holder_only_ever_moves_forward():
    for (i, one), (j, other) in product(enumerate(map(trusted_in, HISTORY)), repeat=2):
        assert supersedes(one, other) == (i > j)


def test_a_restarted_sidecar_takes_the_later_of_its_copy_and_its_spec(tmp_path):
    copy, (early, late) = tmp_path / "copy", (bundle_pem(trusted_in(each)) for each in HISTORY[2:4])
    assert kept_cas(copy, early) == early
    for kept, injected in ((late, early), (early, late), (b"damaged", late)):
        copy.write_bytes(kept)
        assert kept_cas(copy, injected) == late


def test_a_token_carries_both_cas_and_no_more():
    token = JoinToken.generate(OLD.certificate, NEW.certificate)
    assert JoinToken.parse(token.reveal()).ca_pem == bundle_pem(trusted_in(TRUSTING))
    with pytest.raises(InvalidValueError, match="not a join token"):
        JoinToken.parse(f"{token.reveal()}.{token.reveal().rpartition('.')[2]}")


def test_a_state_folder_takes_one_rotation_at_a_time_and_mends_its_copies(tmp_path):
    state = StateFolder(tmp_path)
    with state.running():
        first = state.lineage()
    announced = first.announce(successor_of(first.current, NOW), NOW)
    state.store_lineage(first, announced)
    with pytest.raises(GatepassError, match="someone else is rotating"):
        state.store_lineage(first, first.announce(NEW, NOW))

    # As after a crash between the keyring and its copies.
    switched = announced.switch(first.current.certificate, NOW)
    (tmp_path / "keyring.json").write_bytes(dump_lineage(switched))
    with state.running() as ca:
        assert ca.certificate == announced.next.certificate
    assert (tmp_path / "ca.key").read_bytes() == ca.to_pem()
    assert state.ca_certificate.read_bytes() == bundle_pem(trusted_in(switched))
    assert (tmp_path / "keyring.json").stat().st_mode & 0o077 == 0

    (tmp_path / "keyring.json").write_bytes(dump_lineage(switched).replace(b": 1,", b": 2,"))
    with pytest.raises(GatepassError, match="a later release's") as refusal:
        state.lineage()
    assert "BEGIN" not in str(refusal.value)


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({}, None),
        ({"trusts": "0" * 16}, "has not confirmed the present list of CAs"),
        ({"instance": "other"}, "has not confirmed the present list of CAs"),
        ({"role": "operator"}, "has not confirmed the present list of CAs"),
        ({"issuer": "old"}, "has not renewed its certificate"),
    ],
)
def test_only_a_partys_own_present_receipt_counts(changes, why):
    trust, new = Trust(trusted_in(RENEWING)), ca_fingerprint(NEW.certificate)
    receipt = Receipt("key", "pod-1", "gateway", "", trust.revision, new, NOW)._replace(**changes)
    found = behind([Party("it", Role.GATEWAY, instance="pod-1")], [receipt], trust)
    assert [each.why for each in found] == ([why] if why else [])


def test_a_replicas_open_streams_outlast_their_ca_only_if_its_key_was_certified_anew():
    def bundle(lineage, revoked=()):
        cas = trusted_in(lineage)
        return SimpleNamespace(
            authorities=bundle_pem(cas), authority_certificates=cas, revoked_nodes=revoked
        )

    def shown(ca, key):
        der = ca.certify(Role.GATEWAY, key.public_key(), NOW).public_bytes(Encoding.DER)
        return Trusted.of(der, Role.GATEWAY, bundle(RENEWING), NOW)

    key = keys.generate_key()
    before, after, another = shown(OLD, key), shown(NEW, key), shown(NEW, keys.generate_key())
    before.check_streams(bundle(RETIRED), [before, another, after])
    with pytest.raises(RejectedError, match="no longer trusted"):
        before.check_streams(bundle(RETIRED), [before, another])
    with pytest.raises(RejectedError, match="revoked"):
        before.check_streams(bundle(RETIRED, [after.node.fingerprint]), [after])


def test_a_ca_retires_only_once_replicas_have_read_heartbeats_under_the_next():
    assert SETTLE_SECONDS > BEAT_SECONDS + POLL_SECONDS
