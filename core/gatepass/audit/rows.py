"""Stored rows as values. The owner of the tables can put anything in them, NULL included."""

from collections.abc import Iterable
from typing import Any

from gatepass.audit.chain import Chain, Checkpoint, Record

_CHAIN = (str, int, int, bytes)
_RECORD = (str, int, int, str, str, bytes)
_CHECKPOINT = (str, int, bytes, int, bool, bytes)


def as_chain(row: Iterable[object]) -> Chain:
    return Chain(*_typed(tuple(row), _CHAIN))


def as_record(row: Iterable[object]) -> Record:
    return Record(*_typed(tuple(row), _RECORD))


def as_checkpoint(row: Iterable[object]) -> Checkpoint:
    return Checkpoint(*_typed(tuple(row), _CHECKPOINT))


def _typed(values: tuple[object, ...], types: tuple[type, ...]) -> tuple[Any, ...]:
    """Blank what has the wrong type, and with it the last column, so that the row cannot verify.

    That column is the row's proof: its certificate, hash or signature.
    """
    if tuple(map(type, values)) == types:
        return values
    pairs = zip(values[:-1], types[:-1], strict=True)
    return *(value if type(value) is kind else kind() for value, kind in pairs), b""
