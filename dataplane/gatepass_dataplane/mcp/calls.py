"""One HTTP request to an MCP Backend, as it is read, judged and described. No I/O."""

from dataclasses import dataclass, field
from hashlib import sha256
from json import dumps

from gatepass.http.headers import folded
from gatepass.mcp import wire
from gatepass.mcp.wire import Json, RequestId
from gatepass.resources.mcp import McpTerms
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.mcp.messages import Item, Message
from gatepass_dataplane.mcp.refusals import McpReason, RpcProblemError
from gatepass_dataplane.mcp.rules import Rules, Verdict
from gatepass_dataplane.mcp.sessions import Ticket

MAX_LOGGED_BYTES = 16 << 10

_USUAL_PATHS = b"", b"/mcp"
_MAX_LOGGED_NAMES, _MAX_LOGGED_NAME = 64, 128
_REPLACED = {wire.SESSION_HEADER, b"content-type", b"accept-encoding", b"range"}


@dataclass
class Call:
    """It is filled in as it is read, so that a refusal's record says all that was known."""

    message: Message | None = None
    """None for GET and DELETE."""
    items: list[Item] = field(default_factory=list)
    holder: str = ""
    ticket: Ticket | None = None
    ticket_header: bytes | None = None
    policies: tuple[str, ...] = ()
    approval: str | None = None
    """The id of its request for one."""
    approvers: tuple[str, ...] = ()

    @property
    def method(self) -> str | None:
        return self.message.method if self.message else None

    @property
    def id(self) -> RequestId | None:
        return self.message.id if self.message else None

    def verdict(self, rules: Rules) -> Verdict:
        """Only a message that names a single item can need an approval."""
        verdict = Verdict(needs_approval=False)
        for item in self.items:
            verdict = rules.check(item, self.message.arguments if self.message else {})
        return verdict

    def as_reply(self, problem: ProblemError) -> ProblemError:
        return RpcProblemError(problem, self.id, self.method, has_session=bool(self.ticket))

    def outgoing(self, headers: Headers) -> Headers:
        """The server must take the body for what it was read as, and answer in the clear."""
        kept = [each for each in headers if each[0] not in _REPLACED]
        if not (self.message and self.message.is_sessionless):
            # Only in that revision does a server compare these with the arguments.
            kept = [each for each in kept if not folded(each[0]).startswith(b"mcp-param-")]
        kept.append((b"accept-encoding", b"identity"))
        if self.message is not None:
            kept.append((b"content-type", wire.JSON))
        if self.ticket is not None:
            kept.append((wire.SESSION_HEADER, self.ticket.session.encode("latin-1")))
        return kept

    def described(self, terms: McpTerms) -> Json:
        names: Json = {item.kind: item.name for item in self.items}
        facts: Json = {
            "method": self.method,
            "id": self.id,
            **(names if len(self.items) == 1 else {}),
            "resources": [item.name for item in self.items] if len(self.items) > 1 else None,
            "session": self.ticket and self.ticket.label,
            "policies": self.policies or None,
            "approval": self.approval,
            "approved_by": self.approvers or None,
        }
        if self.message and self.items and self.method in ("tools/call", "prompts/get"):
            facts |= _arguments(self.message.arguments, terms)
        return {name: value for name, value in facts.items() if value is not None}


def check_request(ask: Ask, headers: dict[bytes, bytes]) -> None:
    request = ask.request
    if b"origin" in headers:
        raise McpReason.ORIGIN.problem("No web page may call an MCP Backend.")
    # Without a session, nothing says whose stream a GET would resume.
    others = (b"GET", b"DELETE") if wire.SESSION_HEADER in headers else ()
    if request.method not in (b"POST", *others) or len(ask.methods) > 1 or request.asks_to_switch:
        raise McpReason.HTTP_METHOD.problem("Use POST, or GET and DELETE within a session.")
    if request.method != b"POST" and request.length != 0:
        raise McpReason.MALFORMED.problem("Only POST may have a body.")


def endpoint(prefix: bytes, path: bytes) -> bytes:
    """Whatever else the server has beside its endpoint stays out of reach."""
    bare = path.removesuffix(b"/")
    if bare not in (*_USUAL_PATHS, prefix):
        raise McpReason.NOT_THE_ENDPOINT.problem("The MCP endpoint is /mcp.")
    if not prefix:
        return path
    return prefix + b"/" if bare and bare != path else prefix


def _arguments(arguments: Json, terms: McpTerms) -> Json:
    text = dumps(arguments, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()
    names = sorted(arguments)[:_MAX_LOGGED_NAMES]
    facts: Json = {
        "argument_names": [name[:_MAX_LOGGED_NAME] for name in names],
        "arguments_sha256": sha256(text).hexdigest(),
    }
    if terms.log_arguments == "full":
        if len(text) <= MAX_LOGGED_BYTES:
            facts["arguments"] = arguments
        else:
            facts["arguments_start"] = text[:MAX_LOGGED_BYTES].decode(errors="ignore")
    return facts
