"""The HTTP engine: HTTP/1.1 and HTTP/2 from clients, pooled HTTP/1.1 to upstreams. No policy."""
