"""with_api.py COMMAND...: runs it beside a stand-in for an API that demands its key."""

import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

PORT = 18474


class Models(BaseHTTPRequestHandler):
    def do_GET(self):
        has_key = self.headers["Authorization"] == "Bearer only-an-example"
        body = b'{"models": ["small", "large"]}' if has_key else b""
        self.send_response(200 if has_key else 401)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


try:
    server = HTTPServer(("127.0.0.1", PORT), Models)
except OSError as error:
    sys.exit(f"the example needs port {PORT}: {error.strerror}")
threading.Thread(target=server.serve_forever, daemon=True).start()
sys.exit(subprocess.call(sys.argv[1:]))
