"""A Backend's verdict on a request, and the headers that may go on. No I/O."""

from gatepass.aauth.signing import REPLACED_HEADERS
from gatepass.choices import PREFIX
from gatepass.http.headers import IDENTITY_PREFIXES, folded
from gatepass.http.paths import PathGlobs
from gatepass.resources.backend import BackendSpec, HeaderMode
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.kube import impersonation

# Frameworks believe these over the request's own host, path, peer and user.
_REDIRECTING_PREFIXES = (b"x-forwarded-", b"x-original-", b"x-rewrite-", b"x-envoy-", b"x-remote-")
_REDIRECTING = {b"forwarded", b"x-host", b"x-middleware-subrequest", b"proxy"}
_REDIRECTING |= {b"x-real-ip", b"x-client-ip", b"true-client-ip", b"remote-user"}
_DROPPED_PREFIXES = (*IDENTITY_PREFIXES, *_REDIRECTING_PREFIXES, PREFIX.encode())
_NEVER_FORWARDED = {b"CONNECT", b"TRACE", b"TRACK"}  # the last two echo the credential
_LONGEST_REMEMBERED = 256
_MOST_REMEMBERED = 256


class Rules:
    def __init__(self, spec: BackendSpec) -> None:
        self._spec = spec
        self._methods = {each.encode() for each in spec.allow_methods}
        self._paths = PathGlobs(spec.allow_paths)
        self._needs_upgrade = spec.kind == "ws"
        self._refuses_pages = spec.kind == "kubernetes"

    def check(self, ask: Ask) -> None:
        spec, path, allowed = self._spec, ask.path, self._methods
        if self._needs_upgrade and not ask.request.is_websocket:
            raise Reason.UPGRADE_REQUIRED.problem(
                "This Backend serves only WebSockets. Ask for one, in HTTP/1.1."
            )
        if self._refuses_pages:
            impersonation.check_origin(ask.request)
        for method in ask.methods:
            if method in _NEVER_FORWARDED or not (
                method in allowed or (b"*" in allowed and method.isupper())
            ):
                raise _refusal(Reason.METHOD_NOT_ALLOWED, "allowMethods", spec.allow_methods)
        if path.has_encoded_slash and not spec.allow_encoded_slashes:
            raise Reason.BAD_PATH.problem(
                "the path has an encoded slash, and the Backend lacks allowEncodedSlashes"
            )
        if not all(map(self._paths.__contains__, path.readings)):
            raise _refusal(Reason.PATH_NOT_ALLOWED, "allowPaths", spec.allow_paths)
        if ask.choices.hint and not spec.admits_hint(ask.choices.hint):
            raise _refusal(Reason.NO_MATCHING_BACKEND, "allowRemoteHints", spec.allow_remote_hints)


class Sieve:
    """Which of a caller's headers reach the upstream."""

    def __init__(self, spec: BackendSpec, mode: HeaderMode) -> None:
        self._dropped = set(_REDIRECTING)
        self._prefixes: tuple[bytes, ...] = _DROPPED_PREFIXES
        self._impersonates = spec.kind == "kubernetes"
        if self._impersonates:
            self._prefixes += impersonation.DROPPED_PREFIXES
        if mode is HeaderMode.STRICT:
            self._dropped.add(b"authorization")
        if spec.credentials:
            self._dropped.add(folded(spec.credentials.header.encode()))
        if spec.signing:
            self._dropped |= REPLACED_HEADERS
        if spec.kind == "ws":
            # A compressed message could be any size once it had passed its cap.
            self._dropped.add(b"sec-websocket-extensions")
        self._harmless: set[bytes] = set()

    def kept(self, headers: Headers) -> Headers:
        harmless = self._harmless
        kept = [each for each in headers if each[0] in harmless or self._keeps(each[0])]
        return impersonation.without_tokens(kept) if self._impersonates else kept

    def _keeps(self, name: bytes) -> bool:
        spelling = folded(name)
        if spelling in self._dropped or spelling.startswith(self._prefixes):
            return False
        if len(name) <= _LONGEST_REMEMBERED and len(self._harmless) < _MOST_REMEMBERED:
            self._harmless.add(name)
        return True


def _refusal(reason: Reason, rule: str, allowed: tuple[str, ...]) -> ProblemError:
    detail = f"The Backend's {rule} does not allow this request."
    return reason.problem(detail, rule=rule, allowed=allowed)
