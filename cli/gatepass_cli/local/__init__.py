"""An installation on one machine: its state folder, its Postgres, and `gatepass up`."""
