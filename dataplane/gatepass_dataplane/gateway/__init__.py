"""The gateway: the only enforcement point."""
