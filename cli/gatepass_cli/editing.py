"""Changing a few fields of a YAML or JSON file, and not one other byte of it.

The file lives in Git, where a round trip through a YAML library would bury the change in new
quoting and indentation. So the text is spliced, then read again to prove that it means what was
intended. Values are text, or lists of flat mappings that their first field tells apart.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

from gatepass.errors import GatepassError
from gatepass.resources.documents import Node, parse_documents
from gatepass.resources.text import Text, UnreadableError

Changes = Mapping[Node, Mapping[str, Any]]
"""The fields to set in each mapping."""

_LINE_END = re.compile(r"\r?\n|\r|\Z")
# Enough for times, base64 and most destinations. The `:` or `=`, or the length, rules out the
# words and numbers that YAML gives a meaning to.
_PLAIN = re.compile(r"(?=.*[:=]|.{64})[A-Za-z0-9][-A-Za-z0-9._+/:]*[A-Za-z0-9+/]=*")


class LayoutError(GatepassError):
    def __init__(self) -> None:
        super().__init__(
            "it cannot be edited without changing something else; "
            "write out the anchors and aliases that share these fields"
        )


def set_fields(data: bytes, changes: Changes) -> bytes:
    text = Text(data)
    editor = _Editor(text)
    for mapping, fields in changes.items():
        editor.set(mapping, fields)
    edited = editor.result().encode(text.encoding)
    by_start = {mapping.start: fields for mapping, fields in changes.items()}
    if [root.value for root in _roots(edited)] != [_with(root, by_start) for root in _roots(data)]:
        raise LayoutError
    return edited


def _roots(data: bytes) -> list[Node]:
    try:
        # A file that ends inside a `|` block gains a line end when fields are added after it.
        documents = list(parse_documents(Text(data).clean.removesuffix("\n") + "\n"))
    except UnreadableError:
        raise LayoutError from None
    if any(document.flaws for document in documents):
        raise LayoutError
    return [document.root for document in documents if document.root]


def _with(node: Node, changes: Mapping[int, Mapping[str, Any]]) -> Any:
    """The value of `node` with the changes made where they were asked for, and nowhere else."""
    if node.children is None:
        return node.value
    values = {
        name: _with(child, changes) if node.owns(child) else child.value
        for name, child in node.children.items()
    }
    if isinstance(node.value, list):
        return list(values.values())
    return {**values, **changes.get(node.start, {})}


class _Editor:
    def __init__(self, text: Text) -> None:
        self._text = text
        self._clean = text.clean
        self._splices: list[tuple[int, int, str]] = []

    def result(self) -> str:
        written = self._text.written
        first_line_end = _LINE_END.search(written)
        newline = (first_line_end and first_line_end[0]) or "\n"
        pieces, position = [], 0
        for start, end, new in sorted(self._splices, key=lambda splice: splice[:2]):
            pieces += [written[position : self._text.written_offset(start)]]
            pieces += [new.replace("\n", newline)]
            position = self._text.written_offset(end)
        return "".join([*pieces, written[position:]])

    def set(self, mapping: Node, fields: Mapping[str, Any]) -> None:
        added = {}
        for name, value in fields.items():
            child = (mapping.children or {}).get(name)
            if child is not None and child.value == value:
                continue
            if child is not None and mapping.owns(child):
                self._replace(mapping, child, value)
            else:
                added[name] = value
        if added and mapping.style == "block":
            self._add_to_block(mapping, added)
        elif added and mapping.style == "flow":
            self._add_to_flow(mapping, added)

    def _replace(self, parent: Node, node: Node, value: Any) -> None:
        items = list((node.children or {}).values())
        is_own_list = isinstance(node.value, list) and node.style != "alias"
        if is_own_list and node.style == "block" and all(map(_is_own_mapping, items)):
            self._update_block_list(node, items, value)
        elif is_own_list and _correspond(items, value):
            for item, fields in zip(items, value, strict=True):
                self._update_item(item, fields)
        elif isinstance(value, list) and parent.style == "block":
            end = self._end(node)
            self._splice(self._skip_back(node.start), end, "")
            self._insert(self._line_end(end), _block_items(value, self._list_indent(parent)))
        else:
            self._splice(node.start, self._end(node), self._inline(parent, node, value))

    def _inline(self, parent: Node, node: Node, value: Any) -> str:
        """`value` in the style of the one that it replaces."""
        if node.start == node.end:
            return " " + (_scalar(value) if parent.style == "block" else json.dumps(value))
        if isinstance(value, list):
            return self._flow_value(parent, value)
        quote = self._clean[node.start]
        return f"{quote}{value}{quote}" if quote in "'\"" else _scalar(value)

    def _update_item(self, item: Node, fields: Mapping[str, str]) -> None:
        if item.value.keys() == fields.keys():
            self.set(item, fields)
        else:
            self._splice(item.start, self._end(item), json.dumps(fields))

    def _update_block_list(self, node: Node, items: list[Node], value: list[Any]) -> None:
        key = next(iter(value[0]))
        wanted = {fields[key]: fields for fields in value}
        for item in items:
            if fields := wanted.pop(str(item.value.get(key)), None):
                self._update_item(item, fields)
            else:
                line_before = self._skip_back(self._dash(item))
                self._splice(self._line_end(line_before), self._line_end(self._end(item)), "")
        indent = self._indent(self._dash(items[0]))
        self._insert(self._line_end(self._end(node)), _block_items([*wanted.values()], indent))

    def _add_to_block(self, mapping: Node, fields: Mapping[str, Any]) -> None:
        indent = self._indent(mapping.start)
        lines = (
            f"\n{indent}{name}:{_block_items(value, self._list_indent(mapping))}"
            if isinstance(value, list)
            else f"\n{indent}{name}: {_scalar(value)}"
            for name, value in fields.items()
        )
        # Comments that trail the last field, such as a list's disabled entries, stay with it.
        trailing = re.compile(rf"(?:\r?\n{indent} *#[^\r\n]*)*")
        comments = trailing.match(self._clean, self._line_end(self._end(mapping)))
        assert comments is not None
        self._insert(comments.end(), "".join(lines))

    def _add_to_flow(self, mapping: Node, fields: Mapping[str, Any]) -> None:
        own = [child for child in (mapping.children or {}).values() if mapping.owns(child)]
        indent = self._flow_indent(mapping)
        gap = " " if indent is None else f"\n{indent}"
        entries = (f',{gap}"{name}": {self._flow_value(mapping, v)}' for name, v in fields.items())
        end = max((child.end for child in own), default=self._skip_back(mapping.end - 1))
        self._insert(end, "".join(entries))

    def _flow_value(self, mapping: Node, value: Any) -> str:
        indent = self._flow_indent(mapping)
        if indent is None:
            return json.dumps(value)
        step = indent.removeprefix(self._indent(mapping.start)) or "  "
        return json.dumps(value, indent=step).replace("\n", f"\n{indent}")

    def _flow_indent(self, mapping: Node) -> str | None:
        """The indentation of its fields, if they start on a line of their own."""
        line_end = self._line_end(mapping.start)
        if self._clean[mapping.start : line_end].strip() != "{":
            return None
        return self._indent(self._clean.index("\n", line_end) + 1)

    def _list_indent(self, mapping: Node) -> str:
        """Where a new list's dashes go: under those of the mapping's other lists."""
        for child in (mapping.children or {}).values():
            if isinstance(child.value, list) and child.style == "block" and mapping.owns(child):
                return self._indent(self._dash(child.nearest((0,))))
        return self._indent(mapping.start) + "  "

    def _dash(self, item: Node) -> int:
        return self._skip_back(item.start) - 1

    def _indent(self, position: int) -> str:
        """The white space that starts the line, as written: JSON may have tabs."""
        start = self._text.written_offset(self._clean.rfind("\n", 0, position) + 1)
        line = self._text.written[start : start + 256]
        return line[: len(line) - len(line.lstrip(" \t"))]

    def _end(self, node: Node) -> int:
        """Where its last character is: a `|` block runs on over the line ends after it."""
        return max(node.start, self._skip_back(node.end))

    def _skip_back(self, position: int) -> int:
        while position and self._clean[position - 1] in " \t\r\n":
            position -= 1
        return position

    def _line_end(self, position: int) -> int:
        found = _LINE_END.search(self._clean, position)
        assert found is not None
        return found.start()

    def _insert(self, position: int, new: str) -> None:
        self._splice(position, position, new)

    def _splice(self, start: int, end: int, new: str) -> None:
        self._splices.append((start, end, new))


def _is_own_mapping(node: Node) -> bool:
    return isinstance(node.value, dict) and node.style != "alias"


def _correspond(items: list[Node], value: list[Any]) -> bool:
    key = next(iter(value[0]))
    written = [item.value.get(key) if _is_own_mapping(item) else None for item in items]
    return written == [fields[key] for fields in value]


def _scalar(text: str) -> str:
    return text if _PLAIN.fullmatch(text) else json.dumps(text)


def _block_items(items: list[Mapping[str, str]], indent: str) -> str:
    return "".join(
        f"\n{indent}{'  ' if index else '- '}{name}: {_scalar(value)}"
        for item in items
        for index, (name, value) in enumerate(item.items())
    )
