"""A kubeconfig for one local port. It holds no credential: the port is the person's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.files import read_file, write_file

_MARK = b"# Written by `gatepass kube`, and removed when it ends.\n"


def kubeconfig(name: str, server: Destination) -> bytes:
    document = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": name, "cluster": {"server": f"http://{server}"}}],
        "users": [{"name": name, "user": {}}],
        "contexts": [{"name": name, "context": {"cluster": name, "user": name}}],
        "current-context": name,
    }
    return _MARK + yaml.safe_dump(document, sort_keys=False).encode()


@contextmanager
def written(path: Path, content: bytes) -> Iterator[None]:
    """It does not outlast the port, which someone else could take next."""
    if path.exists() and not read_file(path).startswith(_MARK):
        raise GatepassError(f"{path} was not written by `gatepass kube`; name another file")
    write_file(path, content)
    try:
        yield
    finally:
        if path.exists() and read_file(path) == content:
            path.unlink()
