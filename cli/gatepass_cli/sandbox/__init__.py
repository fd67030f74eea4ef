"""`up --enforce`: Linux namespaces whose only exit is the sidecar.

    up ── keeper ── supervisor ── command

The keeper makes the namespaces and holds the capabilities in them. It stays outside the pid
namespace, whose first process is the usual supervisor, with no privilege left. The namespace's
only interface is loopback; the keeper binds sockets there, and `up` serves them from outside.
"""
