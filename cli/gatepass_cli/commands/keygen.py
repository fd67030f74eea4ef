"""`gatepass keygen`."""

import json
import os
from pathlib import Path
from typing import Annotated

import typer

from gatepass.errors import GatepassError
from gatepass_cli.commands.options import JsonOption


def keygen(
    path: Annotated[
        Path, typer.Argument(help="Where the private key goes. The public key goes to PATH.pub.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Make a P-256 key, for an agent or for signing offline, and print its public half."""
    from gatepass import keys
    from gatepass.files import PRIVATE, PUBLIC

    key = keys.generate_key()
    spki = keys.spki_of(key)
    public_pem, public_path = keys.spki_to_pem(spki), Path(f"{path}.pub")
    create_key_file(path, keys.private_key_pem(key), PRIVATE)
    try:
        create_key_file(public_path, public_pem.encode(), PUBLIC)
    except GatepassError:
        path.unlink()
        raise
    if as_json:
        made = {
            "private_key_file": str(path),
            "public_key_file": str(public_path),
            "public_key": public_pem,
            "fingerprint": keys.fingerprint(spki),
        }
        print(json.dumps(made, indent=2))
    else:
        print(public_pem, end="")


def create_key_file(path: Path, data: bytes, mode: int) -> None:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(descriptor)
        except OSError:
            path.unlink()
            raise
    except FileExistsError:
        raise GatepassError(f"{path} exists, and a key is never overwritten") from None
    except OSError as error:
        raise GatepassError(f"cannot write {path}: {error.strerror}") from None
