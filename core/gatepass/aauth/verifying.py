"""Verifying a signed request, in two steps with the caller's discovery between them.

    pending = begin(message, options, now)
    key = await discover(pending.wanted) if pending.wanted else None
    verified = pending.finish(key)

`begin` makes every check that it can, so that a request which fails one causes no fetch.
"""

import hashlib
from dataclasses import dataclass
from functools import lru_cache

from gatepass.aauth.base import join_fields, signature_base
from gatepass.aauth.errors import Code, SignatureError, Step, WrongKeyError
from gatepass.aauth.fields import (
    Input,
    as_input,
    malformed,
    read_inputs,
    read_keys,
    read_signatures,
)
from gatepass.aauth.keys import PublicKey
from gatepass.aauth.messages import ALWAYS_COVERED, KeyRef, Message, Options, Verified
from gatepass.aauth.schemes import STRENGTHS, Credential, read_credential, scheme_of
from gatepass.aauth.tokens import legacy_error_name

CACHED_KEYS = 1024
# Once parsed, a stranger's token can take twenty times its length, so few long ones are kept.
LONG_KEY_BYTES = 2048
CACHED_LONG_KEYS = 64

_OF_A_BODY = ("content-digest", "content-type", "content-length")
_WRONG_SIGNATURE = "the signature does not match the request"


@dataclass(slots=True)
class Pending:
    """A request that is good so far."""

    wanted: KeyRef | None
    """The key that `finish` needs."""
    base: bytes
    _message: Message
    _fields: dict[bytes, bytes]
    _options: Options
    _label: str
    _input: Input
    _created: int
    _signature: bytes
    _credential: Credential

    def finish(self, key: PublicKey | None = None) -> Verified:
        """After a `WrongKeyError`, it may be called again with a fresher key."""
        credential = self._credential
        if self.wanted:
            assert key, "the wanted key must be given"
            try:
                self._check_with_discovered(key)
            except SignatureError as error:
                raise _explained(error, self.base, credential) from None
        return Verified(
            credential.claims,
            self._label,
            self._input.names,
            self._created,
            self.base,
            self._fields.get(b"content-digest"),
            hashlib.sha256(self.base).digest(),
        )

    def _check_with_discovered(self, key: PublicKey) -> None:
        credential, strict = self._credential, self._options.strict
        is_new = credential.discovered is not key and credential.discovered != key
        if credential.jwt is None:
            key.check_signs_requests(strict=strict)
            if not self._is_signed_by(key):
                raise WrongKeyError(Code.INVALID_SIGNATURE, Step.SIGNATURE, _WRONG_SIGNATURE)
            if is_new:
                credential.claims = credential.claims._replace(thumbprint=key.thumbprint)
        elif is_new and not credential.jwt.is_signed_by(key, strict=strict):
            detail = "the token is not signed by its issuer's key"
            raise WrongKeyError(Code.INVALID_JWT, Step.TOKEN, detail)
        credential.discovered = key

    def _is_signed_by(self, key: PublicKey) -> bool:
        algorithm, tolerant = key.algorithms[0], not self._options.strict
        if key.verifies(algorithm, self.base, self._signature, der=tolerant):
            return True
        # Some signers leave the mark out of `@query`. Were that allowed for a query that begins
        # with one, a signature of `?a` would pass for `??a`.
        query = self._message.target.partition(b"?")[2]
        if not tolerant or "@query" not in self._input.names or query.startswith(b"?"):
            return False
        components, parameters = self._input.components, self._input.serialized
        base = signature_base(self._message, self._fields, components, parameters, query_mark=b"")
        if not key.verifies(algorithm, base, self._signature, der=True):
            return False
        self.base = base
        return True


