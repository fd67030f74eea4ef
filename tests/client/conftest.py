import asyncio
import ssl
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import httpx
import pytest
import requests

from gatepass.client import AsyncHTTPXTransport, HTTPXTransport, RequestsAdapter
from gatepass_dataplane.sidecar.surfaces import Surfaces, open_surfaces
from tests.support.waiting import DEADLINE


class Httpx:
    """The three clients, behind one blocking face."""

    network_error = httpx.TransportError
    timeout_error = httpx.TimeoutException

    def __init__(self, target, trust, **options):
        transport = HTTPXTransport(target, verify=_context(trust), **options)
        self._client = httpx.Client(transport=transport, timeout=DEADLINE, follow_redirects=True)
        self.send, self.close = self._client.request, self._client.close

    def upload(self, url, chunks):
        return self.send("POST", url, content=iter(chunks))

    def chunks(self, url):
        with self._client.stream("GET", url) as response:
            yield from response.iter_bytes()


class AsyncHttpx(Httpx):
    def __init__(self, target, trust, **options):
        transport = AsyncHTTPXTransport(target, verify=_context(trust), **options)
        self._client = httpx.AsyncClient(
            transport=transport, timeout=DEADLINE, follow_redirects=True
        )
        self._loop = asyncio.new_event_loop()
        self._run = self._loop.run_until_complete

    def send(self, *arguments, **options):
        return self._run(self._client.request(*arguments, **options))

    def upload(self, url, chunks):
        async def body():
            for chunk in chunks:
                yield chunk

        return self.send("POST", url, content=body())

    def chunks(self, url):
        response = self._run(self._client.send(self._client.build_request("GET", url), stream=True))
        body = response.aiter_bytes()
        while chunk := self._run(anext(body, None)):
            yield chunk

    def close(self):
        self._run(self._client.aclose())
        self._run(self._loop.shutdown_asyncgens())
        self._loop.close()


class Requests:
    network_error = requests.RequestException
    timeout_error = requests.Timeout

    def __init__(self, target, trust, **options):
        self._session, self._verify = requests.Session(), str(trust) if trust else True
        for scheme in ("http://", "https://"):
            self._session.mount(scheme, RequestsAdapter(target, **options))
        self.close = self._session.close

    def send(self, method, url, timeout=DEADLINE, **options):
        return self._session.request(method, url, timeout=timeout, verify=self._verify, **options)

    def upload(self, url, chunks):
        return self.send("POST", url, data=iter(chunks))

    def chunks(self, url):
        with self.send("GET", url, stream=True) as response:
            yield from response.iter_content(None)


def _context(trust):
    return ssl.create_default_context(cafile=trust)


@pytest.fixture(params=[Httpx, AsyncHttpx, Requests], ids=lambda kind: kind.__name__)
def library(request):
    with ExitStack() as stack:

        def make(target=None, *, trust=None, **options):
            return stack.enter_context(closing(request.param(target, trust, **options)))

        yield make


@pytest.fixture
def socket_path():
    with tempfile.TemporaryDirectory() as folder:  # Short enough for a socket's name.
        yield Path(folder) / "s.sock"


@pytest.fixture
def surfaces(served, socket_path):
    """Adds surfaces to the agent's sidecar. A relay listens at `socket_path`."""

    def start(*initiators, **relay):
        declared = Surfaces(
            initiators=[{"listen": "127.0.0.1:0", **each} for each in initiators],
            relay={"listen": socket_path, **relay} if relay else None,
        )
        assert served.proxy
        return served.installation.call(open_surfaces(declared, served.sidecar))

    return start


@pytest.fixture(params=["proxy", "relay"])
def way(request, served, surfaces, socket_path, monkeypatch):
    """Puts the sidecar's proxy or a relay's socket in the environment."""
    if request.param == "relay":
        targets = ["*.default.gatepass.internal:80", "*.example.com:443"]
        surfaces(profile="sidecar-own", allowedTargets=targets)
        monkeypatch.setenv("GATEPASS_SIDECAR", str(socket_path))
    else:
        monkeypatch.delenv("GATEPASS_SIDECAR", raising=False)
        monkeypatch.setenv("http_proxy", served.proxy)
