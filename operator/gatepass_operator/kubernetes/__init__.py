"""The control plane in a cluster: watches, child objects, statuses and admission."""
