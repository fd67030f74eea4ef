"""The connector: it dials out to a gateway, and relays what it is ordered to, to its own backends.

`backends`, `checking` and `redialling` do no I/O. `service` keeps a `link` up, `desk` serves the
orders that come over it, and `process` adds an identity, reloading and the outbound surfaces.
"""
