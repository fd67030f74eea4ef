"""The report of `gatepass aauth verify`."""

import asyncio
import json
from pathlib import Path
from typing import Any

from gatepass.aauth.digests import check_digest
from gatepass.aauth.errors import SignatureError
from gatepass.aauth.issuers import read_jwks, unknown_key
from gatepass.aauth.keys import PublicKey
from gatepass.aauth.messages import KeyRef, Message, Options, Verified
from gatepass.aauth.verifying import begin
from gatepass.errors import InvalidValueError
from gatepass_cli.http_requests import read_text


def verify(
    message: Message, body: bytes | None, options: Options, now: float, jwks_file: Path | None
) -> dict[str, Any]:
    keys = _read_keys(jwks_file) if jwks_file else None
    base = None
    try:
        pending = begin(message, options, now)
        base = pending.base
        verified = pending.finish(pending.wanted and _find_key(pending.wanted, options, keys))
        if verified.content_digest is not None and body is not None:
            check_digest(verified.content_digest, body)
    except SignatureError as error:
        base = error.base or base
        return {
            "verified": False,
            "signature_base": base and base.decode(),
            "step": error.step,
            "error": error.code,
            "detail": error.detail,
        }
    return {
        "verified": True,
        "signature_base": verified.base.decode(),
        "label": verified.label,
        "created": verified.created,
        "covered": verified.covered,
        "claims": {name: value for name, value in verified.claims._asdict().items() if value},
        "warnings": _warnings(verified, message, body),
    }


def as_text(report: dict[str, Any]) -> str:
    lines = []
    if base := report["signature_base"]:
        lines += ["Signature base:", *(f"  {_printable(line)}" for line in base.split("\n")), ""]
    if not report["verified"]:
        lines.append("Failed at step `{step}` with {error}: {detail}".format_map(report))
        return "\n".join(lines)
    lines.append("Verified.")
    for name, value in report["claims"].items():
        lines.append(f"  {name:<15} {_printable(value)}")
    return "\n".join(lines + [f"Warning: {each}" for each in report["warnings"]])


def _printable(value: object) -> str:
    return value if isinstance(value, str) and value.isprintable() else json.dumps(value)


def _warnings(verified: Verified, message: Message, body: bytes | None) -> list[str]:
    warnings = []
    covers_query = {"@query", "@target-uri", "@request-target"}.intersection(verified.covered)
    if message.target.partition(b"?")[2] and not covers_query:
        warnings.append("the signature does not cover the query")
    if verified.content_digest is None and message.length != 0:
        warnings.append("the signature does not cover the body")
    if verified.content_digest is not None and body is None:
        warnings.append("no body was given, so Content-Digest was not checked")
    return warnings


def _read_keys(path: Path) -> dict[str, PublicKey]:
    try:
        return read_jwks(read_text(path))
    except SignatureError as error:
        raise InvalidValueError(f"{path}: {error}") from None


def _find_key(wanted: KeyRef, options: Options, keys: dict[str, PublicKey] | None) -> PublicKey:
    if keys is None:
        from gatepass_dataplane.aauth.discovery import discover_once
        from gatepass_dataplane.gateway.resolver import SystemResolver

        return asyncio.run(discover_once(wanted, options, SystemResolver()))
    if wanted.kid not in keys:
        raise unknown_key(wanted.issuer, wanted.kid)
    return keys[wanted.kid]
