"""The operator's way to certificates. It proves who it is with its ServiceAccount's token."""

from collections.abc import Sequence
from pathlib import Path

import aiohttp
from cryptography import x509

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.files import read_file
from gatepass.pki.ca import Credential, names_for
from gatepass.pki.certificates import Role, load_certificates, signing_request
from gatepass.pki.trust import Trust
from gatepass.times import utc_now
from gatepass.tunnel.tls import authority_context

_DEADLINE = aiohttp.ClientTimeout(5)


class AuthorityClient:
    def __init__(self, address: Destination, ca_pem: bytes, token_file: Path) -> None:
        self.authorities = Trust.from_pem(ca_pem)
        self._url = f"https://{address}/v1/certify"
        self._token_file = token_file

    async def issue(
        self, role: Role, hosts: Sequence[str] = (), key: keys.PrivateKey | None = None
    ) -> Credential:
        key = key or keys.generate_key()
        headers = {"Authorization": f"Bearer {read_file(self._token_file).decode().strip()}"}
        query = [("role", role.value), *(("host", host) for host in hosts)]
        try:
            async with (
                aiohttp.ClientSession(timeout=_DEADLINE) as session,
                session.post(
                    self._url,
                    params=query,
                    headers=headers,
                    data=signing_request(key),
                    ssl=authority_context(self.authorities.pem),
                ) as answer,
            ):
                body = await answer.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise GatepassError(
                f"cannot reach the authority: {str(error) or 'no answer in time'}"
            ) from None
        if answer.status != 200:
            raise GatepassError(f"the authority refused: {body[:300].decode(errors='replace')}")
        if not self.authorities.is_current(certificate := load_certificates(body)[0]):
            raise GatepassError("the authority and we are in different phases of a CA rotation")
        return Credential(certificate, key)

    def is_current(self, credential: Credential, role: Role, hosts: Sequence[str]) -> bool:
        certificate = credential.certificate
        return (
            self.authorities.is_current(certificate)
            and certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            == names_for(role, hosts)
            and utc_now() < credential.renew_at
        )
