"""Signed permissions, and the decision that they lead to. Nothing here does I/O."""
