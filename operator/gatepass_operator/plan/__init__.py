"""From resources to signed rows, bundles and statuses. Nothing here does I/O."""
