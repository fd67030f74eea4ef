from ipaddress import ip_address

import pytest

from gatepass.permissions.addresses import admits
from gatepass.permissions.bundle import PinnedDelegation

EVERYTHING = ["0.0.0.0/0", "::/0"]
LOCAL = [
    *("127.0.0.1", "127.9.9.9", "0.0.0.0", "::1", "::", "169.254.169.254", "fe80::1", "224.0.0.1"),
    *("::ffff:127.0.0.1", "::ffff:169.254.169.254", "64:ff9b::7f00:1", "2002:7f00:1::", "::7f00:1"),
    *("100.100.100.200", "168.63.129.16", "fd00:ec2::254"),
]
PRIVATE = ["10.20.0.5", "172.16.0.1", "192.168.1.1", "100.64.0.1", "fd12::1", "::ffff:10.20.0.5"]
PUBLIC = ["93.184.216.34", "2606:2800:220:1::1", "::ffff:93.184.216.34"]


def reaches(destination, address, networks=()):
    return admits(PinnedDelegation(destination=destination, networks=networks), ip_address(address))


@pytest.mark.parametrize("address", LOCAL)
def test_only_a_literal_reaches_a_local_address(address):
    assert reaches(f"[{address}]:80" if ":" in address else f"{address}:80", address)
    for name in ("api.example.com:80", "*.example.com:80", "0x7f.1:80"):
        assert not reaches(name, address)
        assert not reaches(name, address, EVERYTHING)


def test_localhost_is_loopback_and_nothing_else():
    assert reaches("localhost:80", "127.0.0.1")
    assert reaches("localhost:80", "::1")
    assert not reaches("localhost:80", "169.254.169.254")
    assert not reaches("localhost:80", "10.0.0.1")
    assert not reaches("127.0.0.1:80", "127.0.0.2")


@pytest.mark.parametrize("address", PRIVATE)
def test_a_wildcard_reaches_only_the_private_networks_that_it_lists(address):
    assert reaches("db.example.com:80", address)
    assert not reaches("*.example.com:80", address)
    assert reaches("*.example.com:80", address, EVERYTHING)
    for name in ("*.example.com:80", "db.example.com:80"):
        assert reaches(name, address, ["10.20.0.0/16"]) == address.endswith("10.20.0.5")


@pytest.mark.parametrize("address", PUBLIC)
def test_any_name_reaches_a_public_address(address):
    assert reaches("*.example.com:80", address)
    assert reaches("*.example.com:80", address, ["10.20.0.0/16"])
