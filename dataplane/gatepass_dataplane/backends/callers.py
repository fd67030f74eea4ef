"""Who a request comes from, and under which permission. No I/O."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple
from urllib.parse import quote

from gatepass.audit.details import encode_details
from gatepass.choices import Choices
from gatepass.destinations import Destination
from gatepass.http.headers import identity_headers
from gatepass.permissions.decision import Grant
from gatepass.permissions.mandates import audit_fields, choose
from gatepass.permissions.reasons import Reason as Denial
from gatepass.permissions.rows import PermissionRow, owner_of
from gatepass.permissions.scopes import Scopes
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.gateway.inspection import Passage
from gatepass_dataplane.http.problems import Headers
from gatepass_dataplane.http.reasons import Reason

_UNESCAPED = "!#$&'()*+/:;<=>?@[]^`{|}"
_UNRESTRICTED = Scopes()
_MOST_REMEMBERED = 64


class Caller(NamedTuple):
    """The fields with a default are None for a caller from outside."""

    headers: Headers
    """Minted, unless the header mode is `passthrough`."""
    details: str
    """The start of a JSON object, which the request's own fields continue."""
    row: PermissionRow | None = None
    scopes: Scopes | None = None
    """None if there are none to check."""
    destination: Destination | None = None
    tunnel: str | None = None
    """The id of its record."""
    until: datetime | None = None
    """When the policies that allowed one request must be asked again."""


class Agent:
    """The holder of one tunnel. Each of its requests may go under another of its permissions."""

    def __init__(self, passage: Passage) -> None:
        self._passage = passage
        self._grants: Sequence[Grant] = ()
        self._chosen: dict[tuple[str | None, str | None], tuple[Caller, ...] | Denial] = {}

    def callers(self, choices: Choices) -> Sequence[Caller]:
        """One for each permission that fits the choices. They all have the same subject."""
        found = self._choose(choices.on_behalf_of, choices.permission)
        if isinstance(found, Denial):
            chosen = {"on_behalf_of": choices.on_behalf_of, "permission": choices.permission}
            named = "".join(f" {name}: {value}" for name, value in chosen.items() if value)
            raise Reason[found.name].problem(found.advice + named)
        return found

    def renewed(self, caller: Caller) -> Sequence[Caller]:
        """The same permission as it stands now. No other takes over what it began."""
        assert caller.row is not None
        subject = caller.row.mandate.on_behalf_of
        found = self._choose(subject, caller.row.permission_id)
        if isinstance(found, Denial) or _subject(found[0]) != subject:
            raise Reason.PERMISSION_ENDED.problem("The permission of this request has ended.")
        return found

    def details(self) -> str:
        """For a request that is refused before a permission is found for it."""
        choices = self._passage.choices
        found = self._choose(choices.on_behalf_of, choices.permission)
        return self._details({}) if isinstance(found, Denial) else found[0].details

    def _choose(self, subject: str | None, permission: str | None) -> tuple[Caller, ...] | Denial:
        if (grants := self._passage.grants()) is not self._grants:
            self._grants, self._chosen = grants, {}
        if (found := self._chosen.get((subject, permission))) is None:
            chosen = choose(grants, subject, permission)
            found = chosen if isinstance(chosen, Denial) else self._callers(chosen)
            if len(self._chosen) >= _MOST_REMEMBERED:
                del self._chosen[next(iter(self._chosen))]
            self._chosen[subject, permission] = found
        return found

    def _callers(self, grants: Sequence[Grant]) -> tuple[Caller, ...]:
        passage = self._passage
        # A row gives one grant for each delegation that covers it.
        rows = {id(grant.row): grant.row for grant in grants}.values()
        return tuple(
            Caller(
                _headers(passage.identity, row),
                self._details(audit_fields(row)),
                row,
                None if row.mandate.scopes == _UNRESTRICTED else row.mandate.scopes,
                passage.destination,
                passage.record,
            )
            for row in rows
        )

    def _details(self, more: dict[str, object]) -> str:
        details = {"source_identity": self._passage.identity, "tunnel": self._passage.record}
        return encode_details(details | more).removesuffix("}")


def check_scopes(scopes: Scopes, names: Sequence[str], ask: Ask) -> None:
    """They must allow all of the request. `names` are those of its upstream."""
    hint = ask.choices.hint or ""
    if not all(scopes.allows_request(names, method, ask.path) for method in ask.methods):
        rule, allowed = "proxyPath", scopes.proxy_path
    elif ask.request.asks_to_switch and not scopes.allows_tunnel(names, "ws", hint):
        rule, allowed = "tunnelTarget", scopes.tunnel_target
    else:
        return
    detail = f"The permission's {rule} does not allow this request to backend {names[0]}."
    raise Reason.OUT_OF_SCOPE.problem(detail, rule=rule, allowed=allowed)


def _subject(caller: Caller) -> str | None:
    return caller.row.mandate.on_behalf_of if caller.row else None


def _headers(identity: str, row: PermissionRow) -> Headers:
    mandate, owner = row.mandate, owner_of(row.permission_id)
    actor = _as_header(identity)
    subject = mandate.on_behalf_of and _as_header(mandate.on_behalf_of)
    kind = "user" if subject and subject.startswith("user:") else "agent"
    more = {"x-auth-tenant-id": quote(owner[0]) if owner else None}
    if mandate.resource is not None:
        more |= dict.fromkeys(("x-auth-principal-type", "x-auth-actor-type"), "User")
        more["x-auth-groups"] = ",".join(quote(each, _UNESCAPED) for each in mandate.groups)
    if subject or mandate.lineage:
        more |= {
            "x-auth-grant-id": _as_header(row.permission_id),
            "x-auth-root-grant-id": _as_header((*mandate.lineage, row.permission_id)[0]),
            "x-auth-root-actor-id": _as_header(mandate.root_actor or identity),
        }
    if subject:
        more |= {
            "x-auth-root-subject-id": subject,
            "x-auth-root-subject-type": kind,
            "x-auth-audience-id": actor,
            "x-auth-audience-type": "agent",
            "x-auth-max-access-level": "0",
        }
    return identity_headers(actor, subject, kind, more)


def _as_header(name: str) -> str:
    """A pinned key's name is free, so it could be spelled like an outside caller's."""
    return quote(name, "" if name.lower().startswith("aauth:") else _UNESCAPED)
