"""The CAs that a role trusts, which change while it runs."""

import asyncio
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import Self, overload

from cryptography import x509

from gatepass import keys
from gatepass.pki.certificates import certificate_pem, is_issued_by, load_certificates


class Trust(Sequence[x509.Certificate]):
    """Keep this, and never a copy of its contents: it follows a rotation."""

    def __init__(self, authorities: Iterable[x509.Certificate]) -> None:
        self._authorities = tuple(authorities)
        self._changed = asyncio.Event()
        self.pem = bundle_pem(self._authorities)

    @classmethod
    def from_pem(cls, pem: bytes) -> Self:
        return cls(load_certificates(pem))

    @property
    def revision(self) -> str:
        return hashlib.sha256(self.pem).hexdigest()[:16]

    @property
    def is_rotating(self) -> bool:
        return len(self) > 1

    def is_current(self, certificate: x509.Certificate) -> bool:
        """Whether it is from the CA that signs. If not, its holder is to renew it."""
        return is_issued_by(certificate, self._authorities[:1])

    def or_later(self, given: bytes) -> bytes:
        """What to trust, of these and of a file that may be older than they are, or newer."""
        return self.pem if self and supersedes(self, load_certificates(given)) else given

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


def has_switched(authorities: Sequence[x509.Certificate]) -> bool:
    """Whether the one that signs, which comes first, is the newest."""
    return all(authorities[0].not_valid_before_utc >= ca.not_valid_before_utc for ca in authorities)


def supersedes(announced: Sequence[x509.Certificate], held: Sequence[x509.Certificate]) -> bool:
    """A rotation only goes forward, so a replica that is behind cannot undo what another said."""

    def progress(authorities: Sequence[x509.Certificate]) -> tuple[datetime, bool, int]:
        newest = max(each.not_valid_before_utc for each in authorities)
        return newest, has_switched(authorities), -len(authorities)

    return progress(announced) > progress(held)


def bundle_pem(authorities: Iterable[x509.Certificate]) -> bytes:
    return b"".join(map(certificate_pem, authorities))


def ca_fingerprint(authority: x509.Certificate) -> str:
    """Of its key. Its name ends with the first 16 digits."""
    return keys.fingerprint(keys.spki_of(authority.public_key()))
