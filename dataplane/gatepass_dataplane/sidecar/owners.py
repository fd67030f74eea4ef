"""Which user of this Linux machine holds the other end of a loopback connection, or a UDP port.

TCP has no SO_PEERCRED, so the kernel's socket table is asked. A socket that its process has closed
has no inode and may show as root's; it counts as nobody's.
"""

import ipaddress
import socket
import struct
import sys
from contextlib import suppress
from pathlib import Path

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Endpoint = tuple[Address, int]

_NETLINK_SOCK_DIAG = 4
_SOCK_DIAG_BY_FAMILY = 20
_NLM_F_REQUEST = 1
_ALL_STATES = 0xFFFFFFFF
_NO_COOKIE = b"\xff" * 8
_MESSAGE_HEADER = struct.Struct("=IHHII")  # nlmsghdr: length, type, flags, sequence, port
_QUERY = struct.Struct("=BBxxI4s16s16s4x8s")  # inet_diag_req_v2
_ANSWER = struct.Struct("=4x4s44x12xII")  # of inet_diag_msg: both ports, uid, inode
_PORTS = struct.Struct(">HH")
_UDP_TABLES = (Path("/proc/net/udp"), Path("/proc/net/udp6"))
_TABLES = {4: Path("/proc/net/tcp"), 6: Path("/proc/net/tcp6")}


def endpoint(name: tuple[str, int]) -> Endpoint:
    """A socket's name, with IPv4 as IPv4 even if a dual-stack socket reported it."""
    address = ipaddress.ip_address(name[0])
    return getattr(address, "ipv4_mapped", None) or address, name[1]


def owner_of(peer: Endpoint, local: Endpoint) -> int | None:
    """The uid of the socket that is bound to `peer` and connected to `local`, if it is known."""
    try:
        return owner_by_netlink(peer, local)
    except OSError:
        return owner_by_proc(peer, local)


def sender_of(peer: Endpoint, local: Endpoint) -> int | None:
    """The uid of the UDP socket that would get a reply from `local` to `peer`, if it is known."""
    try:
        return sender_by_netlink(peer, local)
    except OSError:
        return sender_by_proc(peer)


def owner_by_netlink(peer: Endpoint, local: Endpoint) -> int | None:
    ports, uid = _describe(socket.IPPROTO_TCP, peer, local)
    # With the connection gone, the lookup settles for a listener on the same port.
    return uid if ports == (peer[1], local[1]) else None


def sender_by_netlink(peer: Endpoint, local: Endpoint) -> int | None:
    # For UDP, the kernel reads the query as a packet's source and destination.
    return _describe(socket.IPPROTO_UDP, local, peer)[1]


def _describe(protocol: int, one: Endpoint, other: Endpoint) -> tuple[tuple[int, ...], int | None]:
    family = socket.AF_INET if one[0].version == 4 else socket.AF_INET6
    ports = _PORTS.pack(one[1], other[1])
    query = _QUERY.pack(
        family, protocol, _ALL_STATES, ports, one[0].packed, other[0].packed, _NO_COOKIE
    )
    size = _MESSAGE_HEADER.size + len(query)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(_MESSAGE_HEADER.pack(size, _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST, 1, 0) + query)
        reply = kernel.recv(4096, socket.MSG_DONTWAIT)  # The kernel answers within `send`.
    if _MESSAGE_HEADER.unpack_from(reply)[1] != _SOCK_DIAG_BY_FAMILY:
        # One error number stands for both: no such socket, and no diag module in this kernel.
        raise OSError("the kernel did not describe the socket")
    found_ports, uid, inode = _ANSWER.unpack_from(reply, _MESSAGE_HEADER.size)
    return _PORTS.unpack(found_ports), int(uid) if inode else None


def owner_by_proc(peer: Endpoint, local: Endpoint) -> int | None:
    for version in {peer[0].version, 6}:
        wanted = [_as_in_table(peer, version), _as_in_table(local, version)]
        try:
            with _TABLES[version].open() as table:
                for columns in map(str.split, table):
                    if columns[1:3] == wanted and columns[9] != "0":
                        return int(columns[7])
        except OSError:
            continue
    return None


def sender_by_proc(peer: Endpoint) -> int | None:
    """A socket that is not connected has no address in the table, so all on that port count."""
    port, owners = f":{peer[1]:04X}", set[int]()
    for path in _UDP_TABLES:
        with suppress(OSError), path.open() as table:
            owners |= {int(row[7]) for row in map(str.split, table) if row[1].endswith(port)}
    return owners.pop() if len(owners) == 1 else None


def _as_in_table(where: Endpoint, version: int) -> str:
    address, port = where
    packed = address.packed
    if version > address.version:
        packed = bytes(10) + b"\xff\xff" + packed
    words = (int.from_bytes(packed[i : i + 4], sys.byteorder) for i in range(0, len(packed), 4))
    return "".join(f"{word:08X}" for word in words) + f":{port:04X}"