def begin(message: Message, options: Options, now: float) -> Pending:
    """Raises `SignatureError`, and nothing else, whatever the message holds."""
    fields = join_fields(message.headers)
    label, covered, signature = _choose_signature(fields, options.strict)
    base = signature_base(message, fields, covered.components, covered.serialized)
    credential = None
    try:
        _check_coverage(covered.names, message, fields, options)
        created = _check_time(covered, now, options.window)
        signature_key = fields[b"signature-key"]
        read = _long_credential if len(signature_key) > LONG_KEY_BYTES else _short_credential
        credential = read(signature_key, label, options)
        if credential.validity:
            credential.validity.check(now, options.window)
        pending = Pending(
            credential.wanted,
            base,
            message,
            fields,
            options,
            label,
            covered,
            created,
            signature,
            credential,
        )
        if credential.key and not pending._is_signed_by(credential.key):
            raise SignatureError(Code.INVALID_SIGNATURE, Step.SIGNATURE, _WRONG_SIGNATURE)
    except SignatureError as error:
        raise _explained(error, base, credential) from None
    return pending


def _choose_signature(fields: dict[bytes, bytes], strict: bool) -> tuple[str, Input, bytes]:
    try:
        inputs = read_inputs(fields[b"signature-input"])
        signatures = read_signatures(fields[b"signature"], strict=strict)
        labels = _labels(fields[b"signature-key"], strict)
    except KeyError as missing:
        raise malformed(f"the request has no {missing.args[0].decode().title()} header") from None
    for label in labels:
        if label in inputs and label in signatures:
            signature, _ = signatures[label]
            if not isinstance(signature, bytes):
                raise malformed("Signature must hold a byte sequence")
            return label, as_input(inputs[label]), signature
    raise malformed("Signature, Signature-Input and Signature-Key share no label")


@lru_cache(maxsize=CACHED_KEYS)
def _labels(signature_key: bytes, strict: bool) -> tuple[str, ...]:
    """Those of a supported scheme first. The order is this header's, which is signed."""
    members = read_keys(signature_key, strict=strict)
    return tuple(sorted(members, key=lambda label: scheme_of(members[label]) not in STRENGTHS))


def _credential(signature_key: bytes, label: str, options: Options) -> Credential:
    return read_credential(read_keys(signature_key, strict=options.strict)[label], options)


_short_credential = lru_cache(maxsize=CACHED_KEYS)(_credential)
_long_credential = lru_cache(maxsize=CACHED_LONG_KEYS)(_credential)


def _check_coverage(
    covered: tuple[str, ...], message: Message, fields: dict[bytes, bytes], options: Options
) -> None:
    required = list(ALWAYS_COVERED)
    if b"content-digest" in fields:
        required.append("content-digest")
    if b"authorization" in fields:
        required.append("authorization")
    for name in options.required:
        is_moot = (name in _OF_A_BODY and message.length == 0) or (
            name == "@query" and not message.target.partition(b"?")[2]
        )
        if not is_moot and name not in required:
            required.append(name)
    if missing := [name for name in required if name not in covered]:
        detail = f"the signature must also cover {', '.join(missing)}"
        error = SignatureError(Code.INVALID_INPUT, Step.COVERAGE, detail)
        error.required = tuple(required)
        raise error


def _check_time(covered: Input, now: float, window: int) -> int:
    created, expires, second = covered.created, covered.expires, int(now)
    if type(created) is not int:
        raise _untimely("Signature-Input must have an integer `created`")
    if second - created > window:
        raise _untimely(f"the signature is {second - created} s old, and {window} s is the limit")
    if created - second > window:
        detail = f"the signature is created {created - second} s from now"
        raise SignatureError(Code.CLOCK_SKEW, Step.TIME, detail)
    if expires is not None:
        if type(expires) is not int:
            raise _untimely("`expires` must be an integer")
        if expires < second:
            raise _untimely(f"the signature expired {second - expires} s ago")
    return created


def _untimely(detail: str) -> SignatureError:
    return SignatureError(Code.INVALID_SIGNATURE, Step.TIME, detail)


def _explained(error: SignatureError, base: bytes, credential: Credential | None) -> SignatureError:
    error.base = base
    if credential and credential.jwt and error.step is not Step.SIGNATURE:
        error.legacy_name = legacy_error_name(credential.jwt)
    return error
