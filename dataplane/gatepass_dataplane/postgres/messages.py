"""The messages of protocol 3, as bytes. Each is a type, a length that counts itself, and a body."""

import struct
from collections.abc import Mapping, Sequence

HEADER_BYTES = 5
read_header = struct.Struct("!BI").unpack_from
INT32 = struct.Struct("!I")


class Frontend:
    """Plain integers: an enum's members cost too much on the path of every message."""

    BIND, CLOSE, DESCRIBE, EXECUTE, FLUSH, FUNCTION_CALL, PARSE, QUERY, SYNC = b"BCDEHFPQS"
    COPY_DATA, COPY_DONE, COPY_FAIL, PASSWORD, TERMINATE = b"dcfpX"


class Backend:
    AUTHENTICATION, KEY_DATA, NEGOTIATE_VERSION, READY = b"RKvZ"
    ERROR, NOTICE, NOTIFICATION, PARAMETER_STATUS = b"ENAS"
    PARSE_COMPLETE, BIND_COMPLETE, CLOSE_COMPLETE = b"123"
    COMMAND_COMPLETE, EMPTY_QUERY, PORTAL_SUSPENDED, FUNCTION_RESULT = b"CIsV"
    DATA_ROW, NO_DATA, PARAMETER_DESCRIPTION, ROW_DESCRIPTION = b"DntT"
    COPY_DATA, COPY_DONE, COPY_IN, COPY_OUT = b"dcGH"


IDLE, IN_TRANSACTION, FAILED = b"ITE"
"""What ReadyForQuery says of the transaction."""

STATEMENT, PORTAL = b"SP"
"""What a Close or a Describe is about."""


def message(kind: int, *body: bytes) -> bytes:
    return b"".join((bytes([kind]), INT32.pack(4 + sum(map(len, body))), *body))


SYNC = message(Frontend.SYNC)
FLUSH = message(Frontend.FLUSH)


def query(text: bytes) -> bytes:
    return message(Frontend.QUERY, text, b"\0")


def parse(name: bytes, text: bytes, parameter_types: bytes = b"\0\0") -> bytes:
    return message(Frontend.PARSE, name, b"\0", text, b"\0", parameter_types)


def bind(portal: bytes, statement: bytes, values: Sequence[bytes]) -> bytes:
    """With everything as text."""
    sized = (INT32.pack(len(value)) + value for value in values)
    counts = struct.pack("!HH", 0, len(values))
    return message(Frontend.BIND, portal, b"\0", statement, b"\0", counts, *sized, b"\0\0")


def execute(portal: bytes) -> bytes:
    return message(Frontend.EXECUTE, portal, b"\0", INT32.pack(0))


def close(what: int, name: bytes) -> bytes:
    return message(Frontend.CLOSE, bytes([what]), name, b"\0")


def ready(status: int) -> bytes:
    return message(Backend.READY, bytes([status]))


def authentication(code: int, data: bytes = b"") -> bytes:
    return message(Backend.AUTHENTICATION, INT32.pack(code), data)


def report(severity: str, fields: Mapping[str, str]) -> bytes:
    """An error or a notice. It is ASCII, which reads the same in every client encoding."""
    written = (
        code.encode() + text.replace("\0", " ").encode("ascii", "backslashreplace") + b"\0"
        for code, text in {"S": severity, "V": severity, **fields}.items()
        if text
    )
    return message(Backend.NOTICE if severity == "NOTICE" else Backend.ERROR, *written, b"\0")


def read_setting(body: bytes) -> tuple[str, str]:
    name, _, value = body.decode(errors="replace").removesuffix("\0").partition("\0")
    return name, value


def report_fields(body: bytes) -> dict[str, str]:
    """By their codes: `C` is the SQLSTATE, `M` the message, `V` the severity."""
    fields = (field.decode(errors="replace") for field in body.split(b"\0") if field)
    return {field[0]: field[1:] for field in fields}
