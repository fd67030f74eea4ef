"""The signature base (RFC 9421, section 2.5)."""

from collections.abc import Iterable
from urllib.parse import parse_qsl, quote

from gatepass.aauth.errors import quoted
from gatepass.aauth.fields import Component, malformed
from gatepass.aauth.messages import Headers, Message

MAX_BASE_BYTES = 128 << 10
MAX_QUERY_PARAMETERS = 256

_DEFAULT_PORTS = {b"http": b":80", b"https": b":443"}


def join_fields(headers: Headers) -> dict[bytes, bytes]:
    fields: dict[bytes, bytes] = {}
    for name, value in headers:
        value = value.strip(b" \t")
        fields[name] = fields[name] + b", " + value if name in fields else value
    return fields


def signature_base(
    message: Message,
    fields: dict[bytes, bytes],
    components: Iterable[Component],
    parameters: bytes,
    *,
    query_mark: bytes = b"?",
) -> bytes:
    path, _, query = message.target.partition(b"?")
    authority = message.authority.lower().removesuffix(_DEFAULT_PORTS.get(message.scheme, b""))
    derived = {
        "@method": message.method,
        "@authority": authority,
        "@path": path or b"/",
        "@query": query_mark + query,
    }
    lines = []
    query_values = None
    for name, identifier, query_name in components:
        if query_name is not None:
            query_values = query_values or _query_values(query)
            if (value := query_values.get(query_name)) is None:
                raise malformed(f"the query must have {quoted(query_name)} exactly once")
        elif name[:1] == "@":
            value = derived[name] if name in derived else _rarely_derived(name, message, authority)
        elif (value := fields.get(name.encode())) is None:
            value = _framing(name, message)
        lines.append(identifier + b": " + value)
    lines.append(b'"@signature-params": ' + parameters)
    base = b"\n".join(lines)
    if len(base) > MAX_BASE_BYTES:
        raise malformed(f"the signature covers more than {MAX_BASE_BYTES:,} bytes")
    if not base.isascii() or base.count(b"\n") >= len(lines):
        raise malformed("a covered component is not one line of ASCII")
    return base


def _rarely_derived(name: str, message: Message, authority: bytes) -> bytes:
    match name:
        case "@scheme":
            return message.scheme
        case "@request-target":
            return message.target
        case "@target-uri":
            return message.scheme + b"://" + authority + message.target
    raise malformed(f"the component {quoted(name)} is not supported")


def _framing(name: str, message: Message) -> bytes:
    if name == "host":
        return message.authority
    if name == "content-length" and message.length is not None:
        return b"%d" % message.length
    raise malformed(f"the header {quoted(name)} is covered, and the request lacks it")


def _query_values(query: bytes) -> dict[str, bytes | None]:
    """Section 2.2.8. A name that comes twice has no value that could be signed."""
    try:
        # Strictly, since two byte strings that both decode to U+FFFD would share a signature.
        pairs = parse_qsl(
            query.decode(), True, errors="strict", max_num_fields=MAX_QUERY_PARAMETERS
        )
    except ValueError:
        raise malformed("the query is not UTF-8, or has too many parameters") from None
    values: dict[str, bytes | None] = {}
    for name, value in pairs:
        name = _form_encoded(name)
        values[name] = None if name in values else _form_encoded(value).encode()
    return values


def _form_encoded(text: str) -> str:
    return quote(text, safe="*").replace("~", "%7E")
