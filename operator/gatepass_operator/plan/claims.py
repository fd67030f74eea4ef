"""What each DBService claims, and whether the gateway may serve it."""

INSPECTION_CA = "gatepass-inspection-ca"
"""The Secret that holds the inspection CA as `ca.key`, and our own CAs as `authorities.pem`."""
