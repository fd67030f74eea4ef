"""The three signature headers, each a Structured Field Dictionary by label.

http-sf reads them. The usual shapes of two take a short cut, which tests hold equal to it.
"""

import binascii
import re
from functools import lru_cache
from typing import Any, NamedTuple, cast

import http_sf

from gatepass.aauth.errors import Code, SignatureError, Step, quoted

MAX_FIELD_BYTES = 16 << 10
MAX_LABELS = 8
MAX_COMPONENTS = 64
MAX_SEPARATORS = 512
"""Parsing costs by the item and the escape, and strangers choose how many there are."""

Member = tuple[Any, dict[str, Any]]
"""A value and its parameters."""

_KEY = rb"[a-z*][a-z0-9_.*-]*"
_USUAL_INPUT = re.compile(
    rb'(%b)=((\([a-z0-9@" -]{0,512}\));created=([1-9][0-9]{0,14})'
    rb'(?:;(alg|keyid|nonce|tag)="[ !#-\[\]-~]*"(?!.*;\5=))*)' % _KEY
)
_USUAL_SIGNATURE = re.compile(rb"(%b)=:([A-Za-z0-9+/]{86})(?:==)?:" % _KEY)
_BASE64URL = re.compile(rb"=:[A-Za-z0-9_=-]+:")
_TO_BASE64 = bytes.maketrans(b"-_", b"+/")
_OLD_PARAMETER = re.compile(rb' +(%b="(?:[^"\\]|\\.)*")' % _KEY)
_OLD_KEY = re.compile(rb'=\(scheme="?([a-z0-9_-]+)"?((?:%b)*) *\)' % _OLD_PARAMETER.pattern)


class Component(NamedTuple):
    name: str
    identifier: bytes
    """As it stands in the signature base."""
    query_name: str | None = None


class Input(NamedTuple):
    """A member of Signature-Input."""

    components: tuple[Component, ...]
    names: tuple[str, ...]
    serialized: bytes
    created: object
    expires: object = None


def read_dictionary(name: str, value: bytes) -> dict[str, Member]:
    if len(value) > MAX_FIELD_BYTES:
        raise malformed(f"{name} is longer than {MAX_FIELD_BYTES:,} bytes")
    if len(value) - len(value.translate(None, b" ,;%\\")) > MAX_SEPARATORS:
        raise malformed(f"{name} has more than {MAX_SEPARATORS} separators and escapes")
    try:
        return cast(dict[str, Member], http_sf.parse(value, tltype="dictionary"))
    except (ValueError, OverflowError, OSError):  # The last two are from dates.
        raise malformed(f"{name} is not a Structured Field Dictionary") from None


def read_keys(value: bytes, *, strict: bool) -> dict[str, Member]:
    """Signature-Key. The earliest drafts wrote `sig=(scheme=hwk kty="OKP")`."""
    try:
        return _read_labels("Signature-Key", value)
    except SignatureError:
        if strict or len(value) > MAX_FIELD_BYTES:
            raise
    current = _OLD_KEY.sub(lambda old: b"=" + old[1] + _OLD_PARAMETER.sub(rb";\1", old[2]), value)
    return _read_labels("Signature-Key", current)


def read_signatures(value: bytes, *, strict: bool) -> dict[str, Member]:
    """Signature. Some signers write base64url."""
    if len(value) <= MAX_FIELD_BYTES:
        if not strict:
            value = _BASE64URL.sub(lambda found: found[0].translate(_TO_BASE64), value)
        if usual := _USUAL_SIGNATURE.fullmatch(value):
            return {usual[1].decode(): (binascii.a2b_base64(usual[2] + b"=="), {})}
    return _read_labels("Signature", value)


def read_inputs(value: bytes) -> dict[str, Input | Member]:
    """Signature-Input. Only the chosen member has to make sense, so `as_input` comes later."""
    usual = _USUAL_INPUT.fullmatch(value) if len(value) <= MAX_SEPARATORS else None
    if usual and (covered := _usual_components(usual[3])):
        return {usual[1].decode(): Input(*covered, usual[2], int(usual[4]))}
    return dict(_read_labels("Signature-Input", value))


def as_input(member: Input | Member) -> Input:
    if isinstance(member, Input):
        return member
    items, parameters = member
    if not isinstance(items, list) or len(items) > MAX_COMPONENTS:
        raise malformed(f"Signature-Input must list its components, {MAX_COMPONENTS} at most")
    components = tuple(_component(*item) for item in items)
    if len(set(components)) != len(components):
        raise malformed("Signature-Input lists a component twice")
    try:
        serialized = http_sf.ser([member]).encode()
    except (ValueError, OverflowError):
        raise malformed("Signature-Input has a parameter that is out of range") from None
    names = tuple(each.name for each in components)
    return Input(
        components, names, serialized, parameters.get("created"), parameters.get("expires")
    )


def malformed(detail: str) -> SignatureError:
    return SignatureError(Code.INVALID_SIGNATURE, Step.HEADERS, detail)


def _read_labels(name: str, value: bytes) -> dict[str, Member]:
    members = read_dictionary(name, value)
    if len(members) > MAX_LABELS:
        raise malformed(f"{name} has more than {MAX_LABELS} labels")
    return members


@lru_cache(maxsize=256)
def _usual_components(text: bytes) -> tuple[tuple[Component, ...], tuple[str, ...]] | None:
    try:
        read = as_input(read_dictionary("Signature-Input", b"sig=" + text)["sig"])
    except SignatureError:
        return None
    return (read.components, read.names) if read.serialized == text else None


def _component(name: object, parameters: dict[str, Any]) -> Component:
    if type(name) is not str:
        raise malformed("Signature-Input has a component that is not a string")
    query_name = parameters.get("name")
    if name == "@query-param":
        if type(query_name) is not str or len(parameters) > 1:
            raise malformed("@query-param takes one parameter, `name`")
    elif parameters:
        raise malformed(f"the component {quoted(name)} has a parameter that is not supported")
    return Component(name, http_sf.ser((name, parameters)).encode(), query_name)
