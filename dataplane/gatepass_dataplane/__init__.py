"""The data plane: the gateway that enforces, and the sidecar beside each agent."""
