"""demo.py STATE: under `gatepass up`, starts a private service and its connector, and calls it."""

import os
import subprocess
import sys
import tempfile
import threading
import urllib.error
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

PORT = 18476
GATEPASS = sys.executable, "-m", "gatepass_cli"


class Notes(BaseHTTPRequestHandler):
    def do_GET(self):
        body = f"notes for {self.headers['X-Auth-User-ID']}".encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def start_connector(folder):
    create = "auth", "create-token", "--service", "agents/memory", "--state", sys.argv[1]
    token = subprocess.check_output([*GATEPASS, *create], text=True)
    config = Path(__file__).with_name("connector.yaml")
    return subprocess.Popen(
        [*GATEPASS, "connector", "--config", config, "--state", folder],
        env={**os.environ, "GATEPASS_JOIN_TOKEN": token},
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_until_registered(connector):
    for line in connector.stderr:
        if '"event": "registered"' in line:
            return
        print(line, end="", file=sys.stderr)
    sys.exit("the connector has ended")


def get(path):
    url = f"http://memory.agents.gatepass.internal{path}"
    print(f"\nGET {url}")
    try:
        with urllib.request.urlopen(url, timeout=10) as response:
            print(" ", response.status, response.read().decode())
    except urllib.error.HTTPError as refusal:
        print(" ", refusal.status, refusal.headers["Gatepass-Reason"])


try:
    server = ThreadingHTTPServer(("127.0.0.1", PORT), Notes)
except OSError as error:
    sys.exit(f"the example needs port {PORT}: {error.strerror}")
threading.Thread(target=server.serve_forever, daemon=True).start()
with tempfile.TemporaryDirectory() as folder, start_connector(folder) as connector:
    try:
        wait_until_registered(connector)
        get("/v1/notes")
        get("/admin")
    finally:
        connector.terminate()
