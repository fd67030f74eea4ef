"""Format 1 is a promise: these bytes never change, and docs/audit.md is enough to check them."""

import hashlib
import subprocess

from gatepass.audit.chain import Chain, Checkpoint, record_hash
from tests.support.programs import require

GENESIS = "db5e65957c07df73f7c6a398927244bd6f97876bcab9bd6622f0f4cc79c91576"
FIRST = "20a0deb9030c66f7cc71335468558c3c204744ed844f56aa6970cdb3664668c5"


def test_the_hashes_and_the_signed_text_are_fixed():
    chain = Chain("gateway-3fa9c2d1e07b", 1, 1893456000000000, b"certificate")
    assert chain.genesis.hex() == GENESIS
    first = record_hash(chain.genesis, 1, 1893456000000001, "chain.opened", "{}")
    assert first.hex() == FIRST
    assert Checkpoint(chain.id, 1, first, 1893456000000002, False).signed_text(chain).decode() == (
        "gatepass-audit-checkpoint-v1\nchain=gateway-3fa9c2d1e07b\n"
        f"genesis={GENESIS}\nseq=1\nhash={FIRST}\nat=1893456000000002\nclosed=false\n"
    )


async def test_sql_and_openssl_alone_verify_a_stored_chain(books, sql, tmp_path):
    await books.write(3)
    micros = "(extract(epoch FROM {}) * 1000000)::bigint".format
    name, opened_at, certificate = await sql.fetchrow(
        f"SELECT id, {micros('opened_at')}, certificate FROM gatepass_audit_chains"
    )
    header = (
        f"gatepass-audit-chain-v1\nid={name}\nopened_at={opened_at}\n"
        f"certificate={hashlib.sha256(certificate).hexdigest()}\n"
    )
    genesis = hashlib.sha256(header.encode()).digest()
    matches = await sql.fetch(
        f"""SELECT hash = sha256(lag(hash, 1, $1) OVER (ORDER BY seq) || int8send(seq)
                || int8send({micros("at")}) || int4send(octet_length(event))
                || convert_to(event || details, 'UTF8'))
            FROM gatepass_audit_records""",
        genesis,
    )
    assert [row[0] for row in matches] == [True] * 5

    seq, digest, at, signature = await sql.fetchrow(
        f"SELECT seq, hash, {micros('at')}, signature FROM gatepass_audit_checkpoints WHERE closed"
    )
    text = (
        f"gatepass-audit-checkpoint-v1\nchain={name}\ngenesis={genesis.hex()}\n"
        f"seq={seq}\nhash={digest.hex()}\nat={at}\nclosed=true\n"
    )

    def openssl(arguments, given):
        command = [require("openssl"), *arguments.split()]
        return subprocess.run(command, input=given, cwd=tmp_path, capture_output=True).stdout

    (tmp_path / "signature").write_bytes(signature)
    (tmp_path / "key").write_bytes(openssl("x509 -inform DER -pubkey -noout", certificate))
    checked = openssl("dgst -sha256 -verify key -signature signature", text.encode())
    assert checked == b"Verified OK\n"
