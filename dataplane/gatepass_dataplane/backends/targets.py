"""A Backend as one gateway serves it: its rules, what it adds, and its upstreams."""

from collections.abc import Sequence

from gatepass.aauth.signing import Signer
from gatepass.audit.details import encode_details
from gatepass.permissions.principals import principal_of
from gatepass.resources.backend import HTTP_KINDS, PLAIN_HTTP_KINDS
from gatepass.resources.kube import KubernetesTerms
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.backends.callers import Caller, check_scopes
from gatepass_dataplane.backends.direct import DirectUpstream
from gatepass_dataplane.backends.outlets import Outlet, Upstreams, details_of, limits_of
from gatepass_dataplane.backends.oversight import Oversight
from gatepass_dataplane.backends.remote import RemoteUpstreams
from gatepass_dataplane.backends.rules import Rules
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.inspection import BackendTerms
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.kube.impersonation import persona_of
from gatepass_dataplane.kube.requests import read_act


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
        self.impersonates = terms.spec.kind == "kubernetes"
        self._is_plain = terms.spec.kind in PLAIN_HTTP_KINDS
        self._oversight = Oversight(gate.terms, terms.key)

    def admit(self, callers: Sequence[Caller], outlet: Outlet, ask: Ask) -> Caller:
        """The first whom both scopes and policies allow, as this request's upstream is to see it.

        Raises the `ProblemError` of the first, if there is none.
        """
        refusal = None
        for caller in callers:
            try:
                return self._admitted(caller, outlet, ask)
            except ProblemError as problem:
                refusal = refusal or problem
        assert refusal is not None
        raise refusal

    def about(self, ask: Ask) -> str:
        """What its kind adds to a request's record: members of a JSON object, after a comma."""
        if not self.impersonates:
            return ""
        request = ask.request
        query = request.target.partition(b"?")[2].decode()
        act = read_act(request.method.decode(), ask.path.normal.decode(), query)
        return f',"kubernetes":{encode_details(act.described())}'

    def _admitted(self, caller: Caller, outlet: Outlet, ask: Ask) -> Caller:
        if (row := caller.row) is None:
            if not self._is_plain:
                raise Reason.BACKEND_UNAVAILABLE.problem("No route leads to this kind of Backend.")
            return caller
        if caller.scopes is not None:
            check_scopes(caller.scopes, outlet.names, ask)
        if (self._is_plain or self.impersonates) and (until := self._oversight.check(row, ask)):
            caller = caller._replace(until=until)
        if self.impersonates:
            persona = persona_of(principal_of(row), self.terms.spec.kubernetes or KubernetesTerms())
            named = f',"impersonated":{encode_details(persona._asdict())}'
            details = caller.details + self.about(ask) + named
            return caller._replace(headers=persona.headers(), details=details)
        return caller


def _upstreams(terms: BackendTerms, gate: Gate) -> Upstreams:
    spec = terms.spec
    if spec.kind not in HTTP_KINDS:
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
