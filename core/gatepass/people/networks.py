"""The proxy, if any, that the environment names for a host."""

from urllib.request import getproxies_environment, proxy_bypass

from gatepass.destinations import Destination
from gatepass.http.origins import Origin
from gatepass.tunnel.dialling import Dialer


def proxy_for(host: str, port: int) -> str | None:
    """By `HTTPS_PROXY` and `NO_PROXY`. Loopback is never proxied."""
    proxy = getproxies_environment().get("https")
    if not proxy or Origin("https", host, port).is_loopback or proxy_bypass(f"{host}:{port}"):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def dialer_for(gateway: Destination) -> Dialer:
    return Dialer(proxy=proxy_for(*gateway))
