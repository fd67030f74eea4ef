"""Joining a service in the bundle with its secrets. The two arrive apart, and in any order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import ValidationError

from gatepass.destinations import Destination
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.claims import Claim, Service
from gatepass.permissions.reasons import Reason
from gatepass.permissions.secrets import NO_SECRETS, ClaimSecrets, GatewaySecrets
from gatepass.resources.aauth_policy import AAuthPolicySpec
from gatepass.resources.backend import Backend, BackendSpec
from gatepass.resources.base import Model
from gatepass.resources.db_service import DBService, DBServiceSpec, TlsMode
from gatepass_dataplane.gateway.inspection import BackendTerms, DatabaseTerms, PolicyTerms, Terms

S = TypeVar("S", bound=Model)
T = TypeVar("T")

log = get_logger()


@dataclass
class _Served:
    service: Service
    spec: Any
    """None if this release cannot read it."""
    terms: Any = None


class TermsBook:
    def __init__(self) -> None:
        self.secrets = NO_SECRETS
        self._claims: dict[tuple[str, Destination | None], Claim] = {}
        self._services: dict[str, Service] = {}
        self._served: dict[str, _Served] = {}

    def use_bundle(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self._claims = {(claim.key, claim.destination): claim for claim in bundle.claims}
        self._services = {
            **{claim.key: claim.service for claim in bundle.claims if claim.service},
            **bundle.backends,
            **bundle.aauth_policies,
        }
        self._served = {
            key: served
            for key, served in self._served.items()
            if self._services.get(key) == served.service
        }

    def use_secrets(self, secrets: GatewaySecrets) -> None:
        self.secrets = secrets

    def terms_for(self, decided: Claim) -> Terms | Reason:
        """The latest terms of a claim, which may have been decided on under an earlier bundle."""
        claim = self._claims.get((decided.key, decided.destination))
        if claim is None or not claim.continues(decided):
            return Reason.CLAIM_CHANGED
        if claim.kind == DBService.kind:
            return self._join(claim.key, DBServiceSpec, self._database)
        return self.backend(claim.key) if claim.kind == Backend.kind else Reason.CLAIM_NOT_IN_FORCE

    def backend(self, key: str | None) -> BackendTerms | Reason:
        if key is None or key not in self.bundle.backends:
            return Reason.CLAIM_NOT_IN_FORCE
        return self._join(key, BackendSpec, self._backend)

    def policy(self, key: str | None) -> PolicyTerms | Reason:
        if key is None or key not in self.bundle.aauth_policies:
            return Reason.CLAIM_NOT_IN_FORCE
        return self._join(key, AAuthPolicySpec, _policy)

    def _join(
        self, key: str, model: type[S], join: Callable[[str, S, ClaimSecrets], T]
    ) -> T | Reason:
        """`join` raises `KeyError` for a secret that has not arrived."""
        service = self._services[key]
        if (served := self._served.get(key)) is None:
            served = self._served[key] = _Served(service, _read(key, service, model))
        if served.spec is None:
            return Reason.CLAIM_NOT_IN_FORCE
        secrets = self.secrets.claims.get(key)
        if secrets is None or secrets.route != service.route:
            secrets = ClaimSecrets(route=service.route)
        try:
            terms = join(key, served.spec, secrets)
        except KeyError:
            return Reason.CLAIM_NOT_READY
        if terms != served.terms:
            served.terms = terms
        latest: T = served.terms
        return latest

    def _database(self, key: str, spec: DBServiceSpec, secrets: ClaimSecrets) -> DatabaseTerms:
        login = certificate = None
        if spec.credentials_ref:
            login = secrets.credentials["username"], secrets.credentials["password"]
        if spec.tls_mode is not TlsMode.PASSTHROUGH:
            certificate = secrets.certificates[spec.upstream.host].encode()
        return DatabaseTerms(
            _name(key), spec, login, certificate, self.bundle.settings.strict_audit
        )

    def _backend(self, key: str, spec: BackendSpec, secrets: ClaimSecrets) -> BackendTerms:
        served, index = self.bundle.backends[key], self.bundle.claim_index
        return BackendTerms(
            key=key,
            name=_name(key),
            spec=spec,
            route=served.route,
            reach=served.reach,
            rivals=index.upstream_rivals(key, served, spec.url.destination) if spec.url else (),
            credentials={name: secrets.credentials[name] for name in spec.secret_entries()},
            certificates=secrets.certificates,
            settings=self.bundle.settings,
        )


def _policy(key: str, spec: AAuthPolicySpec, secrets: ClaimSecrets) -> PolicyTerms:
    credentials = {name: secrets.credentials[name] for name in spec.secret_entries()}
    return PolicyTerms(_name(key), spec, credentials)


def _name(key: str) -> str:
    return key.partition(" ")[2]


def _read(key: str, service: Service, model: type[S]) -> S | None:
    try:
        return model.model_validate(service.spec)
    except ValidationError:
        log.error("cannot read a claim; is it from a later release?", claim=key)
        return None
