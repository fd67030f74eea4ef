"""The authority's routes for pods. docs/architecture.md describes them."""

from aiohttp import web

from gatepass import keys
from gatepass.audit.repeats import Repeats
from gatepass.errors import InvalidValueError
from gatepass.pki.certificates import DEFAULT_IDENTITY_OID, Role, role_of
from gatepass_operator.authority.answering import (
    Authenticate,
    Bearer,
    client_certificate,
    credentials,
    pem_response,
    read_signing_request,
    route,
)
from gatepass_operator.authority.destinations import DestinationFeed
from gatepass_operator.authority.enrolling import Enroller


class AuthorityRoutes:
    def __init__(
        self,
        authenticate: Authenticate,
        operator: str,
        enroller: Enroller,
        feed: DestinationFeed,
        repeats: Repeats,
    ) -> None:
        self._authenticate = authenticate
        self._operator = operator
        self._enroller = enroller
        self._feed = feed
        self._repeats = repeats

    def routes(self) -> list[web.RouteDef]:
        return [
            route("POST", "/v1/enrol", self._enrol),
            route("POST", "/v1/certify", self._certify),
            route("GET", "/v1/destinations", self._destinations),
        ]

    async def _enrol(self, http: web.Request) -> web.Response:
        oid = http.query.get("identity_oid", DEFAULT_IDENTITY_OID)
        try:
            bearer = await self._bearer(http)
        except web.HTTPUnauthorized:
            self._note_refusal(http, "unauthenticated", None)
            raise
        try:
            request = await read_signing_request(http)
            return pem_response(await self._enroller.enrol(*bearer, request, oid))
        except (InvalidValueError, web.HTTPRequestEntityTooLarge):
            self._note_refusal(http, "bad_request", bearer)
            raise

    async def _certify(self, http: web.Request) -> web.Response:
        bearer, role = await self._bearer(http), http.query.get("role")
        if bearer.identity != self._operator or role not in (Role.GATEWAY, Role.OPERATOR):
            raise web.HTTPForbidden(
                text="only the operator may ask, and only for gateways and itself"
            )
        request, hosts = await read_signing_request(http), http.query.getall("host", [])
        return pem_response(await self._enroller.certify(Role(role), hosts, request, bearer.holder))

    async def _destinations(self, http: web.Request) -> web.Response:
        certificate = client_certificate(http)
        if certificate is None or role_of(certificate) is not Role.WORKLOAD:
            raise web.HTTPUnauthorized(text="show the certificate of an enrolment")
        key = keys.spki_of(certificate.public_key())
        return web.json_response(await self._feed.next_answer(key, http.query.get("after")))

    async def _bearer(self, http: web.Request) -> Bearer:
        scheme, token = credentials(http)
        bearer = await self._authenticate(token) if scheme == "Bearer" and token else None
        if bearer is None:
            raise web.HTTPUnauthorized(text="show a pod's token for the audience `gatepass`")
        return bearer

    def _note_refusal(self, http: web.Request, reason: str, bearer: Bearer | None) -> None:
        details = {"reason": reason, "peer": http.remote, **(bearer._asdict() if bearer else {})}
        self._repeats.note("enrolment.refused", (reason, bearer and bearer.identity), details)
