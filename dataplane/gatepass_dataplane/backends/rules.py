"""A Backend's verdict on a request, and the headers that may go on. No I/O."""

from gatepass.aauth.signing import REPLACED_HEADERS
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.http.headers import IDENTITY_PREFIXES, folded
from gatepass.http.paths import Path, PathGlobs, read_path
from gatepass.resources.backend import BackendSpec, HeaderMode
from gatepass_dataplane.http.exchanges import Request
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.http.reasons import Reason

# Frameworks believe these over the request's own host, path, peer and user.
_REDIRECTING_PREFIXES = (b"x-forwarded-", b"x-original-", b"x-rewrite-", b"x-envoy-", b"x-remote-")
_REDIRECTING = {b"forwarded", b"x-host", b"x-middleware-subrequest", b"proxy"}
_REDIRECTING |= {b"x-real-ip", b"x-client-ip", b"true-client-ip", b"remote-user"}
_OVERRIDES = {b"x-http-method-override", b"x-http-method", b"x-method-override"}
_NEVER_FORWARDED = {b"CONNECT", b"TRACE", b"TRACK"}  # the last two echo the credential
_LOOPBACK = {b"localhost", b"127.0.0.1", b"[::1]"}
_KEEP, _DROP, _OVERRIDE = range(3)
_LONGEST_REMEMBERED = 256
_MOST_REMEMBERED = 256


def path_of(request: Request) -> Path:
    try:
        return read_path(request.target.partition(b"?")[0])
    except InvalidValueError as error:
        raise Reason.BAD_PATH.problem(str(error)) from None


def check_host(authority: bytes, tunnel: Destination) -> None:
    """A sidecar's forward goes by a loopback name. No caller's Host is ever sent on."""
    authority, expected = authority.lower(), str(tunnel).encode()
    if authority == expected or (tunnel.port in (80, 443) and authority == _host(expected)):
        return
    if _host(authority) not in _LOOPBACK:
        raise Reason.HOST_MISMATCH.problem(f"This connection leads to {tunnel}. Open another.")


class Rules:
    def __init__(self, spec: BackendSpec) -> None:
        self._spec = spec
        self._methods = {each.encode() for each in spec.allow_methods}
        self._paths = PathGlobs(spec.allow_paths)
        self._dropped = set(_REDIRECTING)
        if spec.header_mode is HeaderMode.STRICT:
            self._dropped.add(b"authorization")
        if spec.credentials:
            self._dropped.add(folded(spec.credentials.header.encode()))
        if spec.signing:
            self._dropped |= REPLACED_HEADERS
        self._fates: dict[bytes, int] = {}

    def check(self, method: bytes, path: Path) -> None:
        self._check_method(method)
        if path.has_encoded_slash and not self._spec.allow_encoded_slashes:
            raise Reason.BAD_PATH.problem(
                "the path has an encoded slash, and the Backend lacks allowEncodedSlashes"
            )
        if not all(map(self._paths.__contains__, path.readings)):
            raise self._refusal(Reason.PATH_NOT_ALLOWED, "allowPaths", self._spec.allow_paths)

    def headers_to_send(self, headers: Headers, *, may_override: bool) -> Headers:
        kept, fates = [], self._fates
        for header in headers:
            fate = fates.get(header[0])
            if fate is None:
                fate = self._fate(header[0])
            if fate == _OVERRIDE:
                if not may_override:
                    raise Reason.METHOD_NOT_ALLOWED.problem("A route takes no method override.")
                self._check_method(header[1].strip().upper())
            if fate != _DROP:
                kept.append(header)
        return kept

    def _check_method(self, method: bytes) -> None:
        methods = self._methods
        if method in _NEVER_FORWARDED or not (
            method in methods or (b"*" in methods and method.isupper())
        ):
            allowed = self._spec.allow_methods
            raise self._refusal(Reason.METHOD_NOT_ALLOWED, "allowMethods", allowed)

    def _fate(self, name: bytes) -> int:
        spelling = folded(name)
        if spelling in self._dropped or spelling.startswith(
            IDENTITY_PREFIXES + _REDIRECTING_PREFIXES
        ):
            fate = _DROP
        else:
            fate = _OVERRIDE if spelling in _OVERRIDES else _KEEP
        if len(name) <= _LONGEST_REMEMBERED and len(self._fates) < _MOST_REMEMBERED:
            self._fates[name] = fate
        return fate

    @staticmethod
    def _refusal(refused: Reason, rule: str, allowed: tuple[str, ...]) -> ProblemError:
        detail = f"The Backend's {rule} does not allow this request."
        return refused.problem(detail, rule=rule, allowed=allowed)


def _host(authority: bytes) -> bytes:
    host, colon, port = authority.rpartition(b":")
    return host if colon and port.isdigit() else authority
