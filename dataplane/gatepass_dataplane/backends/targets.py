"""A Backend as one gateway serves it: its rules, what it adds, and its upstreams."""

from gatepass.aauth.signing import Signer
from gatepass_dataplane.backends.direct import DirectUpstream
from gatepass_dataplane.backends.outlets import Upstreams, details_of, limits_of
from gatepass_dataplane.backends.remote import RemoteUpstreams
from gatepass_dataplane.backends.rules import Rules
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.inspection import BackendTerms
from gatepass_dataplane.http.problems import Headers


class Target:
    """It never changes: new terms make a new one."""

    def __init__(self, terms: BackendTerms, gate: Gate) -> None:
        self.terms = terms
        self.rules = Rules(terms.spec)
        self.credential = _credential(terms)
        self.signer = _signer(terms)
        self.must_wait = bool(self.signer) or terms.settings.strict_audit
        self.is_ws = terms.spec.kind == "ws"
        self.details = details_of(terms)
        self.limits = limits_of(terms)
        self.upstreams = _upstreams(terms, gate)


def _upstreams(terms: BackendTerms, gate: Gate) -> Upstreams:
    spec = terms.spec
    if spec.is_raw:
        raise ValueError(f"kind {spec.kind} takes no requests")
    if spec.url is not None:
        return DirectUpstream(terms, spec.url, gate)
    assert spec.connector is not None
    assert gate.switchboard is not None
    return RemoteUpstreams(terms, spec.connector, gate.switchboard)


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
