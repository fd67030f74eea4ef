"""The sidecar: an HTTP proxy and port forwards beside the agent. It is trusted for nothing."""
