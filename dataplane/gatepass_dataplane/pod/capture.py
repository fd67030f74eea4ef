"""Transparent mode: the rules that redirect a pod's connections, and where each was going."""

import asyncio
import os
import shutil
import socket
import subprocess
from ipaddress import ip_address

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass_dataplane.pod.names import IPV4_RANGE, IPV6_RANGE

_SO_ORIGINAL_DST = 80
_SOCKADDR_BYTES = 28
_NFT_SECONDS = 30
# One transaction. Adding the table first lets the deletion succeed on a first run too. The pod
# reaches its loopback and its own addresses through `lo`.
_RULES = """
add table {family} gatepass
delete table {family} gatepass
table {family} gatepass {{
    chain output {{
        type nat hook output priority -100; policy accept;
        meta skuid {uid} return
        {family} daddr {names} meta l4proto tcp redirect to :{port}
        oifname "lo" return
        udp dport 53 redirect to :53
        tcp dport 53 redirect to :53
        meta l4proto tcp redirect to :{port}
    }}
}}
"""


def install_rules(port: int, sidecar_uid: int) -> None:
    _load(_RULES.format(family="ip", names=IPV4_RANGE, port=port, uid=sidecar_uid))
    try:
        _load(_RULES.format(family="ip6", names=IPV6_RANGE, port=port, uid=sidecar_uid))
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


def original_destination(transport: asyncio.Transport) -> Destination | None:
    """Where a redirected connection was going. None for one that was made straight to us."""
    sock = transport.get_extra_info("socket")
    is_ipv4 = sock.family == socket.AF_INET
    level = socket.IPPROTO_IP if is_ipv4 else socket.IPPROTO_IPV6
    try:
        raw = sock.getsockopt(level, _SO_ORIGINAL_DST, _SOCKADDR_BYTES)
        here = sock.getsockname()[:2]
    except OSError:
        return None
    address = ip_address(raw[4:8] if is_ipv4 else raw[8:24])
    original = Destination(str(address), int.from_bytes(raw[2:4]))
    return None if original == here else original


def _load(rules: str) -> None:
    nft = shutil.which("nft", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
    if nft is None:
        raise GatepassError("transparent mode needs the program nft, which this image lacks")
    try:
        result = subprocess.run(
            [nft, "-f", "-"], input=rules, capture_output=True, text=True, timeout=_NFT_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise GatepassError(f"cannot run nft: {error}") from None
    if result.returncode != 0:
        raise GatepassError(
            "cannot install the capture rules, which need NET_ADMIN and a kernel with nftables "
            f"NAT (resolver mode needs neither): {result.stderr.strip()[:1000]}"
        )
