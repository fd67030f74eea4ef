"""Sending the audit log elsewhere. docs/audit-export.md describes the formats and promises."""
