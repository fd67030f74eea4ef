"""The inspector for Backends of kind `mysql`: it logs in, and keeps a log of statements."""
