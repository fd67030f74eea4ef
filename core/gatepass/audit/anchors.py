"""Anchors: checkpoints kept outside the database, one JSON object a line."""

import base64
import json
from collections.abc import Iterable, Sequence

from cryptography import x509

from gatepass.audit.chain import Chain, Checkpoint, Position, Seal, Writer, writer_of
from gatepass.errors import InvalidValueError

ANCHOR_LIMIT = 64 << 20


def dump_anchor(seals: Iterable[Seal]) -> bytes:
    return "".join(json.dumps(_to_json(*seal)) + "\n" for seal in seals).encode()


def load_anchor(data: bytes, authorities: Sequence[x509.Certificate]) -> list[Seal]:
    """Read an anchor and check its signatures. Several anchors, joined, are one."""
    try:
        lines = data.decode(json.detect_encoding(data)).splitlines()
    except UnicodeDecodeError:
        raise InvalidValueError("the anchor is not text") from None
    seals = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        where = f"line {number} of the anchor"
        if (seal := _from_json(line.removeprefix("\ufeff"))) is None:
            raise InvalidValueError(f"{where} is not a checkpoint as `audit anchor` prints them")
        if not isinstance(writer := writer_of(seal.chain, authorities), Writer):
            raise InvalidValueError(f"{where} names the chain {seal.chain.id}, but {writer}")
        if not writer.has_signed(seal.checkpoint):
            raise InvalidValueError(f"{where} has a bad signature")
        seals.append(seal)
    if not seals:
        raise InvalidValueError("the anchor is empty")
    return seals


def _to_json(chain: Chain, checkpoint: Checkpoint) -> dict[str, object]:
    return checkpoint.position.to_details() | {
        "at": checkpoint.at,
        "closed": checkpoint.closed,
        "signature": base64.b64encode(checkpoint.signature).decode(),
        "format": chain.format,
        "opened_at": chain.opened_at,
        "certificate": base64.b64encode(chain.certificate).decode(),
    }


def _from_json(line: str) -> Seal | None:
    try:
        match fields := json.loads(line):
            case {
                "at": int(at),
                "closed": bool(closed),
                "signature": str(signature),
                "format": int(version),
                "opened_at": int(opened_at),
                "certificate": str(certificate),
            } if position := Position.from_details(fields):
                chain = Chain(position.chain, version, opened_at, base64.b64decode(certificate))
                return Seal(chain, Checkpoint(*position, at, closed, base64.b64decode(signature)))
    except (ValueError, RecursionError):
        pass
    return None
