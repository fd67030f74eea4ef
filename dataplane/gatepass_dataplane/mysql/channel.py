"""Packets on one leg, numbered as its peer expects."""

from collections.abc import AsyncIterator

from gatepass_dataplane.leg import Leg
from gatepass_dataplane.mysql import packets
from gatepass_dataplane.mysql.packets import FULL, HEADER_BYTES, PIECE_BYTES
from gatepass_dataplane.postgres.refusals import violation

_MAX_COMMAND_BYTES = 1 << 30
"""The highest `max_allowed_packet` that a server can have."""


class Channel:
    def __init__(self, leg: Leg) -> None:
        self.leg = leg
        self.sequence = 0
        self._left = self._total = 0
        self._goes_on = False

    def send(self, payload: bytes) -> None:
        self.leg.write(packets.header(len(payload), self.sequence) + payload)
        self.sequence += 1

    async def receive(self) -> bytes:
        """A whole packet of a login."""
        await self._begin_packet()
        if self._left > PIECE_BYTES:
            raise violation("a packet of the login is too long")
        return await self._piece()

    async def begin_command(self) -> tuple[bytes, bytes]:
        """Its first header, and the first piece of what follows. `rest` has the others."""
        self.sequence = self._total = 0
        return await self._begin_packet(), await self._piece()

    async def rest(self) -> AsyncIterator[tuple[bytes, bytes]]:
        """Each further piece of the command, after the header if it begins a packet."""
        while self._left or self._goes_on:
            header = b"" if self._left else await self._begin_packet()
            yield header, await self._piece()

    async def _begin_packet(self) -> bytes:
        header = await self.leg.read(HEADER_BYTES)
        self._left, sequence = packets.read_header(header)
        expected, self.sequence = self.sequence & 0xFF, sequence + 1
        if sequence != expected:
            raise violation("packets are out of order")
        self._goes_on = self._left == FULL
        self._total += self._left
        if self._total > _MAX_COMMAND_BYTES:
            raise violation("a command is longer than 1 GiB")
        return header

    async def _piece(self) -> bytes:
        piece = await self.leg.read(min(self._left, PIECE_BYTES))
        self._left -= len(piece)
        return piece
