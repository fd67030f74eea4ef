"""The switchboard's metrics. No label names a service: tenants choose those."""

from prometheus_client import Counter, Gauge

_OPENS = Counter(
    "gatepass_connector_opens", "Streams opened for this gateway's callers.", ["route"]
)
OPENED_LOCALLY = _OPENS.labels("local")
FORWARDED = _OPENS.labels("forwarded")
CONNECTORS = Gauge("gatepass_connectors", "Connectors that are registered with this gateway.")
ELSEWHERE = Gauge("gatepass_connectors_elsewhere", "Connectors that other replicas hold.")
PEERS_UNREACHABLE = Gauge("gatepass_peers_unreachable", "Those replicas that do not answer.")
PEER_STREAMS = Gauge("gatepass_peer_streams", "Streams that are carried for other replicas.")
