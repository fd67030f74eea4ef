"""Envoy as a CONNECT client that we did not write, and as the proxy to measure ourselves by."""

import json
import subprocess
from contextlib import asynccontextmanager

import psutil

from tests.support.programs import require
from tests.support.waiting import eventually

_API = "type.googleapis.com/envoy.extensions."
_WINDOWS = {"initial_stream_window_size": 16 << 20, "initial_connection_window_size": 256 << 20}


def client_config(gateway, tunnels, ca_pem, certificate_pem, key_pem):
    """Tunnel each local port in `tunnels` to its destination, through `gateway` (host, port)."""
    listeners = [
        _listener(
            port,
            "filters.network.tcp_proxy.v3.TcpProxy",
            cluster="gateway",
            tunneling_config={"hostname": str(destination)},
        )
        for port, destination in tunnels.items()
    ]
    tls = _tls_context(ca_pem, certificate_pem, key_pem)
    tls["validation_context"]["match_typed_subject_alt_names"] = [
        {"san_type": "DNS", "matcher": {"exact": "localhost"}}
    ]
    http2 = _typed(
        "upstreams.http.v3.HttpProtocolOptions",
        explicit_http_config={"http2_protocol_options": _WINDOWS},
    )
    cluster = _cluster("gateway", gateway) | {
        "typed_extension_protocol_options": {
            "envoy.extensions.upstreams.http.v3.HttpProtocolOptions": http2
        },
        "transport_socket": _extension(
            "transport_sockets.tls.v3.UpstreamTlsContext", common_tls_context=tls
        ),
    }
    return {"static_resources": {"listeners": listeners, "clusters": [cluster]}}


def terminator_config(port, upstreams, certificate_pem, key_pem):
    """Do a gateway's job without its policy: `upstreams` maps each destination to (host, port)."""
    routes = [
        {
            "match": {
                "connect_matcher": {},
                "headers": [{"name": ":authority", "string_match": {"exact": str(destination)}}],
            },
            "route": {
                "cluster": f"upstream{index}",
                "timeout": "0s",
                "upgrade_configs": [{"upgrade_type": "CONNECT", "connect_config": {}}],
            },
        }
        for index, destination in enumerate(upstreams)
    ]
    listener = _listener(
        port,
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        codec_type="HTTP2",
        http2_protocol_options={"allow_connect": True, **_WINDOWS},
        upgrade_configs=[{"upgrade_type": "CONNECT"}],
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        http_filters=[_extension("filters.http.router.v3.Router")],
    )
    tls = _tls_context(certificate_pem, certificate_pem, key_pem)
    tls["validation_context"]["trust_chain_verification"] = "ACCEPT_UNTRUSTED"
    listener["filter_chains"][0]["transport_socket"] = _extension(
        "transport_sockets.tls.v3.DownstreamTlsContext",
        require_client_certificate=True,
        common_tls_context=tls,
    )
    clusters = [_cluster(f"upstream{i}", address) for i, address in enumerate(upstreams.values())]
    return {"static_resources": {"listeners": [listener], "clusters": clusters}}


def proxy_config(port, upstream):
    """A plain HTTP/1.1 proxy, with no TLS, policy or log."""
    routes = [{"match": {"prefix": "/"}, "route": {"cluster": "upstream"}}]
    listener = _listener(
        port,
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        http_filters=[_extension("filters.http.router.v3.Router")],
    )
    clusters = [_cluster("upstream", upstream)]
    return {"static_resources": {"listeners": [listener], "clusters": clusters}}


@asynccontextmanager
async def running_envoy(config, folder):
    """Run Envoy with one worker until the block ends. Yields its `psutil.Process`."""
    listeners = config["static_resources"]["listeners"]
    ports = {listener["address"]["socket_address"]["port_value"] for listener in listeners}
    path = folder / f"envoy-{min(ports)}.json"
    path.write_text(json.dumps(config))
    log = path.with_suffix(".log")
    options = ["--disable-hot-restart", "--concurrency", "1", "--log-level", "warn"]
    with log.open("wb") as output:
        envoy = subprocess.Popen(
            [require("envoy"), "-c", path, *options], stdout=output, stderr=output
        )
    process = psutil.Process(envoy.pid)

    def is_listening():
        assert envoy.poll() is None, log.read_text()
        sockets = process.net_connections("tcp")
        return ports <= {each.laddr.port for each in sockets if each.status == psutil.CONN_LISTEN}

    try:
        await eventually(is_listening, "Envoy to listen", 60)
        yield process
    finally:
        envoy.kill()
        envoy.wait()


def _typed(kind, **fields):
    return {"@type": _API + kind, **fields}


def _extension(kind, **fields):
    return {"name": kind, "typed_config": _typed(kind, **fields)}


def _address(host, port):
    return {"socket_address": {"address": host, "port_value": port}}


def _listener(port, kind, **fields):
    return {
        "address": _address("127.0.0.1", port),
        "enable_reuse_port": False,
        "filter_chains": [{"filters": [_extension(kind, stat_prefix="test", **fields)]}],
    }


def _cluster(name, address):
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": _address(*address)}}]}]
    limits = dict.fromkeys(["max_connections", "max_pending_requests", "max_requests"], 100_000)
    return {
        "name": name,
        "connect_timeout": "10s",
        "load_assignment": {"cluster_name": name, "endpoints": endpoints},
        "circuit_breakers": {"thresholds": [limits]},
    }


def _tls_context(ca_pem, certificate_pem, key_pem):
    def inline(pem):
        return {"inline_string": pem.decode()}

    return {
        "alpn_protocols": ["h2"],
        "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
        "tls_certificates": [
            {"certificate_chain": inline(certificate_pem), "private_key": inline(key_pem)}
        ],
        "validation_context": {"trusted_ca": inline(ca_pem)},
    }
