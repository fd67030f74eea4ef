"""One tunnel to a Backend: an agent's requests on their way out."""

from collections.abc import Callable

from gatepass_dataplane.backends.callers import agent_in
from gatepass_dataplane.backends.forwarding import Forwarder, Lookup
from gatepass_dataplane.backends.rules import check_host, path_of
from gatepass_dataplane.backends.targets import details_of
from gatepass_dataplane.gateway.inspection import BackendTerms, Passage
from gatepass_dataplane.http.exchanges import Exchange
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.http.server import ClientConnection
from gatepass_dataplane.http.tls import server_context


class TunnelHandler:
    def __init__(
        self, passage: Passage, terms: BackendTerms, forwarder: Forwarder, lookup: Lookup
    ) -> None:
        self._forwarder, self._lookup = forwarder, lookup
        self._destination, self._caller = passage.destination, agent_in(passage)
        self._details = f"{self._caller.details},{details_of(terms)}"
        self._checked_host: bytes | None = None

    def handle(self, exchange: Exchange) -> None:
        request = exchange.request
        try:
            if request.authority != self._checked_host:
                check_host(request.authority, self._destination)
                self._checked_host = request.authority
            self._forwarder.forward(exchange, self._caller, path_of(request), self._lookup)
        except ProblemError as problem:
            self._forwarder.refuse(exchange, self._details, problem)

    def note_malformed(self, problem: ProblemError) -> str | None:
        return self._forwarder.note_denial(self._details, problem)


def connection_for(
    passage: Passage,
    terms: BackendTerms,
    handler: TunnelHandler,
    on_closed: Callable[[ClientConnection], None],
) -> ClientConnection:
    """Only a name among the Backend's `hosts` has a certificate."""
    certificate = terms.certificates.get(passage.destination.host)
    connection = ClientConnection(
        handler,
        tls=server_context(certificate.encode()) if certificate else None,
        needs_tls=False,
        idle_timeout=passage.idle_timeout,
        on_closed=on_closed,
    )
    passage.stream.set_protocol(connection.protocol)
    return connection
