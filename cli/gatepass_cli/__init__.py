"""The `gatepass` command."""
