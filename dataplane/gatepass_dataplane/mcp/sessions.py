"""Session ids that work only for whom they were made. No I/O.

A client gets the server's id inside a ticket that a gateway has signed. So any replica can check
it, and none keeps a table.
"""

import base64
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from typing import Self

from gatepass.mcp import wire
from gatepass.permissions.rows import PermissionRow
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role
from gatepass.pki.documents import ID_DIGITS, Authorities, Document, Signed, check_dates
from gatepass_dataplane.gateway.inspection import BackendTerms
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.mcp.refusals import McpReason


@dataclass(frozen=True)
class Ticket(Document):
    heading = "gatepass-mcp-session-v1"
    role = Role.GATEWAY

    holder: str
    session: str
    """The server's own id."""
    instance: str | None
    backend: str | None
    """With `instance`, where the session is behind a connector."""

    @property
    def label(self) -> str:
        """For audit records, which must not hold what continues a session."""
        return sha256(wire.encode([self.holder, self.session])).hexdigest()[:ID_DIGITS]

    def as_header(self, credential: Credential) -> bytes:
        body, signer, signature = self.signed_by(credential)
        return b".".join(map(base64.urlsafe_b64encode, (body.encode(), signer, signature)))

    @classmethod
    def from_header(
        cls, header: bytes, holder: str, authorities: Authorities, now: datetime
    ) -> Self:
        try:
            body, signer, signature = map(base64.urlsafe_b64decode, header.split(b"."))
            ticket, certificate = cls._open(Signed(body.decode(), signer, signature), authorities)
            check_dates(certificate, now)
        except ValueError:
            raise no_such_session() from None
        if ticket.holder != holder:
            raise no_such_session()
        return ticket


def holder_of(row: PermissionRow, terms: BackendTerms) -> str:
    """One identity, for one subject, at one server. It outlasts the renewal of a permission."""
    parts = row.subject.identity, row.mandate.on_behalf_of, terms.key, terms.route
    return sha256(wire.encode(parts)).hexdigest()


def no_such_session() -> ProblemError:
    return McpReason.SESSION_UNKNOWN.problem("You have no such session. Initialize a new one.")
