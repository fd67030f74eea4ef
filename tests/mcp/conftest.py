import httpx
import pytest

from tests.mcp.parts import TERMS, serving_http
from tests.support.served import INTERNAL


@pytest.fixture(scope="session")
def _site():
    with serving_http() as site:
        yield site


@pytest.fixture
def site(_site):
    _site.ran.clear()
    _site.seen.clear()
    return _site


@pytest.fixture
def publish(served, site):
    def publish(*documents, mcp=TERMS, **spec):
        served.publish_backend(*documents, **{"url": site.url, **spec}, kind="mcp", mcp=mcp)

    return publish


@pytest.fixture
def client_of(served):
    """For any agent, at any gateway."""

    def client_of(agent, gateway=None):
        installation = served.installation
        sidecar = served.enter(installation.sidecar(gateway or installation.up, agent))
        proxy = f"http://{installation.call(sidecar.serve_proxy('127.0.0.1', 0))}"
        return served.enter(httpx.Client(base_url=f"http://{INTERNAL}", proxy=proxy, timeout=30))

    return client_of
