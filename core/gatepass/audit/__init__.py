"""The audit log: hash chains with signed checkpoints, and how they are written and checked."""
