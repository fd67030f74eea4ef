"""The control stream of a link, which the gateway opens first: one JSON object a line.

The connector announces itself at once, and again after each reload or renewal. The gateway
answers each announcement, and speaks again when a warrant changes.
"""

from collections.abc import Mapping
from typing import Annotated, Generic, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, model_validator

from gatepass.connectors.offers import (
    MAX_OFFERS,
    InstanceName,
    Offer,
    ServiceName,
    check_glob_budget,
)
from gatepass.connectors.warrants import Warrant
from gatepass.errors import InvalidValueError
from gatepass.permissions.parts import Part
from gatepass.pki.nodes import MAX_SERVICES

MAX_ANNOUNCEMENT_BYTES = 256 << 10
MAX_ANSWER_BYTES = 8 << 20

T = TypeVar("T")


class _Answer(Part):
    def encode(self) -> bytes:
        return self.model_dump_json().encode() + b"\n"


class Announcement(Part):
    services: tuple[ServiceName, ...] = Field(min_length=1, max_length=MAX_SERVICES)
    instance: InstanceName
    offers: Annotated[
        tuple[Offer, ...], Field(max_length=MAX_OFFERS), BeforeValidator(check_glob_budget)
    ]
    certificate: str = Field(default="", max_length=32 << 10)
    """The newest for the link's key, in PEM, so that the link outlives the one it began with."""

    def encode(self) -> bytes:
        """Without defaults, so that an earlier release reads all that uses nothing new."""
        return self.model_dump_json(exclude_defaults=True).encode() + b"\n"

    def offers_of(self, service: str) -> tuple[Offer, ...]:
        return tuple(offer for offer in self.offers if offer.serves(service))

    @model_validator(mode="after")
    def _refuse_repeats(self) -> Self:
        for names in (self.services, [offer.name for offer in self.offers]):
            if len(set(names)) < len(names):
                raise InvalidValueError("it names a service or a backend twice")
        return self


class Registered(_Answer):
    type: Literal["registered"] = "registered"
    warrants: Mapping[str, Warrant] = Field(max_length=MAX_SERVICES)
    """By service. One that no resource names yet has none."""


class Rejected(_Answer):
    type: Literal["rejected"] = "rejected"
    reason: str = Field(max_length=64)
    message: str = Field(max_length=2048)


Answer = Registered | Rejected

_ANNOUNCEMENT = TypeAdapter(Announcement)
_ANSWER: TypeAdapter[Answer] = TypeAdapter(Annotated[Answer, Field(discriminator="type")])


class MessageReader(Generic[T]):
    """After an `InvalidValueError`, the stream is of no more use."""

    def __init__(self, form: TypeAdapter[T], limit: int) -> None:
        self._form = form
        self._limit = limit
        self._unfinished = bytearray()

    def feed(self, data: bytes) -> list[T]:
        *ends, rest = data.split(b"\n")
        messages = []
        for end in ends:
            self._add(end)
            messages.append(self._read())
        self._add(rest)
        return messages

    def _add(self, piece: bytes) -> None:
        if len(self._unfinished) + len(piece) >= self._limit:
            raise InvalidValueError(f"a control message is over {self._limit:,} bytes")
        self._unfinished += piece

    def _read(self) -> T:
        line, self._unfinished = self._unfinished, bytearray()
        try:
            return self._form.validate_json(line)
        except ValidationError as invalid:
            first = invalid.errors()[0]
            why = f"{'.'.join(map(str, first['loc'])) or 'the line'}: {first['msg']}"
            raise InvalidValueError(f"not a control message: {why[:300]!a}") from None


def announcement_reader() -> MessageReader[Announcement]:
    return MessageReader(_ANNOUNCEMENT, MAX_ANNOUNCEMENT_BYTES)


def answer_reader() -> MessageReader[Answer]:
    return MessageReader(_ANSWER, MAX_ANSWER_BYTES)
