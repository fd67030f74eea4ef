"""The authority's own memory of used tokens: clearing a mark in Postgres restores none."""

from datetime import datetime
from pathlib import Path

from pydantic import AwareDatetime, TypeAdapter, ValidationError

from gatepass.errors import GatepassError
from gatepass.files import read_file, write_file

_MAX_FILE_BYTES = 64 << 20

_Uses = dict[str, tuple[str, AwareDatetime]]
"""By a token's digest, the fingerprint of the key that used it, and when it expires."""
_USES = TypeAdapter(_Uses)


class SpentTokens:
    """Without a file, it lasts as long as the process."""

    def __init__(self, file: Path | None = None) -> None:
        self._file = file
        self._uses: _Uses = {}
        if file is not None and file.exists():
            try:
                self._uses = _USES.validate_json(read_file(file, limit=_MAX_FILE_BYTES))
            except ValidationError:
                raise GatepassError(f"{file} is damaged") from None

    def spend(self, digest: str, fingerprint: str, expires_at: datetime, now: datetime) -> bool:
        """False if another key has used it."""
        if digest in self._uses:
            return self._uses[digest][0] == fingerprint
        uses = {each: use for each, use in self._uses.items() if use[1] > now}
        uses[digest] = fingerprint, expires_at
        if self._file is not None:
            write_file(self._file, _USES.dump_json(uses))
        self._uses = uses
        return True
