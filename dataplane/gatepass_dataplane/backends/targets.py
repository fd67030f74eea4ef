"""A Backend as one gateway serves it: its rules, what it adds, and its connections."""

import asyncio
from collections.abc import Callable, Sequence

from gatepass.aauth.signing import Signer
from gatepass.audit.details import encode_details
from gatepass.permissions.addresses import Address, admits
from gatepass.resources.backend import HeaderMode
from gatepass.times import utc_now
from gatepass_dataplane.backends.rules import Rules
from gatepass_dataplane.gateway.inspection import BackendTerms
from gatepass_dataplane.gateway.upstreams import MAX_DIALLED, Resolver, dial, resolve
from gatepass_dataplane.gateway.whereabouts import Whereabouts
from gatepass_dataplane.http.exchanges import Limits
from gatepass_dataplane.http.pool import Pool
from gatepass_dataplane.http.problems import Headers
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.http.tls import upstream_context


class Target:
    """It never changes: new terms make a new one."""

    def __init__(self, terms: BackendTerms, resolver: Resolver, whereabouts: Whereabouts) -> None:
        self.terms, self._resolver, self._whereabouts = terms, resolver, whereabouts
        spec, url = terms.spec, terms.spec.url
        self.rules = Rules(spec)
        self.prefix = url.path.encode()
        self.mints = spec.header_mode is not HeaderMode.PASSTHROUGH
        self.credential = _credential(terms)
        self.signer = _signer(terms)
        self.must_wait = bool(self.signer) or terms.settings.strict_audit
        self.details = details_of(terms)
        self.limits = Limits(
            first_byte=spec.first_byte_timeout.total_seconds(),
            idle=spec.idle_timeout.total_seconds(),
            websocket_idle=terms.settings.idle_timeout.total_seconds(),
            request_bytes=spec.max_body_bytes,
            response_bytes=spec.max_response_body_bytes,
        )
        tls = upstream_context(spec.upstream_ca) if url.scheme == "https" else None
        where = url.authority.encode(), tls, url.destination.host
        # Apart, so that callers from outside cannot take up the agents' connections.
        self.pool, self.outside_pool = Pool(self._dial, *where), Pool(self._dial, *where)

    def close(self) -> None:
        self.pool.close()
        self.outside_pool.close()

    async def _dial(self, protocol: Callable[[], asyncio.Protocol]) -> None:
        host, port = self.terms.spec.url.destination
        timeout = self.terms.settings.dial_timeout.total_seconds()
        found = await resolve(host, self._resolver, timeout)
        self._whereabouts.learn(host, found)
        addresses = self._admitted(found[:MAX_DIALLED])
        await self._check_rivals(addresses)
        await dial(addresses, port, protocol, timeout)

    def _admitted(self, found: Sequence[Address]) -> list[Address]:
        if not found:
            raise Reason.NAME_NOT_RESOLVED.problem("The Backend's url does not resolve.")
        reach = [each for each in self.terms.reach if each.interval.is_active(utc_now())]
        if admitted := [each for each in found if any(admits(one, each) for one in reach)]:
            return admitted
        raise Reason.ADDRESS_NOT_ALLOWED.problem(
            "The Backend's url resolves to an address that is not delegated to it."
        )

    async def _check_rivals(self, addresses: Sequence[Address]) -> None:
        rivals, whereabouts = self.terms.rivals, self._whereabouts
        await whereabouts.refresh(rivals)
        if whereabouts.reached(rivals, addresses) or any(
            each.unavoidability == "enforce" for each in whereabouts.unresolved(rivals)
        ):
            raise Reason.ADDRESS_CLAIMED.problem(
                "The Backend's url leads, or may lead, to what another resource claims."
            )


def details_of(terms: BackendTerms) -> str:
    """Members of a JSON object, for the audit record of each request."""
    return encode_details({"backend": terms.name, "upstream": str(terms.spec.url)})[1:-1]


def _credential(terms: BackendTerms) -> Headers:
    if (wanted := terms.spec.credentials) is None:
        return []
    value = wanted.value_for(terms.credentials["credential"])
    return [(wanted.header.lower().encode(), value.encode())]


def _signer(terms: BackendTerms) -> Signer | None:
    if (wanted := terms.spec.signing) is None:
        return None
    return Signer(
        terms.credentials["signing_key"].encode(),
        scheme=wanted.scheme,
        id=wanted.id,
        dwk=wanted.dwk,
        kid=wanted.kid,
        token=terms.credentials.get("signing_token"),
        legacy=wanted.legacy,
    )
