"""Telling everyone which CAs to trust."""

from aiohttp import web

from gatepass.pki.keyring import Keyring
from gatepass.registry.database import Pool
from gatepass_operator.authority.answering import route


class Announcer:
    def __init__(self, keyring: Keyring, pool: Pool) -> None:
        self._keyring, self._pool = keyring, pool

    def routes(self) -> list[web.RouteDef]:
        return [route("GET", "/v1/ca", self._answer)]

    async def _answer(self, http: web.Request) -> web.Response:
        return web.Response(body=self._keyring.trusted.pem, content_type="application/x-pem-file")
