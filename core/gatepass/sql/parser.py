"""PostgreSQL's own parser, libpg_query, made safe to call on any text.

Its trees are read as JSON, since its protobuf output crashes on far less nesting.
"""

import json
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any, NamedTuple

from gatepass.errors import GatepassError
from gatepass.sql import limits
from gatepass.sql.limits import TooComplexError

# Imported by name, since the type checker cannot read the package's stubs.
lib = import_module("postgast.native").lib

Node = dict[str, Any]
"""A node's fields. Those that are false, zero or empty are left out."""

_TOO_DEEP = "the statement is nested too deeply to analyse"
_FITS_ANY_STACK = 8192
_LEAST_STACK_MEGABYTES = 64
_STACK_PER_LINK = 256
_STACK_SIZE_LOCK = threading.Lock()

_JSON_TOKEN = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[][{}]|[^][{},:]+')


class ParseError(GatepassError):
    """Its message quotes nothing of the text."""


class Parsed(NamedTuple):
    tree: Node
    start: int
    end: int
    """In characters of the text."""
    encoded: bytes
    location: int
    """The bytes that were parsed, and where they begin as the locations in the tree count."""

    def offsets(self, locations: Iterable[int]) -> Iterator[int]:
        """Ascending locations in the tree, as characters of this statement."""
        at, before = 0, self.location
        for location in locations:
            at += len(self.encoded[before - self.location : location - self.location].decode())
            before = location
            yield at


def parse(text: str, thin: Callable[[str], str] | None = None) -> list[Parsed]:
    """Raises ParseError and TooComplexError. `thin` blanks what need not be in the trees."""
    encoded = _encoded(text)
    if limits.repeated_in(text) > limits.MAX_REPEATED:
        raise TooComplexError("the statement's assignments to rows are too large to analyse")
    if thin:
        text = thin(text)
        encoded = text.encode()
    if (links := limits.links_in(text)) > limits.MAX_LINKS:
        raise TooComplexError(f"the text has over {limits.MAX_LINKS:,} operators and keywords")
    tree = _with_stack(_tree_as_json, encoded, links)
    if tree.count(b'{"stmt":{') > limits.MAX_STATEMENTS:
        raise TooComplexError(f"the text has more than {limits.MAX_STATEMENTS:,} statements")

    parsed, bytes_before, end = [], 0, 0
    for raw in _decoded(tree.decode(errors="replace")).get("stmts", ()):
        first = raw.get("stmt_location", 0)
        last = first + raw["stmt_len"] if "stmt_len" in raw else len(encoded)
        start = end + len(encoded[bytes_before:first].decode())
        written = encoded[first:last].rstrip()
        bytes_before, end = first + len(written), start + len(written.decode())
        parsed.append(Parsed(raw["stmt"], start, end, written, first))
    return parsed


def normalized(statement: str) -> str:
    """With `$n` for its constants, but for a few. Only for what `parse` has accepted."""
    return _with_stack(_normalized, statement.encode()).decode(errors="replace")


def unwrapped(wrapper: Node) -> tuple[str, Node]:
    """The type and the fields of `{"Type": {...}}`."""
    return next(iter(wrapper.items()))


def strings_of(wrappers: list[Node]) -> list[str]:
    """The parts of a dotted name."""
    return [each["String"].get("sval", "") for each in wrappers if "String" in each]


def options_of(wrappers: list[Node]) -> dict[str, Node]:
    return {each["DefElem"]["defname"]: each["DefElem"].get("arg", {}) for each in wrappers}


def _encoded(text: str) -> bytes:
    try:
        encoded = text.encode()
    except UnicodeEncodeError as error:
        raise ParseError(f"invalid UTF-8 at character {error.start + 1}") from None
    if len(encoded) > limits.MAX_BYTES:
        raise TooComplexError(limits.TOO_LONG)
    if "\0" in text:
        raise ParseError(f"a zero byte at character {text.index(chr(0)) + 1}")
    return encoded


def _tree_as_json(encoded: bytes) -> bytes:
    result = lib.pg_query_parse(encoded)
    try:
        if not result.error:
            return bytes(result.parse_tree)
        error = result.error.contents
        cause = re.split(r' at or near | at end of |[":]', error.message.decode(errors="replace"))[
            0
        ]
        if cause in ("memory exhausted", "out of memory", "stack depth limit exceeded"):
            raise TooComplexError(_TOO_DEEP)
        place = f" at character {error.cursorpos}" if error.cursorpos else ""
        raise ParseError(cause.strip() + place)
    finally:
        lib.pg_query_free_parse_result(result)


def _normalized(encoded: bytes) -> bytes:
    result = lib.pg_query_normalize(encoded)
    try:
        return encoded if result.error else bytes(result.normalized_query)
    finally:
        lib.pg_query_free_normalize_result(result)


def _with_stack(call: Callable[[bytes], bytes], encoded: bytes, links: int = 0) -> bytes:
    """The library recurses once for each link of a chain, and never checks its stack."""
    if len(encoded) <= _FITS_ANY_STACK:
        return call(encoded)
    megabytes = _LEAST_STACK_MEGABYTES + (links * _STACK_PER_LINK >> 20)
    with ThreadPoolExecutor(1) as pool:
        with _STACK_SIZE_LOCK:
            usual = threading.stack_size(megabytes << 20)
            try:
                result = pool.submit(call, encoded)
            except RuntimeError:
                raise TooComplexError("there is too little memory to analyse the text") from None
            finally:
                threading.stack_size(usual)
        return result.result()


def _decoded(tree: str) -> Node:
    try:
        return dict(json.loads(tree))
    except RecursionError:
        return _decoded_without_recursion(tree)


def _decoded_without_recursion(tree: str) -> Node:
    """Slow, but a UNION of a thousand queries is fair SQL."""
    opened: list[list[Any]] = [[]]
    for match in _JSON_TOKEN.finditer(tree):
        mark = match[0]
        if mark in "[{":
            if len(opened) > limits.MAX_DEPTH:
                raise TooComplexError(_TOO_DEEP)
            opened.append([])
        elif mark in "]}":
            items = opened.pop()
            opened[-1].append(
                items if mark == "]" else dict(zip(items[::2], items[1::2], strict=True))
            )
        elif mark.startswith('"') and "\\" not in mark:
            opened[-1].append(mark[1:-1])
        else:
            opened[-1].append(json.loads(mark))
    return dict(opened[0][0])
