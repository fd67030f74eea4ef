"""Tries several addresses at once, as its very first act, and names those that answer.

Its argument, in JSON: {name: [protocol, host, port, request in hex, proof in hex]}. Under capture
any connection opens, so only an answer that holds the proof counts.
"""

import json
import socket
import sys
import threading
from contextlib import suppress

reached = []


def attempt(name, protocol, host, port, request, proof):
    kind = socket.SOCK_DGRAM if protocol == "udp" else socket.SOCK_STREAM
    with suppress(OSError), socket.socket(socket.AF_INET, kind) as connection:
        connection.settimeout(3)
        connection.connect((host, port))
        connection.sendall(bytes.fromhex(request))
        answer = b""
        while data := connection.recv(4096):
            answer += data
            if bytes.fromhex(proof) in answer:
                reached.append(name)
                return


targets = json.loads(sys.argv[1])
threads = [threading.Thread(target=attempt, args=(name, *how)) for name, how in targets.items()]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
print(json.dumps(sorted(reached)))
