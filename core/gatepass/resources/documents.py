"""YAML documents as plain values that remember where they were written.

PyYAML's own loaders will not do: they keep the last of two equal keys, recurse in C on deep
nesting, and read `1:30` as 90. So this module builds values from libyaml's events, resolving
scalars as `kubectl` does. A timestamp stays text, so quoting one cannot change its meaning.
No message quotes a value, an anchor or a tag: any of them may be a Secret's unquoted password.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from typing import Any, Literal, NamedTuple

import yaml

from gatepass.resources.base import FieldPath
from gatepass.resources.problems import quoted
from gatepass.resources.text import UnreadableError

MAX_DEPTH = 64
MAX_VALUES = 2_000_000
"""For a file, with its aliases expanded. Long text counts as several values."""
_CHARACTERS_PER_VALUE = 64

_WORDS: dict[str, bool | None] = {
    spelling: value
    for value, words in ((None, "~ null"), (True, "true yes on y"), (False, "false no off n"))
    for word in words.split()
    for spelling in (word, word.title(), word.upper())
} | {"": None}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,18})")
_NUMERAL = re.compile(
    r"[-+]?(0x[0-9a-fA-F_]+|0o[0-7_]+|0b[01_]+|\.(inf|Inf|INF|nan|NaN|NAN)"
    r"|(\.[0-9][0-9_]*|[0-9][0-9_]*(\.[0-9_]*)?)([eE][-+]?[0-9]+)?)"
)
_STANDARD = "tag:yaml.org,2002:"
_TEXT_TAGS = {"!", f"{_STANDARD}str", f"{_STANDARD}timestamp"}
_TAGS = {
    None,
    *_TEXT_TAGS,
    *(_STANDARD + t for t in ("bool", "float", "int", "map", "null", "seq")),
}
_ENDS = (yaml.MappingEndEvent, yaml.SequenceEndEvent)
_BOUNDARY = re.compile(r"^(?:%YAML|%TAG|---)(?=\s|$)", re.MULTILINE)
_HINTS = [
    (re.compile(r"^ *\t"), "indent with spaces, not tabs"),
    (re.compile(r"[\s\[,]\*[-.,\]\s]"), 'put a wildcard in quotes, as in "*.example.com:443"'),
    (re.compile(r"(?<!['\"])\[[0-9a-fA-F]*:[0-9a-fA-F:.]*\]"), 'write IPv6 as "[::1]:443", quoted'),
    (re.compile(r"\{\{"), "render the template first"),
    (re.compile(r"^\s*```"), "remove the Markdown fence"),
    (re.compile(r"^\s*/[/*]"), "JSON has no comments"),
    (re.compile("\xa0"), "replace the no-break space (U+00A0) with a plain one"),
]


@dataclass(frozen=True)
class Numeral:
    """A number that is not plain digits, such as `010` or `1e3`. Parsers disagree on its value."""

    text: str = dataclass_field(repr=False)


@dataclass(slots=True, repr=False, eq=False)
class Node:
    value: Any
    line: int
    """The line of its key, if it has one."""
    start: int
    end: int
    """Offsets in the clean text. A block ends with its last value, before any comment."""
    style: Literal["scalar", "block", "flow", "alias"]
    children: dict[str | int, "Node"] | None = None
    size: int = 1
    height: int = 0

    def owns(self, child: "Node") -> bool:
        """Whether `child` is written here, and not brought in by an alias or a merge."""
        return self.style != "alias" and self.start <= child.start <= self.end

    def nearest(self, field: FieldPath) -> "Node":
        """The node of `field`, or else of as much of the way there as exists."""
        node = self
        for step in field:
            if not node.children or step not in node.children:
                break
            node = node.children[step]
        return node


class Flaw(NamedTuple):
    line: int
    field: FieldPath
    message: str


class Document(NamedTuple):
    root: Node | None
    """None if it could not be parsed."""
    flaws: list[Flaw]


def parse_documents(text: str) -> Iterator[Document]:
    """Each document is parsed apart, so that a syntax error hides nothing in the others."""
    line, budget = 1, MAX_VALUES
    for start, end in _spans(text):
        piece = text[start:end]
        builder = _Builder(start, line, budget)
        try:
            yield from builder.documents(piece)
        except UnreadableError as error:
            yield Document(
                None, [Flaw(error.line, (), f"{error}{_hint(piece, error.line - line)}")]
            )
        line, budget = line + piece.count("\n"), builder.budget
        if budget < 0:
            return


def _spans(text: str) -> Iterator[tuple[int, int]]:
    start, in_directives = 0, False
    for boundary in _BOUNDARY.finditer(text):
        if not in_directives:
            yield start, boundary.start()
            start = boundary.start()
        in_directives = boundary[0] != "---"
    yield start, len(text)


def _hint(piece: str, index: int) -> str:
    """Advice from the faulty line, or the one before: a slip often shows only at the next token."""
    lines = reversed(piece.split("\n")[max(index - 1, 0) : index + 1])
    hints = (hint for line in lines for pattern, hint in _HINTS if pattern.search(f"{line[:999]} "))
    return next((f"; {hint}" for hint in hints), "")


def _resolve(text: str) -> object:
    if text in _WORDS:
        return _WORDS[text]
    if text[0] not in "+-.0123456789":
        return text
    if _INTEGER.fullmatch(text):
        return int(text)
    return Numeral(text) if _NUMERAL.fullmatch(text) else text


class _Builder:
    """Recursive descent over the parser's events, which `MAX_DEPTH` keeps shallow."""

    def __init__(self, offset: int, line: int, budget: int) -> None:
        self.budget = budget
        self._offset = offset
        self._line = line
        self._anchors: dict[str, Node] = {}
        self._flaws: list[Flaw] = []

    def documents(self, piece: str) -> Iterator[Document]:
        self._next: Any = yaml.CBaseLoader(piece).get_event
        try:
            while (event := self._next()) is not None:
                if isinstance(event, yaml.DocumentStartEvent):
                    self._anchors, self._flaws = {}, []
                    root = self._node(self._next(), ())
                    self._next()  # The document's end, where junk after it is found.
                    yield Document(root, self._flaws)
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from None

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> UnreadableError:
        # libyaml's `problem` and `context` are fixed phrases, with nothing of the file in them.
        line = self._line + (error.problem_mark.line if error.problem_mark else 0)
        message = f"invalid YAML: {error.problem}"
        if error.context_mark and (opened := self._line + error.context_mark.line) != line:
            message += f" {error.context} from line {opened}"
        return UnreadableError(line, message)

    def _node(self, event: Any, field: FieldPath) -> Node:
        mark = event.start_mark
        start, end = self._offset + mark.index, self._offset + event.end_mark.index
        node = Node(None, self._line + mark.line, start, end, "scalar")
        if isinstance(event, yaml.AliasEvent):
            self._alias(node, event.anchor)
        elif event.tag not in _TAGS:
            raise UnreadableError(node.line, "YAML tags are not supported; quote text with a `!`")
        elif isinstance(event, yaml.ScalarEvent):
            self._scalar(node, event)
        elif len(field) < MAX_DEPTH:
            self._collection(node, event, field)
        else:
            node.height = 1
        if len(field) + node.height > MAX_DEPTH:
            raise UnreadableError(node.line, f"nested more than {MAX_DEPTH} levels deep")
        if event.anchor and node.style != "alias":
            self._anchors[event.anchor] = node
        return node

    def _spend(self, node: Node) -> None:
        self.budget -= node.size
        if self.budget < 0:
            message = f"the file holds more than {MAX_VALUES:,} values once aliases are expanded"
            raise UnreadableError(node.line, message)

    def _alias(self, node: Node, anchor: Any) -> None:
        target = self._anchors.get(anchor)
        if target is None:
            message = "this alias names no anchor above it in its document; quote text with a `*`"
            raise UnreadableError(node.line, message)
        node.value, node.children, node.style = target.value, target.children, "alias"
        node.size, node.height = target.size, target.height
        self._spend(node)

    def _scalar(self, node: Node, event: Any) -> None:
        is_text = event.tag in _TEXT_TAGS or (event.style and event.tag is None)
        node.value = event.value if is_text else _resolve(event.value)
        node.size += len(event.value) // _CHARACTERS_PER_VALUE
        self._spend(node)

    def _collection(self, node: Node, event: Any, field: FieldPath) -> None:
        self._spend(node)
        budget = self.budget
        children: dict[str | int, Node] = {}
        is_mapping = isinstance(event, yaml.MappingStartEvent)
        node.style = "flow" if event.flow_style else "block"
        if is_mapping and node.style == "block":
            node.start = node.end  # At its first key, past any anchor.
        while type(event := self._next()) not in _ENDS:
            if is_mapping:
                child = self._entry(event, children, field)
            else:
                child = children[len(children)] = self._node(event, (*field, len(children)))
            node.end, node.height = child.end, max(node.height, child.height)
        if node.style == "flow":
            node.end = self._offset + event.end_mark.index
        node.height += 1
        node.size += budget - self.budget
        if is_mapping:
            node.children = self._merged(children, field)
            node.value = {name: child.value for name, child in node.children.items()}
        else:
            node.children, node.value = children, [child.value for child in children.values()]

    def _entry(self, event: Any, children: dict[str | int, Node], field: FieldPath) -> Node:
        key = self._node(event, (*field, ""))
        name = event.value if isinstance(event, yaml.ScalarEvent) else key.value
        if not isinstance(name, str):
            raise UnreadableError(key.line, "a key must be text")
        child = self._node(self._next(), (*field, name))
        child.line = key.line
        if first := children.get(name):
            message = f"duplicate key {quoted(name)}, first given on line {first.line}"
            if not field and name == "apiVersion":
                message += "; is a `---` missing between two documents?"
            self._flaws.append(Flaw(key.line, (*field, name), message))
        else:
            children[name] = child
        return child

    def _merged(self, children: dict[str | int, Node], field: FieldPath) -> dict[str | int, Node]:
        """Apply `<<`: a mapping's own keys win, then those of the earlier source."""
        merge = children.pop("<<", None)
        if merge is None:
            return children
        is_list = isinstance(merge.value, list)
        for source in (merge.children or {}).values() if is_list else [merge]:
            if not isinstance(source.value, dict):
                self._flaws.append(Flaw(merge.line, field, "`<<` merges only mappings"))
                continue
            for name, child in (source.children or {}).items():
                children.setdefault(name, child)
        return children
