"""The protocol by hand: a client for what no library would send, and a scripted server."""

import socket
import ssl
import struct
import threading
from contextlib import contextmanager, suppress

PROTOCOL_41, SSL, SECURE, PLUGIN_AUTH = 1 << 9, 1 << 11, 1 << 15, 1 << 19
USUAL = 1 | PROTOCOL_41 | SECURE | PLUGIN_AUTH
NONCE = b"abcdefghij0123456789"
OK = b"\0\0\0\2\0\0\0"


def packet(payload, sequence=0):
    return len(payload).to_bytes(3, "little") + bytes([sequence]) + payload


def greeting(flags=0xFFFFFFFF, plugin=b"caching_sha2_password"):
    middle = struct.pack("<HBHHB", flags & 0xFFFF, 45, 2, flags >> 16, 21) + b"\xff" * 10
    return b"\n8.4.0\0\7\0\0\0" + NONCE[:8] + b"\0" + middle + NONCE[8:] + b"\0" + plugin + b"\0"


def login(flags=USUAL, user=b"nobody", proof=b"", plugin=b"mysql_native_password"):
    start = struct.pack("<IIB23x", flags, 1 << 24, 45)
    return start + user + b"\0" + bytes([len(proof)]) + proof + plugin + b"\0"


class Wire:
    def __init__(self, sock):
        self.sock, self.sequence = sock, 0
        sock.settimeout(20)

    @classmethod
    @contextmanager
    def to(cls, port):
        with socket.create_connection(("127.0.0.1", port)) as sock:
            yield cls(sock)

    def send(self, payload):
        self.sock.sendall(packet(payload, self.sequence))
        self.sequence += 1

    def receive(self):
        """None once the peer has hung up."""
        if len(header := self._exactly(4)) < 4:
            return None
        self.sequence = header[3] + 1
        return self._exactly(int.from_bytes(header[:3], "little"))

    def log_in(self, payload=None):
        self.receive()
        self.send(login() if payload is None else payload)
        return self.receive()

    def tell(self, command):
        self.sequence = 0
        self.send(command)

    def ask(self, command):
        self.tell(command)
        return self.receive()

    def until_eof(self):
        """The packets before it."""
        found = []
        while not (each := self.receive()).startswith(b"\xfe"):
            found.append(each)
        return found

    def _exactly(self, size):
        data = b""
        with suppress(ConnectionResetError):
            while len(data) < size and (more := self.sock.recv(size - len(data))):
                data += more
        return data


@contextmanager
def scripted(script, pem=None):
    """Yields a `mysql://` URL whose server greets, reads a login, and calls `script(wire, login)`.

    With `pem`, it offers TLS.
    """

    def converse(wire):
        wire.send(greeting(0xFFFFFFFF if pem else 0xFFFFFFFF & ~SSL))
        first = wire.receive()
        if first and int.from_bytes(first[:4], "little") & SSL:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(pem)
            wire.sock = context.wrap_socket(wire.sock, server_side=True)
            first = wire.receive()
        script(wire, first)

    def serve():
        with suppress(OSError):
            while True:
                wire = Wire(listener.accept()[0])
                with suppress(OSError):
                    converse(wire)
                wire.sock.close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield f"mysql://localhost:{listener.getsockname()[1]}"
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            thread.join(20)
