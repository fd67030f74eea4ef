"""What a writer of Postgres, who may also hold the old CA's key, can get the new CA to sign."""

from datetime import UTC, datetime, timedelta

from cryptography.hazmat.primitives import hashes

from gatepass import keys
from gatepass.pki.ca import CertificateAuthority, Credential, names_for, start_leaf
from gatepass.pki.certificates import Role
from gatepass.pki.documents import Signed
from gatepass.times import utc_now
from gatepass_operator.authority.invitations import Invitation, Revocation
from gatepass_operator.authority.node_store import add_revocation
from gatepass_operator.rotation.resigning import REVOCATIONS, resign

NOW = utc_now()
OLD, NEW = CertificateAuthority.generate(NOW), CertificateAuthority.generate(NOW)
REVOCATION = Revocation("ab" * 32, NOW + timedelta(days=1))


async def carried_over(sql, *documents):
    """As by `--finish --force`: those of the rows that count under the new CA afterwards."""
    for each in documents:
        await add_revocation(sql, REVOCATION.fingerprint, None, each)
    await resign(sql, REVOCATIONS, OLD.certificate, NEW)
    rows = await sql.fetch(f"SELECT body, signer, signature FROM {REVOCATIONS[0]}")
    return [Signed(*row) for row in rows if Signed(*row) not in documents]


async def test_another_kind_of_document_among_the_revocations_is_not_signed_anew(sql):
    intruder = OLD.issue(Role.AUTHORITY, NOW)
    token = Invitation("cd" * 32, Role.GATEWAY, "", (), (), "", NOW, NOW + timedelta(hours=1))
    documents = token.signed_by(intruder), REVOCATION.signed_by(intruder)
    carried = await carried_over(sql, *documents)
    assert [each.body for each in carried] == [documents[1].body]
    assert Revocation.verified(carried[0], [NEW.certificate]) == REVOCATION


async def test_a_signer_that_cannot_be_copied_does_not_keep_the_old_ca_in_office(sql):
    key, last = keys.generate_key(), datetime.max.replace(tzinfo=UTC)
    builder = start_leaf("late", key.public_key(), OLD, last, timedelta(0))
    builder._not_valid_before = builder._not_valid_after
    builder = builder.add_extension(names_for(Role.AUTHORITY, ()), critical=False)
    odd = REVOCATION.signed_by(Credential(builder.sign(OLD.key, hashes.SHA256()), key))
    genuine = REVOCATION.signed_by(OLD.issue(Role.AUTHORITY, NOW))
    assert len(await carried_over(sql, odd, genuine)) == 1
