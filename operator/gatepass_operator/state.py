"""The state folder: what an installation outside Kubernetes keeps between runs."""

import fcntl
import json
import os
import ssl
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from cryptography import x509

from gatepass import keys
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.files import PUBLIC, read_file, try_lock, write_file
from gatepass.permissions.bundle import MAX_BUNDLE_BYTES, Bundle
from gatepass.permissions.secrets import SECRETS_FILE
from gatepass.pki.ca import CertificateAuthority, Credential
from gatepass.pki.certificates import certificate_pem
from gatepass.pki.inspection import InspectionAuthority
from gatepass.pki.keyring import Lineage, dump_lineage, load_lineage, trusted_in
from gatepass.pki.succession import Succession
from gatepass.pki.trust import bundle_pem
from gatepass.times import utc_now
from gatepass_operator.plan.revocations import Revocations, dump_revocations, load_revocations

FORMAT = 1
_MAX_FILE_BYTES = 64 << 20
_SYSTEM_ROOTS = (
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/cert.pem",
)

A = TypeVar("A", bound=Credential)


class StateFolder:
    def __init__(self, path: Path) -> None:
        self.path = path = path.absolute()
        # Kept between runs.
        self._marker = path / "state.json"
        self._ca = path / "ca.key"
        self._keyring = path / "keyring.json"
        self._inspection_ca = path / "inspection-ca.key"
        self._signing_keys = path / "signing-keys"
        self._revocations = path / "revocations.json"
        self.spent_tokens = path / "spent-tokens"
        self.anchor = path / "audit-anchor.json"
        self.postgres = path / "postgres"
        # Written anew by each run.
        self.ca_certificate = path / "ca.pem"
        self.inspection_certificate = path / "inspection-ca.pem"
        self.trust = path / "trust.pem"
        self.gateway_credential = path / "gateway.key"
        self.secrets = path / SECRETS_FILE
        self.bundle = path / "bundle.json"
        self.status = path / "status.json"
        self.endpoints = path / "endpoints.json"

    @property
    def _contents(self) -> list[Path]:
        kept = (
            self._marker,
            self._ca,
            self._keyring,
            self._inspection_ca,
            self._signing_keys,
            self._revocations,
            self.spent_tokens,
            self.anchor,
            self.postgres,
        )
        return [
            *kept,
            self.ca_certificate,
            self.inspection_certificate,
            self.trust,
            self.gateway_credential,
            self.secrets,
            self.bundle,
            self.status,
            self.endpoints,
        ]

    def owns(self, file: Path) -> bool:
        """Whether `file` is one of ours, which matters if the folder lies among the policy."""
        return any(
            file.name == ours.name and file.resolve() == ours.resolve() for ours in self._contents
        )

    def create(self) -> None:
        try:
            self.path.mkdir(mode=0o700, parents=True)
            write_file(self.path / ".gitignore", b"*\n")
        except FileExistsError:
            pass
        except OSError as error:
            raise GatepassError(f"cannot create {self.path}: {error.strerror}") from None

    @contextmanager
    def running(self) -> Iterator[CertificateAuthority]:
        """Claim the folder until the block, or the process, ends."""
        with self._open_lock() as lock:
            # `is_running` holds the lock for an instant, so one refusal proves nothing.
            if not any(_lock_after(pause, lock) for pause in (0, 0.05, 0.2)):
                raise GatepassError(f"another `gatepass up` is using {self.path}")
            ca = self._initialize()
            self.endpoints.unlink(missing_ok=True)
            try:
                yield ca
            finally:
                self.endpoints.unlink(missing_ok=True)

    def is_running(self) -> bool:
        with self._open_lock() as lock:
            return not try_lock(lock.fileno(), fcntl.LOCK_SH)

    def _open_lock(self, name: str = ".lock") -> BinaryIO:
        try:
            return os.fdopen(os.open(self.path / name, os.O_RDWR | os.O_CREAT, 0o600), "rb")
        except OSError as error:
            raise GatepassError(f"cannot use {self.path}: {error.strerror}") from None

    def settings(self) -> dict[str, Any]:
        """What the last run recorded about itself."""
        if not self._marker.exists():
            raise GatepassError(f"{self.path} is not the state folder of a `gatepass up`")
        settings = read_json(self._marker)
        if not isinstance(settings, dict) or settings.get("format") != FORMAT:
            raise GatepassError(
                f"{self._marker} is not of format {FORMAT}; is it from a later release?"
            )
        return settings

    def _initialize(self) -> CertificateAuthority:
        """Make the CA on the first run. A lost one is never replaced unasked: the log needs it."""
        if not self._marker.exists():
            if taken := [path.name for path in self._contents if path.exists()]:
                raise GatepassError(
                    f"{self.path} is not a state folder, and holds {', '.join(taken)}, which "
                    "`up` would overwrite; give --state a new folder"
                )
            self.store_settings()
        if "database_url" not in self.settings() and not self._ca.exists():
            write_file(self._ca, CertificateAuthority.generate(utc_now()).to_pem())
        with self._changing_cas():
            self._publish(lineage := self.lineage())
        if not self._inspection_ca.exists():
            write_file(self._inspection_ca, InspectionAuthority.generate(utc_now()).to_pem())
        inspection = certificate_pem(self.inspection_authority().certificate)
        write_file(self.inspection_certificate, inspection, mode=PUBLIC)
        # Most clients take one file in place of their own roots, so it has those too.
        write_file(self.trust, self.system_roots() + inspection, mode=PUBLIC)
        return lineage.current

    def system_roots(self) -> bytes:
        """In PEM, or empty. `SSL_CERT_FILE` may name them, or our own file from an earlier run."""
        for name in (ssl.get_default_verify_paths().cafile, *_SYSTEM_ROOTS):
            if name and Path(name).is_file() and not self.owns(Path(name)):
                with suppress(GatepassError):
                    return read_file(Path(name), limit=_MAX_FILE_BYTES) + b"\n"
        return b""

    def store_settings(self, **settings: object) -> None:
        write_json(self._marker, {"format": FORMAT, **settings})

    def read_bundle(self) -> Bundle:
        return Bundle.from_json(read_file(self.bundle, limit=MAX_BUNDLE_BYTES))

    def certificate_authority(self) -> CertificateAuthority:
        return self.lineage().current

    def lineage(self) -> Lineage:
        """`keyring.json` begins with the first rotation. `ca.key` is a copy from then on."""
        try:
            if self._keyring.exists():
                return load_lineage(b"", read_file(self._keyring))
        except InvalidValueError as error:
            raise GatepassError(f"{self._keyring}: {error}") from None
        return Succession(_read_authority(CertificateAuthority, self._ca))

    def retired_authorities(self) -> Sequence[x509.Certificate]:
        return self.lineage().retired if self._keyring.exists() else ()

    def store_lineage(self, old: Lineage, new: Lineage) -> None:
        with self._changing_cas():
            if dump_lineage(self.lineage()) != dump_lineage(old):
                raise GatepassError("someone else is rotating the CA; see --status")
            if new is not old:
                write_file(self._keyring, dump_lineage(new))
            self._publish(new)

    def cas_stamp(self) -> object:
        """It differs whenever `lineage` would, and costs far less."""
        with suppress(OSError):
            return (found := self._keyring.stat()).st_ino, found.st_mtime_ns
        return None

    @contextmanager
    def _changing_cas(self) -> Iterator[None]:
        with self._open_lock(".keyring.lock") as lock:
            if not any(_lock_after(pause, lock) for pause in (0, 0.05, 0.2, 1)):
                raise GatepassError(f"someone else is changing the CAs in {self.path}")
            yield

    def _publish(self, lineage: Lineage) -> None:
        if self._keyring.exists():
            write_file(self._ca, lineage.current.to_pem())
        write_file(self.ca_certificate, bundle_pem(trusted_in(lineage)), mode=PUBLIC)

    def inspection_authority(self) -> InspectionAuthority:
        return _read_authority(InspectionAuthority, self._inspection_ca)

    def generated_keys(self, names: Collection[str]) -> dict[str, bytes]:
        """One key for each of `names`. A key lasts as long as its SigningKey, and no longer."""
        self._signing_keys.mkdir(mode=0o700, exist_ok=True)
        for file in self._signing_keys.iterdir():
            if file.name not in names and file.is_file():
                file.unlink()
        for name in names:
            if not (self._signing_keys / name).exists():
                write_file(self._signing_keys / name, keys.private_key_pem(keys.generate_key()))
        return {name: read_file(self._signing_keys / name) for name in names}

    def revocations(self) -> Revocations:
        if not self._revocations.exists():
            return {}
        return load_revocations(read_file(self._revocations, limit=_MAX_FILE_BYTES))

    def store_revocations(self, revocations: Revocations) -> None:
        write_file(self._revocations, dump_revocations(revocations).encode())


def _read_authority(kind: type[A], path: Path) -> A:
    try:
        return kind.from_pem(read_file(path))
    except InvalidValueError as error:
        raise GatepassError(f"{path}: {error}") from None


def _lock_after(pause: float, lock: BinaryIO) -> bool:
    time.sleep(pause)
    return try_lock(lock.fileno())


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_file(path, limit=_MAX_FILE_BYTES))
    except ValueError:
        raise GatepassError(f"{path} is damaged: it is not JSON") from None


def write_json(path: Path, value: object) -> None:
    write_file(path, json.dumps(value, indent=2).encode() + b"\n")
