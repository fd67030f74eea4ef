"""Field types that the kinds share. Each reads its written form, and writes the normal one back."""

import base64
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from ipaddress import IPv4Network, IPv6Network, ip_interface, ip_network
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    Field,
    GetPydanticSchema,
    StrictStr,
)
from pydantic_core import core_schema

from gatepass import keys
from gatepass.destinations import Destination, parse_pattern
from gatepass.errors import InvalidValueError
from gatepass.pki.certificates import certificate_pem, load_certificates
from gatepass.times import BEGINNING, FOREVER, format_time

# With the longest identity and destination, it must fit in one entry of a Postgres index.
MAX_KEY_BYTES = 1200

_UNITS = {
    "d": timedelta(days=1),
    "h": timedelta(hours=1),
    "m": timedelta(minutes=1),
    "s": timedelta(seconds=1),
    "ms": timedelta(milliseconds=1),
}
_MILLISECOND = _UNITS["ms"]
_MILLISECONDS_IN = {unit: Decimal(length // _MILLISECOND) for unit, length in _UNITS.items()} | {
    **dict.fromkeys(("us", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s"), Decimal("1e-3")),
    "ns": Decimal("1e-6"),
}
_LONGEST = timedelta(days=36500)
_DURATION_PART = (
    r"([0-9]{1,12}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})"
    f"({'|'.join(sorted(_MILLISECONDS_IN, key=len, reverse=True))})"
)
_TIME = re.compile(
    r"(\d{4})-(\d\d?)-(\d\d?)"
    r"(?:(?:T| +)(\d\d?):(\d\d)(?::(\d\d)(?:\.(\d+))?)?"
    r" *(?:Z|UTC|([+-])(\d\d?)(?::?([0-5]\d))?)?)?",
    re.ASCII | re.IGNORECASE,
)
_LOCAL_SPACE = [ip_network(n) for n in ("127.0.0.0/8", "169.254.0.0/16", "::1/128", "fe80::/10")]
_MAPPED_SPACE = ip_network("::ffff:0:0/96")


def parse_duration(text: str) -> timedelta:
    """Read a positive duration in Go's style, with `d` for 24 hours."""
    if not re.fullmatch(f"[+]?(?:{_DURATION_PART})+", text.strip()):
        raise InvalidValueError(f"{text[:64]!r} is not a duration such as 500ms, 5m, 1h30m or 30d")
    parts = re.findall(_DURATION_PART, text)
    milliseconds = sum(Decimal(count) * _MILLISECONDS_IN[unit] for count, unit in parts)
    if not 1 <= milliseconds <= _LONGEST // _MILLISECOND:
        raise InvalidValueError(f"a duration must be from 1ms to {format_duration(_LONGEST)}")
    return int(milliseconds) * _MILLISECOND


def format_duration(duration: timedelta) -> str:
    text = ""
    for unit, length in _UNITS.items():
        count, duration = divmod(duration, length)
        if count:
            text += f"{count}{unit}"
    return text or "0s"


def parse_time(text: str) -> datetime:
    """Read RFC 3339 or any timestamp of YAML's. As in YAML, one with no zone is in UTC."""
    match = _TIME.fullmatch(text.strip())
    if not match:
        raise InvalidValueError(f"{text[:64]!r} is not a time such as 2030-01-31T09:00:00Z")
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    fraction, sign, zone_hours, zone_minutes = match.groups("")[6:]
    offset = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    try:
        zone = timezone(-offset if sign == "-" else offset)
        microsecond = int(fraction[:6].ljust(6, "0"))
        return _clamp(datetime(year, month, day, hour, minute, second, microsecond, zone))
    except ValueError:
        raise InvalidValueError(f"{text[:64]!r} is not on the calendar or the clock") from None


def write_time(instant: datetime) -> str:
    """RFC 3339 as a person would write it: no fraction unless there is one."""
    return format_time(instant).replace(".000000Z", "Z")


def parse_base64(text: str) -> bytes:
    try:
        return base64.b64decode("".join(text.split()), validate=True)
    except ValueError:
        raise InvalidValueError("is not valid base64") from None


def write_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _clamp(instant: datetime) -> datetime:
    if instant.tzinfo is None:
        raise InvalidValueError("the time needs a zone")
    return min(max(instant, BEGINNING), FOREVER).astimezone(UTC)


def _parse_network(text: str) -> IPv4Network | IPv6Network:
    try:
        interface = ip_interface(text.strip())
    except ValueError:
        raise InvalidValueError(f"{text!r} is not a network such as 10.20.0.0/16") from None
    network = interface.network
    if "%" in text:
        raise InvalidValueError("a network cannot name an interface")
    if interface.ip != network.network_address:
        raise InvalidValueError(f"{text.strip()} has host bits set; did you mean {network}?")
    if _lies_within(network, _MAPPED_SPACE):
        raise InvalidValueError("write an IPv4 network in IPv4 form")
    if any(_lies_within(network, space) for space in _LOCAL_SPACE):
        raise InvalidValueError(
            f"{network} is loopback or link-local; name such an address as a destination instead"
        )
    return network


def _lies_within(inner: IPv4Network | IPv6Network, outer: IPv4Network | IPv6Network) -> bool:
    return inner.network_address in outer and inner.prefixlen >= outer.prefixlen


def _parse_public_key(text: str) -> bytes:
    spki = keys.spki_from_pem(text)
    if text.count("-----BEGIN") > 1:
        raise InvalidValueError("holds several PEM blocks; give one public key")
    if len(spki) > MAX_KEY_BYTES:
        raise InvalidValueError(
            f"the key is over {MAX_KEY_BYTES:,} bytes; RSA fits up to 8,192 bits"
        )
    return spki


def _parse_authorities(text: str) -> str:
    """Only the certificates are kept: a key that was pasted with them travels no further."""
    return b"".join(map(certificate_pem, load_certificates(text.encode()))).decode()


def written_as(
    form: str,
    read: Callable[[str], Any],
    write: Callable[[Any], str],
    *,
    native: type | tuple[type, ...],
    max_length: int,
) -> GetPydanticSchema:
    """A value that is text in YAML. Its `form` names it in the schema.

    Python callers may pass the `native` value instead.
    """

    def to_text(value: object) -> object:
        return write(value) if isinstance(value, native) else value

    def schema(_source: Any, _handler: Any) -> core_schema.CoreSchema:
        text = core_schema.str_schema(strict=True, max_length=max_length)
        return core_schema.no_info_after_validator_function(
            read,
            core_schema.no_info_before_validator_function(to_text, text),
            serialization=core_schema.plain_serializer_function_ser_schema(write, when_used="json"),
        )

    json_schema = {"type": "string", "x-form": form, "maxLength": max_length}
    return GetPydanticSchema(schema, lambda _schema, _handler: dict(json_schema))


def matching(pattern: str, what: str) -> AfterValidator:
    """Text that matches `pattern` whole. The error says that it is not `what`."""
    compiled = re.compile(pattern)

    def check(text: str) -> str:
        if not compiled.fullmatch(text):
            raise InvalidValueError(f"{text!r} is not {what}")
        return text

    return AfterValidator(check)


def at_most(limit: str) -> AfterValidator:
    """An upper bound for a `Duration`."""
    longest = parse_duration(limit)

    def check(duration: timedelta) -> timedelta:
        if duration > longest:
            raise InvalidValueError(f"must be at most {limit}")
        return duration

    return AfterValidator(check)


LABEL = r"[a-z0-9]([-a-z0-9]*[a-z0-9])?"

Name = Annotated[
    StrictStr,
    Field(max_length=253),
    matching(
        rf"{LABEL}(\.{LABEL})*",
        "a Kubernetes name: use a-z, 0-9, `-` and `.`, with a letter or digit at each end",
    ),
]
NamespaceName = Annotated[
    StrictStr,
    Field(max_length=63),
    matching(LABEL, "a namespace: use a-z, 0-9 and `-`, with a letter or digit at each end"),
]
Pattern = Annotated[
    Destination, written_as("destination", parse_pattern, str, native=Destination, max_length=300)
]
Time = Annotated[
    datetime,
    written_as("time", parse_time, lambda t: write_time(_clamp(t)), native=datetime, max_length=64),
]
Duration = Annotated[
    timedelta,
    written_as("duration", parse_duration, format_duration, native=timedelta, max_length=64),
]
Network = Annotated[
    IPv4Network | IPv6Network,
    written_as("network", _parse_network, str, native=(IPv4Network, IPv6Network), max_length=64),
]
PublicKey = Annotated[
    bytes, written_as("PEM", _parse_public_key, keys.spki_to_pem, native=bytes, max_length=8192)
]
Authorities = Annotated[
    str, written_as("certificates", _parse_authorities, str, native=(), max_length=1 << 18)
]
