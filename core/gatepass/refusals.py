"""A refusal as a caller sees it: a status, a stable reason code, and its audit record."""

from dataclasses import dataclass

REASON_HEADER = "gatepass-reason"
AUDIT_HEADER = "gatepass-audit-id"


@dataclass(frozen=True)
class Refusal:
    status: int
    reason: str
    message: str = ""
    """What to do next, in a sentence. Empty for callers who may learn nothing."""
    audit_id: str | None = None

    def headers(self) -> list[tuple[str, str]]:
        """Clients rarely show the body of a failed CONNECT, so the headers carry the essentials."""
        headers = [("content-type", "text/plain; charset=utf-8"), (REASON_HEADER, self.reason)]
        if self.audit_id is not None:
            headers.append((AUDIT_HEADER, self.audit_id))
        return headers

    def body(self) -> bytes:
        """Without a message, this is exactly SL5's body: `forbidden`, or `bad gateway`."""
        if not self.message:
            return self.reason.replace("_", " ").encode()
        record = f"audit record: {self.audit_id}\n" if self.audit_id else ""
        return f"{self.reason}: {self.message}\n{record}".encode()
