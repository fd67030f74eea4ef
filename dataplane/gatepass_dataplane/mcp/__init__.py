"""Backends of kind `mcp`: each message is read, judged and recorded."""
