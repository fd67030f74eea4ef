"""What every Gatepass role shares: resources, permissions, registry, audit, PKI and the tunnel."""

__version__ = "0.1.0"
