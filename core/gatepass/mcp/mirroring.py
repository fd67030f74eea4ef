"""The headers in which a sessionless request repeats its body. A stdio client has none. No I/O."""

import json
from collections.abc import Iterator

from gatepass.mcp import wire
from gatepass.mcp.wire import Json

_MAX_TOOLS = 4096
_MAX_DEPTH = 16

_Mirrored = tuple[tuple[str, ...], str]


class Mirror:
    def __init__(self) -> None:
        self._tools: dict[str, list[_Mirrored]] = {}

    def learn(self, reply: Json) -> None:
        """A tool's schema says which of its arguments go in headers too."""
        tools = wire.member(reply, "result", "tools")
        for tool in tools if isinstance(tools, list) else ():
            if isinstance(name := wire.member(tool, "name"), str):
                if len(self._tools) >= _MAX_TOOLS:
                    del self._tools[next(iter(self._tools))]
                self._tools[name] = list(_mirrored(tool.get("inputSchema"), ()))

    def headers(self, message: Json, version: str) -> list[tuple[bytes, bytes]]:
        method = str(message.get("method"))
        texts = {wire.VERSION_HEADER: version, wire.METHOD_HEADER: method}
        name = wire.member(message, "params", wire.NAMED_BY.get(method, ""))
        if isinstance(name, str):
            texts[wire.NAME_HEADER] = name
            for path, header in self._tools.get(name, ()) if method == "tools/call" else ():
                value = wire.member(message, "params", "arguments", *path)
                if isinstance(value, str | int | float):
                    text = value if isinstance(value, str) else json.dumps(value)
                    texts[b"mcp-param-" + header.encode(errors="replace")] = text
        return [(header, wire.to_header(text)) for header, text in texts.items()]


def _mirrored(schema: object, path: tuple[str, ...]) -> Iterator[_Mirrored]:
    if path and isinstance(header := wire.member(schema, "x-mcp-header"), str):
        yield path, header
    properties = wire.member(schema, "properties")
    if isinstance(properties, dict) and len(path) < _MAX_DEPTH:
        for name, inner in properties.items():
            yield from _mirrored(inner, (*path, name))
