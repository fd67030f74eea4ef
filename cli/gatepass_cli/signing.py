"""Signing the Permissions in a file offline: bytes and a key in, bytes out."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from gatepass import keys
from gatepass.destinations import Destination, parse_pattern
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.permissions.rows import PermissionRow
from gatepass.resources.base import Ref
from gatepass.resources.fields import parse_base64, write_base64, write_time
from gatepass.resources.manifests import Manifests, parse_files
from gatepass.resources.permission import Permission
from gatepass.resources.problems import InvalidResourcesError, quoted
from gatepass.resources.signing_key import SigningKey
from gatepass.times import FOREVER
from gatepass_cli.editing import LayoutError, set_fields

DEFAULT_VALIDITY = timedelta(days=30)


@dataclass(frozen=True)
class Signed:
    ref: Ref
    rows: list[PermissionRow]
    changed: bool


@dataclass(frozen=True)
class SignedFile:
    data: bytes
    signed: list[Signed]
    notes: list[str]


def sign_file(
    path: Path,
    data: bytes,
    key: keys.PrivateKey,
    *,
    now: datetime,
    names: Sequence[str] = (),
    signing_key: str | None = None,
    renew_for: timedelta | None = None,
) -> SignedFile:
    # Stale signatures make a Permission invalid, and signing again is how they are put right.
    manifests = parse_files({path: data}, prepare=_without_signatures)
    if manifests.problems:
        raise InvalidResourcesError(manifests.problems)
    chosen, notes = _choose(path, manifests, names, signing_key)
    _check_key(manifests, chosen[0].spec.signing_key_ref, key)
    changes, signed = {}, []
    for permission in chosen:
        spec = manifests.sources[permission.ref].node.nearest(("spec",))
        times = _times(manifests, permission, now.replace(microsecond=0), renew_for)
        rows, entries = _sign(_with_times(permission, times), spec.value.get("signatures"), key)
        fields = {name: write_time(time) for name, time in times.items()} | {"signatures": entries}
        changes[spec] = fields
        signed.append(Signed(permission.ref, rows, changed=spec.value | fields != spec.value))
        if rows[0].not_after <= now:
            notes.append(f"{permission.ref} has expired; --valid-for renews it")
    try:
        edited = set_fields(data, changes)
        _check_result(parse_files({path: edited}), signed)
    except LayoutError as error:
        raise GatepassError(f"{path} was not changed: {error}") from None
    return SignedFile(edited, signed, notes)


def _without_signatures(document: Any) -> Any:
    match document:
        case {"kind": Permission.kind, "spec": dict(spec)}:
            return {**document, "spec": {**spec, "signatures": None}}
    return document


def _choose(
    path: Path, manifests: Manifests, names: Sequence[str], signing_key: str | None
) -> tuple[list[Permission], list[str]]:
    """The Permissions to sign, all of one SigningKey, and a note for each that cannot be."""
    permissions = [each for each in manifests.resources.values() if isinstance(each, Permission)]
    if names:
        named = (_named(path, permissions, name, signing_key) for name in names)
        permissions = list({each.ref: each for each in named}.values())
    if signing_key is not None:
        permissions = [each for each in permissions if each.spec.signing_key_ref == signing_key]
    chosen = [each for each in permissions if each.pinned_subject]
    if not chosen:
        wanted = f" of SigningKey {quoted(signing_key)}" if signing_key else ""
        raise GatepassError(
            f"{path} has no Permission{wanted} with an identity and a publicKey, "
            "and no other can be signed offline"
        )
    if len(key_names := sorted({each.spec.signing_key_ref for each in chosen})) > 1:
        raise GatepassError(
            f"these Permissions name different SigningKeys ({', '.join(key_names)}); "
            "choose those of one with --signing-key or --name"
        )
    return chosen, [f"skipped {_unsignable(e)}" for e in permissions if not e.pinned_subject]


def _named(
    path: Path, permissions: list[Permission], name: str, signing_key: str | None
) -> Permission:
    namespace, _, bare_name = name.rpartition("/")
    found = [
        each
        for each in permissions
        if each.metadata.name == bare_name and namespace in ("", each.metadata.namespace)
    ]
    if not found:
        raise GatepassError(f"{path} has no Permission named {quoted(name)}")
    if len(found) > 1:
        choices = " or ".join(f"{each.metadata.namespace}/{bare_name}" for each in found)
        raise GatepassError(f"{path} has several Permissions named {bare_name}; say {choices}")
    (permission,) = found
    if not permission.pinned_subject:
        raise GatepassError(f"cannot sign {_unsignable(permission)}")
    if signing_key not in (None, actual := permission.spec.signing_key_ref):
        raise GatepassError(f"{permission.ref} names SigningKey {actual}, not {signing_key}")
    return permission


def _unsignable(permission: Permission) -> str:
    return f"{permission.ref}: a ServiceAccount's pods each have their own key, signed at enrolment"


def _check_key(manifests: Manifests, name: str, key: keys.PrivateKey) -> None:
    declared = manifests.resources.get(Ref(SigningKey.kind, "", name))
    if not isinstance(declared, SigningKey) or declared.spec.secret_ref is not None:
        return
    if declared.spec.public_key is None:
        message = "is required to sign offline; without it, Gatepass generates another key"
    elif declared.spec.public_key != keys.spki_of(key):
        message = "is not the public half of the key given with --key"
    else:
        return
    raise InvalidResourcesError([manifests.problem(declared.ref, ("spec", "publicKey"), message)])


def _times(
    manifests: Manifests, permission: Permission, now: datetime, renew_for: timedelta | None
) -> dict[str, datetime]:
    """The times to write. Those that stand are left out, so that they keep their spelling."""
    if renew_for is not None:
        return {"notBefore": now, "notAfter": now + renew_for}
    spec, times = permission.spec, {}
    if spec.not_before is None:
        times["notBefore"] = now
    if spec.not_after is None:
        start = max(now, spec.not_before or now)
        times["notAfter"] = min(start + DEFAULT_VALIDITY, FOREVER)
    elif spec.not_before is None and spec.not_after <= now:
        message = "has passed; change it, or renew it with --valid-for"
        raise InvalidResourcesError(
            [manifests.problem(permission.ref, ("spec", "notAfter"), message)]
        )
    return times


def _with_times(permission: Permission, times: Mapping[str, datetime]) -> Permission:
    update = {
        "not_before": times.get("notBefore", permission.spec.not_before),
        "not_after": times.get("notAfter", permission.spec.not_after),
    }
    return permission.model_copy(update={"spec": permission.spec.model_copy(update=update)})


def _sign(
    permission: Permission, written: object, key: keys.PrivateKey
) -> tuple[list[PermissionRow], list[dict[str, str]]]:
    """The signed rows, and `signatures` with each entry that is still good left as it was."""
    rows = dict(zip(permission.spec.destinations, permission.offline_rows(), strict=True))
    entries = {name: entry for name, entry in _entries(written).items() if name in rows}
    public_key = keys.spki_of(key)
    for destination, row in rows.items():
        entry = entries.setdefault(destination, {"destination": row.destination, "signature": ""})
        with suppress(InvalidValueError):
            rows[destination] = replace(row, signature=parse_base64(entry["signature"]))
        if not rows[destination].is_signed_by(public_key):
            rows[destination] = row.signed_by(key)
            entry["signature"] = write_base64(rows[destination].signature)
    return list(rows.values()), list(entries.values())


def _entries(written: object) -> dict[Destination, dict[str, str]]:
    """What can be made of `signatures` as written: the first entry for each destination."""
    entries: dict[Destination, dict[str, str]] = {}
    for item in written if isinstance(written, list) else []:
        if isinstance(item, dict) and isinstance(item.get("destination"), str):
            entry = {name: str(item.get(name)) for name in ("destination", "signature")}
            with suppress(InvalidValueError):
                entries.setdefault(parse_pattern(entry["destination"]), entry)
    return entries


def _check_result(edited: Manifests, signed: list[Signed]) -> None:
    """Read the new text as the operator will, and find the very rows that were signed."""
    for each in signed:
        permission = edited.resources.get(each.ref)
        if not isinstance(permission, Permission) or permission.offline_rows() != each.rows:
            raise LayoutError
