"""Reading a statement's bytes just as the server will, or not at all."""

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.postgres.refusals import RefusedError

# Other multibyte encodings may hide a quote or a backslash inside a character.
_CODECS = {
    "UTF8": "utf-8",
    "UNICODE": "utf-8",
    "SQL_ASCII": "utf-8",
    "KOI8R": "koi8-r",
    "KOI8U": "koi8-u",
    **{f"LATIN{n}": f"latin{n}" for n in range(1, 11)},
    **{f"ISO_8859_{n}": f"iso8859-{n}" for n in range(5, 9)},
    **{f"WIN{n}": f"cp{n}" for n in (866, 874, *range(1250, 1259))},
}


def is_plain(text: bytes) -> bool:
    """Whether it reads the same under every encoding, and either rule for backslashes."""
    return text.isascii() and b"\\" not in text


def decode(
    text: bytes, client_encoding: str, server_encoding: str, *, conforming_strings: bool
) -> tuple[str, str]:
    """The text, and the codec that gives its bytes back."""
    if b"\\" in text and not conforming_strings:
        raise unreadable("it has a backslash, and standard_conforming_strings is off")
    if text.isascii():
        return text.decode(), "ascii"
    # SQL_ASCII means no conversion: the server takes the bytes as being in its own encoding.
    encoding = server_encoding if client_encoding == "SQL_ASCII" else client_encoding
    if (codec := _CODECS.get(encoding)) is None:
        raise unreadable(f"it is not ASCII, and the encoding {encoding} is not supported; use UTF8")
    try:
        return text.decode(codec), codec
    except UnicodeDecodeError as error:
        raise unreadable(f"byte {error.start + 1} is not valid {codec}") from None


def unreadable(why: str) -> RefusedError:
    return RefusedError(SqlReason.UNREADABLE_TEXT, f"Gatepass cannot read the statement: {why}")
