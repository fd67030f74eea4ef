"""The file of roots that the pod's other containers are pointed at."""

from pathlib import Path

from gatepass.errors import GatepassError
from gatepass.files import PUBLIC, read_file, write_file
from gatepass.pki.trust import Trust

_PUBLIC_ROOTS = Path("/etc/ssl/certs/ca-certificates.crt")


def kept_cas(path: Path, injected: bytes) -> bytes:
    """A pod's spec never changes, so a sidecar that restarts after a rotation needs this copy."""
    try:
        return Trust.from_pem(read_file(path)).or_later(injected)
    except GatepassError:
        return injected


def write_roots(path: Path, inspection_ca_pem: bytes) -> None:
    """Most clients take one file in place of their own roots, so it has the public ones too."""
    write_file(path, read_file(_PUBLIC_ROOTS) + inspection_ca_pem, mode=PUBLIC)
