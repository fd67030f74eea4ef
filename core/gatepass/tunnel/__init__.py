"""The tunnel: HTTP/2 CONNECT over mutual TLS, one implementation for both ends.

`session` and the modules under it (`frames`, `headers`, `windows`, `outbox`, `stream`) do no I/O.
`server`, `client` and `links` put a session on a connection, which `dialling` makes. `relay` joins
a stream to another transport.
"""
