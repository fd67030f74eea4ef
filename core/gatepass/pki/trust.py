"""The CAs that a role trusts, which change while it runs."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from typing import overload

from cryptography import x509

from gatepass import keys
from gatepass.pki.certificates import certificate_pem


class Trust(Sequence[x509.Certificate]):
    """Keep this, and never a copy of its contents: it follows a rotation."""

    def __init__(self, authorities: Iterable[x509.Certificate]) -> None:
        self._authorities = tuple(authorities)
        self._changed = asyncio.Event()
        self.pem = bundle_pem(self._authorities)

    @overload
    def __getitem__(self, index: int) -> x509.Certificate: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[x509.Certificate]: ...
    def __getitem__(self, index: int | slice) -> x509.Certificate | Sequence[x509.Certificate]:
        return self._authorities[index]

    def __iter__(self) -> Iterator[x509.Certificate]:
        return iter(self._authorities)

    def __len__(self) -> int:
        return len(self._authorities)

    def use(self, authorities: Iterable[x509.Certificate]) -> None:
        if (authorities := tuple(authorities)) != self._authorities:
            self._authorities, self.pem = authorities, bundle_pem(authorities)
            changed, self._changed = self._changed, asyncio.Event()
            changed.set()

    def next_change(self) -> asyncio.Event:
        """Set when the contents, or their order, next differ from what they are now."""
        return self._changed


def bundle_pem(authorities: Iterable[x509.Certificate]) -> bytes:
    return b"".join(map(certificate_pem, authorities))


def ca_fingerprint(authority: x509.Certificate) -> str:
    """Of its key. Its name ends with the first 16 digits."""
    return keys.fingerprint(keys.spki_of(authority.public_key()))
