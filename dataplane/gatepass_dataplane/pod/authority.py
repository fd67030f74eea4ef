"""The sidecar's calls to the authority."""

import json
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass.destinations import Destination, parse_pattern
from gatepass.errors import GatepassError
from gatepass.files import read_file
from gatepass.joining.calls import Call
from gatepass.joining.reach import directly
from gatepass.pki.certificates import load_certificates
from gatepass.tunnel.tls import authority_context
from gatepass_dataplane.sidecar.enrolled_key import EnrolledKey

_POLL_SECONDS = 40.0  # The authority holds a poll for 25.


class Standing(NamedTuple):
    enrolled: bool
    in_force: bool
    """Whether the key's permissions have been written."""
    destinations: list[Destination]
    version: str
    cas: str
    """The revision of the CAs to trust. Empty from a release that cannot rotate."""


class Authority:
    def __init__(
        self, address: Destination, name: str, ca_pem: bytes, token_file: Path, identity_oid: str
    ) -> None:
        self.reach = directly(address, name)
        self.key = EnrolledKey(self._enrol, ca_pem)
        self._token_file = token_file
        self._identity_oid = identity_oid

    async def _enrol(self, request: x509.CertificateSigningRequest) -> x509.Certificate:
        token = read_file(self._token_file).strip()  # The kubelet replaces it from time to time.
        target = f"/v1/enrol?{urlencode({'identity_oid': self._identity_oid})}"
        call = Call("POST", target, request.public_bytes(Encoding.PEM), b"Bearer " + token)
        answer = await self.reach.call(call, authority_context(self.key.trust.pem))
        return load_certificates(answer)[0]

    async def standing(self, after: str | None) -> Standing:
        """With `after`, it waits a while for another version."""
        context = self.key.authority_context()
        target = "/v1/destinations" + (f"?{urlencode({'after': after})}" if after else "")
        answer = await self.reach.call(Call("GET", target, timeout=_POLL_SECONDS), context)
        try:
            fields = json.loads(answer)
            return Standing(
                fields["enrolled"] is True,
                fields["in_force"] is True,
                [parse_pattern(text) for text in fields["destinations"]],
                str(fields["version"]),
                str(fields.get("cas", "")),
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            raise GatepassError("the authority's list of destinations is malformed") from None
