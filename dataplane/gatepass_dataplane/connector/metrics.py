"""What a connector counts. Every label's values come from its own file, or from a fixed list."""

from prometheus_client import Counter, Gauge

LINKS = Gauge("gatepass_connector_links", "Links on which it is registered.", ["transport"])
DIALS = Counter("gatepass_connector_dials", "Attempts to register with a gateway.", ["result"])
ORDERS = Counter("gatepass_connector_orders", "Gateways' orders to open a backend.", ["result"])
STREAMS = Gauge("gatepass_connector_streams", "Open connections to backends.")
BYTES = Counter(
    "gatepass_connector_bytes", "Bytes relayed by streams that have ended.", ["direction"]
)
