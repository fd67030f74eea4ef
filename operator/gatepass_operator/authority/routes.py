"""The authority's HTTPS API. docs/architecture.md describes it."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from aiohttp import web
from cryptography import x509
from prometheus_client import Counter

from gatepass import keys
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.logs import get_logger
from gatepass.pki.certificates import DEFAULT_IDENTITY_OID, Role, certificate_pem, role_of
from gatepass_operator.authority.destinations import DestinationFeed
from gatepass_operator.authority.enrolling import Enroller

_MAX_REQUEST_BYTES = 16 * 1024
_REQUESTS = Counter(
    "gatepass_authority_requests", "Requests to the authority.", ["route", "status"]
)

log = get_logger()


class Bearer(NamedTuple):
    identity: str
    holder: str


Authenticate = Callable[[str], Awaitable[Bearer | None]]
_Handler = Callable[[web.Request], Awaitable[web.Response]]


class AuthorityRoutes:
    def __init__(
        self, authenticate: Authenticate, operator: str, enroller: Enroller, feed: DestinationFeed
    ) -> None:
        self._authenticate = authenticate
        self._operator = operator
        self._enroller = enroller
        self._feed = feed

    def routes(self) -> list[web.RouteDef]:
        return [
            _route("POST", "/v1/enrol", self._enrol),
            _route("POST", "/v1/certify", self._certify),
            _route("GET", "/v1/destinations", self._destinations),
        ]

    async def _enrol(self, http: web.Request) -> web.Response:
        bearer, oid = await self._bearer(http), http.query.get("identity_oid", DEFAULT_IDENTITY_OID)
        certificate = await self._enroller.enrol(*bearer, await _signing_request(http), oid)
        return web.Response(
            body=certificate_pem(certificate), content_type="application/x-pem-file"
        )

    async def _certify(self, http: web.Request) -> web.Response:
        bearer, role = await self._bearer(http), http.query.get("role")
        if bearer.identity != self._operator or role not in (Role.GATEWAY, Role.OPERATOR):
            raise web.HTTPForbidden(
                text="only the operator may ask, and only for gateways and itself"
            )
        request, hosts = await _signing_request(http), http.query.getall("host", [])
        certificate = await self._enroller.certify(Role(role), hosts, request, bearer.holder)
        return web.Response(
            body=certificate_pem(certificate), content_type="application/x-pem-file"
        )

    async def _destinations(self, http: web.Request) -> web.Response:
        tls = http.get_extra_info("ssl_object")
        der = tls and tls.getpeercert(binary_form=True)
        certificate = x509.load_der_x509_certificate(der) if der else None
        if certificate is None or role_of(certificate) is not Role.WORKLOAD:
            raise web.HTTPUnauthorized(text="show the certificate of an enrolment")
        key = keys.spki_of(certificate.public_key())
        return web.json_response(await self._feed.next_answer(key, http.query.get("after")))

    async def _bearer(self, http: web.Request) -> Bearer:
        scheme, _, token = http.headers.get("Authorization", "").partition(" ")
        bearer = await self._authenticate(token) if scheme == "Bearer" and token else None
        if bearer is None:
            raise web.HTTPUnauthorized(text="show a pod's token for the audience `gatepass`")
        return bearer


async def _signing_request(http: web.Request) -> x509.CertificateSigningRequest:
    try:
        return x509.load_pem_x509_csr(await http.clone(client_max_size=_MAX_REQUEST_BYTES).read())
    except (ValueError, x509.InvalidVersion):
        raise InvalidValueError("the body must be a certificate request in PEM") from None


def _route(method: str, path: str, handler: _Handler) -> web.RouteDef:
    async def answer(http: web.Request) -> web.Response:
        try:
            response = await handler(http)
        except web.HTTPException as refusal:
            response = web.Response(status=refusal.status, text=refusal.text)
        except InvalidValueError as error:
            response = web.Response(status=400, text=str(error))
        except GatepassError as error:
            log.warning("cannot answer", route=path, error=str(error))
            response = web.Response(
                status=503, text="the authority cannot reach what it depends on"
            )
        _REQUESTS.labels(path, response.status).inc()
        return response

    return web.route(method, path, answer)
