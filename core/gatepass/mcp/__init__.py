"""The Model Context Protocol: its messages and their framing, and a client's bridge."""
