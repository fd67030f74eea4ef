"""Joining a claim in the bundle with its secrets. The two arrive apart, and in any order."""

from dataclasses import dataclass

from pydantic import ValidationError

from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.claims import Claim, Service
from gatepass.permissions.reasons import Reason
from gatepass.permissions.secrets import NO_SECRETS, ClaimSecrets, GatewaySecrets
from gatepass.resources.db_service import DBService, DBServiceSpec, TlsMode
from gatepass_dataplane.gateway.inspection import DatabaseTerms

log = get_logger()


@dataclass
class _Served:
    service: Service
    spec: DBServiceSpec | None
    """None if this release cannot read it."""
    terms: DatabaseTerms | None = None


class TermsBook:
    def __init__(self) -> None:
        self.secrets = NO_SECRETS
        self._claims: dict[str, Claim] = {}
        self._served: dict[str, _Served] = {}
        self._strict_audit = False

    def use_bundle(self, bundle: Bundle) -> None:
        self._claims = {claim.key: claim for claim in bundle.claims}
        self._strict_audit = bundle.settings.strict_audit
        self._served = {
            key: served
            for key, served in self._served.items()
            if key in self._claims and self._claims[key].service == served.service
        }

    def use_secrets(self, secrets: GatewaySecrets) -> None:
        self.secrets = secrets

    def terms_for(self, decided: Claim) -> DatabaseTerms | Reason:
        """The latest terms of a claim, which may have been decided on under an earlier bundle."""
        claim = self._claims.get(decided.key)
        if claim is None or claim.service is None or not claim.continues(decided):
            return Reason.CLAIM_CHANGED
        if (served := self._served.get(claim.key)) is None:
            served = self._served[claim.key] = _Served(claim.service, _read(claim, claim.service))
        if served.spec is None:
            return Reason.CLAIM_NOT_IN_FORCE
        secrets = self.secrets.claims.get(claim.key)
        if secrets and secrets.route != claim.service.route:
            secrets = None
        if (terms := _join(claim.name, served.spec, secrets, self._strict_audit)) is None:
            return Reason.CLAIM_NOT_READY
        if served.terms is None or terms != served.terms:
            served.terms = terms
        return served.terms


def _read(claim: Claim, service: Service) -> DBServiceSpec | None:
    try:
        spec = DBServiceSpec.model_validate(service.spec) if claim.kind == DBService.kind else None
    except ValidationError:
        spec = None
    if spec is None:
        log.error("cannot read a claim; is it from a later release?", claim=claim.key)
    return spec


def _join(
    name: str, spec: DBServiceSpec, secrets: ClaimSecrets | None, strict_audit: bool
) -> DatabaseTerms | None:
    credentials, certificates = (secrets.credentials, secrets.certificates) if secrets else ({}, {})
    login = certificate = None
    try:
        if spec.credentials_ref:
            login = credentials["username"], credentials["password"]
        if spec.tls_mode is not TlsMode.PASSTHROUGH:
            certificate = certificates[spec.upstream.host].encode()
    except KeyError:
        return None
    return DatabaseTerms(name, spec, login, certificate, strict_audit)
