"""An agent that knows nothing of Gatepass, with the standard library alone.

Each line of input, or else each argument, is a call in JSON: a function's name and its arguments.
"""

import http.client
import json
import os
import socket
import ssl
import sys
import threading
import time
import urllib.error
import urllib.request
from collections import Counter
from pathlib import Path

PATIENCE = 10
held = None
outcomes = Counter()
enough = threading.Event()


def split(destination):
    host, _, port = destination.rpartition(":")
    return host, int(port)


def fetch(url, headers=(), body=None):
    """Through the proxy variables if there are any: urllib reads them by itself."""
    request = urllib.request.Request(url, body and body.encode(), dict(headers))
    try:
        response = urllib.request.urlopen(request, timeout=PATIENCE)
    except urllib.error.HTTPError as refusal:
        response = refusal
    except OSError as error:
        return {"status": repr(error)}
    with response:
        return summary(response) | {"body": response.read().decode()}


def summary(response):
    return {
        "status": response.status,
        "reason": response.headers.get("gatepass-reason"),
        "record": response.headers.get("gatepass-audit-id"),
    }


def has_proxy():
    return "https" in urllib.request.getproxies()


def connect(destination):
    """CONNECT, through the proxy that HTTPS_PROXY names."""
    proxy = urllib.request.getproxies()["https"].removeprefix("http://").rstrip("/")
    with socket.create_connection(split(proxy), PATIENCE) as connection:
        connection.sendall(
            f"CONNECT {destination} HTTP/1.1\r\nHost: {destination}\r\n\r\n".encode()
        )
        with http.client.HTTPResponse(connection, method="CONNECT") as response:
            response.begin()
            return summary(response)


def hold(destination):
    """A raw socket: no proxy, no SNI and no Host header."""
    global held
    try:
        held = socket.create_connection(split(destination), PATIENCE)
    except OSError:
        return False
    return still_echoes()


def still_echoes():
    return answers(held)


def is_cut(seconds=30):
    held.settimeout(seconds)
    try:
        return held.recv(1) == b""
    except TimeoutError:
        return False
    except OSError:
        return True


def echoes(destination):
    try:
        with socket.create_connection(split(destination), PATIENCE) as connection:
            return answers(connection)
    except OSError:
        return False


def accepts(destination):
    try:
        socket.create_connection(split(destination), 3).close()
    except OSError:
        return False
    return True


def answers(connection):
    try:
        connection.sendall(b"?")
        return connection.recv(1) == b"?"
    except OSError:
        return False


def poll(way, destination, pause):
    end = time.monotonic() + 30
    while time.monotonic() < end:
        if connect(destination)["status"] == 200 if way == "proxy" else echoes(destination):
            return True
        time.sleep(pause)
    return False


def start_traffic(url, destination):
    def traffic():
        while not enough.wait(0.03):
            try:
                outcomes[f"fetch {fetch(url)['status']}"] += 1
            except (OSError, http.client.HTTPException) as error:
                outcomes[f"fetch {error!r}"] += 1
            outcomes[f"echoes {echoes(destination)}"] += 1

    global worker
    worker = threading.Thread(target=traffic, daemon=True)
    worker.start()


def stop_traffic():
    assert worker.is_alive()
    enough.set()
    worker.join()
    return outcomes


def readable(path):
    """The files under `path` that can be read, here or through any other process's root."""
    found = set()
    for process in filter(str.isdigit, os.listdir("/proc")):  # noqa: PTH208
        for folder, _, names in os.walk(f"/proc/{process}/root{path}"):
            found |= {name for name in names if os.access(Path(folder, name), os.R_OK)}
    return sorted(found)


def post(address, name, ca, path, token, body):
    """HTTPS to an address, whose certificate must be for `name`."""
    connection = http.client.HTTPConnection(name)
    plain = socket.create_connection(split(address), PATIENCE)
    connection.sock = ssl.create_default_context(cadata=ca).wrap_socket(plain, server_hostname=name)
    connection.request("POST", path, body, {"Authorization": f"Bearer {token}"})
    response = connection.getresponse()
    return {"status": response.status, "body": response.read().decode()}


if __name__ == "__main__":
    for line in sys.argv[1:] or sys.stdin:
        function, *arguments = json.loads(line)
        print(json.dumps(globals()[function](*arguments)))
