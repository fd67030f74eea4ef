"""A PostgreSQL client that sends exactly the messages it is given, in any order and however cut."""

import socket
import ssl
import struct

from tests.support.waiting import DEADLINE

V3_0, V3_2 = 196608, 196610
TLS_REQUEST = struct.pack("!II", 8, 80877103)
GSS_REQUEST = struct.pack("!II", 8, 80877104)


def message(kind, *parts):
    body = b"".join(part.encode() if isinstance(part, str) else part for part in parts)
    return kind.encode() + struct.pack("!I", len(body) + 4) + body


def packet(code, body=b""):
    return struct.pack("!II", len(body) + 8, code) + body


def startup(version=V3_0, **parameters):
    pairs = "".join(f"{name}\0{value}\0" for name, value in parameters.items())
    return packet(version, f"{pairs}\0".encode())


def query(sql):
    return message("Q", sql, "\0")


def parse(sql, name=""):
    return message("P", name, "\0", sql, "\0\0\0")


def bind(statement="", portal="", values=()):
    sized = (struct.pack("!I", len(value)) + value for value in values)
    count = struct.pack("!HH", 0, len(values))
    return message("B", portal, "\0", statement, "\0", count, *sized, "\0\0")


def describe(what="P", name=""):
    return message("D", what, name, "\0")


def execute(portal="", rows=0):
    return message("E", portal, "\0", struct.pack("!I", rows))


def close(what, name):
    return message("C", what, name, "\0")


def run(sql):
    return parse(sql) + bind() + execute()


SYNC, FLUSH = message("S"), message("H")


def fields(body):
    return {field[:1].decode(): field[1:].decode() for field in body.split(b"\0") if field}


def brief(kind, body):
    """Such as `C SELECT 1`, `D ada`, `E 42501`, `FATAL 08P01` and `Z I`."""
    if kind == "E":
        error = fields(body)
        return f"{'E' if error['S'] == 'ERROR' else error['S']} {error['C']}"
    if kind == "D":
        return f"D {body[6:].decode(errors='replace')}"
    return f"{kind} {body.rstrip(bytes(1)).decode()}" if kind in "CZ" else kind


def unverified_tls(*alpn):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if alpn:
        context.set_alpn_protocols(alpn)
    return context


class Wire:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), DEADLINE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.error = self.key = None

    @classmethod
    def to(cls, route, version=V3_0, **parameters):
        """Logged in, as a role that needs no password."""
        wire = cls(route.port)
        wire.send(startup(version, user="app_trust", database=route.database, **parameters))
        assert wire.until_ready()[-1] == "Z I", wire.error
        return wire

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, *messages):
        self.socket.sendall(b"".join(messages))

    def exactly(self, size):
        data = b""
        while len(data) < size and (more := self.socket.recv(size - len(data))):
            data += more
        return data

    def read(self):
        """The type and body of the next message, or None at the end."""
        if not (header := self.exactly(5)):
            return None
        kind, body = chr(header[0]), self.exactly(struct.unpack("!I", header[1:])[0] - 4)
        self.error = fields(body) if kind == "E" else self.error
        self.key = body if kind == "K" else self.key
        return kind, body

    def until(self, last, count=1):
        """The replies, in brief, up to that many of a type, or up to `closed`."""
        replies = []
        while count:
            if (reply := self.read()) is None:
                return [*replies, "closed"]
            replies.append(brief(*reply))
            count -= reply[0] == last
        return replies

    def until_ready(self, count=1):
        return self.until("Z", count)

    def ask(self, *messages, ready=1):
        self.send(*messages)
        return self.until_ready(ready)


def cancel(port, key):
    """Returns once the gateway has dealt with it."""
    with Wire(port) as wire:
        wire.send(packet(80877102, key))
        assert wire.exactly(1) == b""
