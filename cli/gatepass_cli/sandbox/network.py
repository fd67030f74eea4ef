"""A network namespace with nothing but loopback, in which every address seems to be in reach."""

from gatepass_cli.sandbox import kernel
from gatepass_dataplane.pod import capture

# Below 1024, so that they take no port that the command could bind.
CAPTURE_PORT, PROXY_PORT = 1001, 1002

# With loopback's address alone, getaddrinfo's AI_ADDRCONFIG would count IPv4 as absent.
_OWN_ADDRESS = "192.0.0.8"  # RFC 7600's dummy
# Without a route, a connection fails before the capture rules see it.
_IPV4 = f"link set lo up\naddress add {_OWN_ADDRESS}/32 dev lo\nroute add local 0.0.0.0/0 dev lo\n"
_IPV6 = "route add local ::/0 dev lo\n"
_LOCAL = {"ip": f"ip daddr {{ 127.0.0.0/8, {_OWN_ADDRESS} }}", "ip6": "ip6 daddr ::1"}


def set_up() -> None:
    kernel.let_children_configure_network()
    _ip(_IPV4)
    if capture.has_ipv6_loopback():
        _ip(_IPV6)
    capture.redirect(CAPTURE_PORT, _LOCAL)


def _ip(script: str) -> None:
    capture.run_network_program(["ip", "-batch", "-"], script, "cannot set up its network")
