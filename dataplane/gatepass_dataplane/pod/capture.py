"""Transparent mode: the rules that redirect a pod's connections, and where each was going."""

import asyncio
import os
import shutil
import socket
import subprocess
from collections.abc import Mapping, Sequence
from ipaddress import ip_address

from gatepass.destinations import Destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass_dataplane.pod.names import IPV4_RANGE, IPV6_RANGE

_SO_ORIGINAL_DST = 80
_SOCKADDR_BYTES = 28
_NOT_REDIRECTED = "it was made straight to the capture port"
_PROGRAM_SECONDS = 30
# One transaction. Adding the table first lets the deletion succeed on a first run too.
_RULES = """
add table {family} gatepass
delete table {family} gatepass
table {family} gatepass {{
    chain output {{
        type nat hook output priority -100; policy accept;
        {sidecar}
        {family} daddr {names} meta l4proto tcp redirect to :{port}
        {local} return
        udp dport 53 redirect to :53
        tcp dport 53 redirect to :53
        meta l4proto tcp redirect to :{port}
    }}
}}
"""


def install_rules(port: int, sidecar_uid: int) -> None:
    # The pod reaches its loopback and its own addresses through `lo`.
    local = dict.fromkeys(("ip", "ip6"), 'oifname "lo"')
    try:
        redirect(port, local, sidecar=f"meta skuid {sidecar_uid} return")
    except GatepassError as error:
        raise GatepassError(f"{error} (resolver mode needs none of this)") from None


def redirect(port: int, local: Mapping[str, str], sidecar: str = "") -> None:
    """For each of nft's families, `local` matches what stays in this namespace."""

    def load(family: str, names: object) -> None:
        rules = _RULES.format(
            family=family, names=names, port=port, sidecar=sidecar, local=local[family]
        )
        run_network_program(
            ["nft", "-f", "-"],
            rules,
            "cannot install the capture rules, which need NET_ADMIN and a kernel with nftables NAT",
        )

    load("ip", IPV4_RANGE)
    try:
        load("ip6", IPV6_RANGE)
    except GatepassError:
        if routes_ipv6():
            raise


def routes_ipv6() -> bool:
    """Without a route, a connection fails before any rule sees it. Asking sends no packet."""
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.connect((str(IPV6_RANGE[1]), 1))
    except OSError:
        return False
    return True


def has_ipv6_loopback() -> bool:
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.bind(("::1", 0))
    except OSError:
        return False
    return True


def original_destination(transport: asyncio.Transport) -> Destination:
    """Where a redirected connection was going."""
    sock = transport.get_extra_info("socket")
    is_ipv4 = sock.family == socket.AF_INET
    level = socket.IPPROTO_IP if is_ipv4 else socket.IPPROTO_IPV6
    try:
        raw = sock.getsockopt(level, _SO_ORIGINAL_DST, _SOCKADDR_BYTES)
        here = sock.getsockname()[:2]
    except OSError:
        raise InvalidValueError(_NOT_REDIRECTED) from None
    address = ip_address(raw[4:8] if is_ipv4 else raw[8:24])
    original = Destination(str(address), int.from_bytes(raw[2:4]))
    if original == here:
        raise InvalidValueError(_NOT_REDIRECTED)
    return original


def run_network_program(argv: Sequence[str], script: str, failure: str) -> None:
    """`failure` begins the error's message."""
    name, *arguments = argv
    program = shutil.which(name, path=os.pathsep.join(["/usr/sbin", "/sbin", *os.get_exec_path()]))
    if program is None:
        raise GatepassError(f"{failure}: the program {name} is not installed")
    try:
        result = subprocess.run(
            [program, *arguments],
            input=script,
            capture_output=True,
            text=True,
            timeout=_PROGRAM_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise GatepassError(f"cannot run {name}: {error}") from None
    if result.returncode != 0:
        raise GatepassError(f"{failure}: {result.stderr.strip()[:1000]}")
