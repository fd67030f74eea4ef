"""One tunnel to a Backend: an agent's requests on their way out."""

from collections.abc import Callable, Sequence

from gatepass_dataplane.backends.asks import check_host, path_of, read_ask
from gatepass_dataplane.backends.callers import Agent, Caller
from gatepass_dataplane.backends.catalogue import Catalogue
from gatepass_dataplane.backends.forwarding import Forwarder
from gatepass_dataplane.backends.outlets import details_of
from gatepass_dataplane.backends.targets import Target
from gatepass_dataplane.gateway.inspection import BackendTerms, Passage
from gatepass_dataplane.http.exchanges import Exchange
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.http.server import ClientConnection
from gatepass_dataplane.http.tls import server_context


class TunnelHandler:
    def __init__(
        self, passage: Passage, terms: BackendTerms, catalogue: Catalogue, forwarder: Forwarder
    ) -> None:
        self._terms, self._catalogue, self._forwarder = terms, catalogue, forwarder
        self._destination, self._choices = passage.destination, passage.choices
        self._agent = Agent(passage)
        self._checked_host: bytes | None = None

    def handle(self, exchange: Exchange) -> None:
        request = exchange.request
        try:
            if request.authority != self._checked_host:
                check_host(request.authority, self._destination)
                self._checked_host = request.authority
            ask = read_ask(request, path_of(request), self._choices)
            self._forwarder.forward(exchange, ask, self._agent.callers(ask.choices), self)
        except ProblemError as problem:
            self._forwarder.refuse(exchange, self._details(), problem)

    def note_malformed(self, problem: ProblemError) -> str | None:
        return self._forwarder.note_denial(self._details(), problem)

    def target(self) -> Target:
        return self._catalogue.target(self._terms.key)

    def renewed(self, caller: Caller) -> Sequence[Caller]:
        return self._agent.renewed(caller)

    def _details(self) -> str:
        return f"{self._agent.details()},{details_of(self._terms)}"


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
