"""Handing each gateway that joined its bundle and its secrets, as soon as they change."""

import asyncio
import json
import time
from collections.abc import Callable, Mapping
from functools import partial

from aiohttp import web

from gatepass.permissions.bundle import Bundle
from gatepass.permissions.secrets import GatewaySecrets
from gatepass.pki.nodes import Node
from gatepass.service import wait_for_event
from gatepass_operator.authority.answering import Peers, route
from gatepass_operator.file_source import Handout

_LONGEST_WAIT_SECONDS = 20.0


class BundleFeed:
    def __init__(self) -> None:
        self._handouts: Mapping[str, Handout] = {}
        self._default = ""
        self._changed = asyncio.Event()
        self._waiting: dict[object, tuple[Node, str]] = {}

    def use(self, handouts: Mapping[str, Handout], default: str) -> None:
        """By the name of the Gateway."""
        self._handouts, self._default = handouts, default
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    def is_revoked(self, fingerprint: str) -> bool:
        return any(fingerprint in each.bundle.revoked_nodes for each in self._handouts.values())

    def report(self) -> dict[bytes, str]:
        """For `gatepass status`: each Gateway, and the replicas that are waiting for a change."""
        gateways = [
            {
                "name": name,
                "revision": handout.bundle.revision,
                "pods": [
                    {"name": node.name, "ready": True, "revision": revision}
                    for node, revision in self._waiting.values()
                    if (node.gateway or self._default) == name
                ],
            }
            for name, handout in self._handouts.items()
        ]
        return {b"/gateways": json.dumps(gateways)}

    def routes(self, peers: Peers) -> list[web.RouteDef]:
        """Two, so that trouble with the secrets cannot hold up a revocation."""
        return [
            route("GET", "/v1/bundle", partial(self._bundle, peers)),
            route("GET", "/v1/secrets", partial(self._answer, peers, lambda each: each.secrets)),
        ]

    async def _bundle(self, peers: Peers, http: web.Request) -> web.Response:
        poll = object()
        self._waiting[poll] = peers.gateway(http), http.query.get("after", "")[:16]
        try:
            return await self._answer(peers, lambda each: each.bundle, http)
        finally:
            del self._waiting[poll]

    async def _answer(
        self, peers: Peers, part: Callable[[Handout], Bundle | GatewaySecrets], http: web.Request
    ) -> web.Response:
        """The file once its revision is not `after`, or else 204 after a while."""
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        while True:
            # After each wait too: it may have been revoked meanwhile.
            name = peers.gateway(http).gateway or self._default
            if name not in self._handouts:
                raise web.HTTPNotFound(text=f"the authority's files have no Gateway {name}")
            contents = part(self._handouts[name])
            if contents.revision != http.query.get("after"):
                return web.Response(body=contents.as_json, content_type="application/json")
            if not await wait_for_event(self._changed, deadline - time.monotonic()):
                return web.Response(status=204)
