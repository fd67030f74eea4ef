"""A stand-in for an API, so that the example needs no network."""

import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

PORT = 18471


class Forecast(BaseHTTPRequestHandler):
    def do_GET(self):
        body = b'{"tomorrow": "sunny"}'
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def weather_service():
    try:
        server = HTTPServer(("127.0.0.1", PORT), Forecast)
    except OSError as error:
        sys.exit(f"the example needs port {PORT}: {error.strerror}")
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield
