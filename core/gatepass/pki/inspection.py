"""The authority that agents trust for the names that the gateway inspects.

It stands apart from the installation's CA, and its certificates name no role. So nothing that it
signs can pose as a gateway, and trusting it for a database trusts no pod's certificate.
"""

from datetime import datetime
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import ExtendedKeyUsageOID

from gatepass import keys
from gatepass.pki.ca import LEAF_LIFETIME, Credential, host_name, start_authority, start_leaf


class InspectionAuthority(Credential):
    @classmethod
    def generate(cls, now: datetime) -> Self:
        key = keys.generate_key()
        return cls(
            start_authority("gatepass inspection CA", key, now).sign(key, hashes.SHA256()), key
        )

    def issue(self, host: str, now: datetime) -> Credential:
        """A new key, and a certificate that can only serve TLS for `host`."""
        key = keys.generate_key()
        name = host_name(host.removesuffix("."))
        certificate = (
            start_leaf("gatepass inspection", key.public_key(), self, now, LEAF_LIFETIME)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(x509.SubjectAlternativeName([name]), critical=False)
            .sign(self.key, hashes.SHA256())
        )
        return Credential(certificate, key)
