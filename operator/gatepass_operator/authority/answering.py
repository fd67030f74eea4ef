"""What the authority's routes have in common: errors, metrics, and knowing who is calling."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NamedTuple, TypeVar

from aiohttp import web
from cryptography import x509
from prometheus_client import Counter
from pydantic import BaseModel, ValidationError

from gatepass.access.catalogue import Access
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.pki.documents import Authorities
from gatepass.pki.nodes import Node, node_of
from gatepass.pki.sessions import Person, person_of
from gatepass.times import utc_now

M = TypeVar("M", bound=BaseModel)

_MAX_REQUEST_BYTES = 16 * 1024
_BODY_SECONDS = 10.0
_REQUESTS = Counter(
    "gatepass_authority_requests", "Requests to the authority.", ["route", "status"]
)

log = get_logger()


class Bearer(NamedTuple):
    identity: str
    holder: str


Authenticate = Callable[[str], Awaitable[Bearer | None]]
"""Says whose a ServiceAccount token is."""
Handler = Callable[[web.Request], Awaitable[web.Response]]


class Peers:
    """Callers who show a certificate. TLS has proved that they hold its key."""

    def __init__(self, authorities: Authorities, is_revoked: Callable[[str], bool]) -> None:
        self._authorities, self.is_revoked = authorities, is_revoked

    def node(self, http: web.Request) -> Node:
        """It may be revoked."""
        if (certificate := client_certificate(http)) is None:
            raise web.HTTPUnauthorized(text="show a node's certificate")
        try:
            return node_of(certificate, self._authorities, utc_now())
        except InvalidValueError as error:
            raise web.HTTPUnauthorized(text=f"the caller is not a node: {error}") from None

    def gateway(self, http: web.Request) -> Node:
        node = self.node(http)
        if node.role is not Role.GATEWAY:
            raise web.HTTPUnauthorized(text="show a gateway's certificate")
        if self.is_revoked(node.fingerprint):
            raise web.HTTPForbidden(text="this gateway has been revoked")
        return node

    def person(self, http: web.Request) -> Person:
        """It refuses a session that `is_revoked` knows to be over, but does not ask Postgres."""
        if (certificate := client_certificate(http)) is None:
            raise web.HTTPUnauthorized(text="log in with `gatepass login`")
        try:
            person = person_of(certificate, self._authorities, utc_now())
        except InvalidValueError as error:
            raise web.HTTPUnauthorized(text=f"the caller is not logged in: {error}") from None
        if self.is_revoked(person.fingerprint):
            raise web.HTTPForbidden(text="this session has been ended; log in again")
        return person


def access_for(person: Person, bundle: Bundle) -> Access:
    """A session counts only while its Gateway names the issuer that vouched for it."""
    if bundle.access is None or bundle.access.login is None:
        raise web.HTTPForbidden(text=f"the Gateway {person.gateway} has no `login` any more")
    if bundle.access.login.issuer != person.issuer:
        text = f"the Gateway {person.gateway} has another issuer now; log in again"
        raise web.HTTPForbidden(text=text)
    return bundle.access


def client_certificate(http: web.Request) -> x509.Certificate | None:
    tls = http.get_extra_info("ssl_object")
    der = tls and tls.getpeercert(binary_form=True)
    return x509.load_der_x509_certificate(der) if der else None


def credentials(http: web.Request) -> tuple[str, str]:
    """The scheme of `Authorization`, and what follows it."""
    scheme, _, token = http.headers.get("Authorization", "").partition(" ")
    return scheme, token


async def read_json(http: web.Request, model: type[M], *, limit: int = _MAX_REQUEST_BYTES) -> M:
    """The error never quotes a value, which may be a token."""
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            return model.model_validate_json(await http.clone(client_max_size=limit).read())
    except TimeoutError:
        raise InvalidValueError("the body did not arrive in time") from None
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        where = ".".join(map(str, first["loc"]))[:80]
        raise InvalidValueError(f"{where or 'the body'}: {first['msg']}") from None


async def read_signing_request(http: web.Request) -> x509.CertificateSigningRequest:
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            body = await http.clone(client_max_size=_MAX_REQUEST_BYTES).read()
        return x509.load_pem_x509_csr(body)
    except (ValueError, x509.InvalidVersion, TimeoutError):
        raise InvalidValueError("the body must be a certificate request in PEM") from None


def pem_response(certificate: x509.Certificate) -> web.Response:
    return web.Response(body=certificate_pem(certificate), content_type="application/x-pem-file")


def route(method: str, path: str, handler: Handler) -> web.RouteDef:
    """Bad input is a 400 that says why. Any other `GatepassError` is a 503 that does not."""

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
        if response.status == 401 or (response.status == 403 and not client_certificate(http)):
            response.force_close()  # So each of a stranger's guesses costs it a handshake.
        _REQUESTS.labels(path, response.status).inc()
        return response

    return web.route(method, path, answer)
