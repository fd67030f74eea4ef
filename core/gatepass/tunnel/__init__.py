"""The tunnel: HTTP/2 CONNECT over mutual TLS, one implementation for both ends.

`session` and the modules under it (`frames`, `headers`, `windows`, `outbox`, `stream`) do no I/O.
`server` and `client` put a session on a socket, and `relay` joins a stream to another transport.
"""
