"""A delegation as a bundle pins it."""

from ipaddress import IPv4Network, IPv6Network

from pydantic import AwareDatetime

from gatepass.permissions.parts import Part, Pattern
from gatepass.permissions.rows import Interval
from gatepass.times import BEGINNING, FOREVER


class Timed(Part):
    not_before: AwareDatetime = BEGINNING
    not_after: AwareDatetime = FOREVER

    @property
    def interval(self) -> Interval:
        return Interval(not_before=self.not_before, not_after=self.not_after)


class PinnedDelegation(Timed):
    destination: Pattern
    networks: tuple[IPv4Network | IPv6Network, ...] = ()
