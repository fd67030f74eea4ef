"""A bundle as several small files, for stores that limit an object's size.

The parts may arrive at different times, so the first names how many there are and their digest.
"""

import hashlib
import zlib
from collections.abc import Callable, Mapping

from gatepass.errors import InvalidValueError
from gatepass.permissions.bundle import MAX_BUNDLE_BYTES

INDEX = "index"


def pack(bundle: bytes, part_size: int) -> list[Mapping[str, bytes]]:
    """The files of each part. Joined in order, `part-*` are a gzip file."""
    compressed = zlib.compress(bundle, wbits=31)
    starts = range(0, len(compressed), part_size)
    parts = [{f"part-{n}": compressed[start : start + part_size]} for n, start in enumerate(starts)]
    parts[0][INDEX] = f"{len(parts)} {hashlib.sha256(compressed).hexdigest()}\n".encode()
    return list(parts)


def unpack(read: Callable[[str], bytes]) -> bytes:
    count, _, digest = read(INDEX).decode(errors="replace").strip().partition(" ")
    if not (count.isascii() and count.isdigit() and len(count) < 4):
        raise InvalidValueError("its index is damaged")
    compressed = b"".join(read(f"part-{n}") for n in range(int(count)))
    if hashlib.sha256(compressed).hexdigest() != digest:
        raise InvalidValueError("its parts do not match its index; they may still be arriving")
    try:
        return zlib.decompressobj(wbits=31).decompress(compressed, MAX_BUNDLE_BYTES)
    except zlib.error:
        raise InvalidValueError("its parts are not a gzip file") from None
