"""The connector's file: what it means, and what is said of one that is wrong."""

import re
from pathlib import Path

import pytest
import yaml

from gatepass.errors import GatepassError
from gatepass_dataplane.connector.loading import PROXY_VARIABLE, load

INITIATORS = [{"listen": "127.0.0.1:0", "target": "sv::tools"}]
CALLER = {"identity": "agent-alpha", "keyFile": "agent.key"}
SPRAWLING = {"name": "b", "url": "http://a", "allowPaths": ["/" + "{a,b}" * 6] * 9}
WORDY = {"url": "http://a/" + "x" * 900, "allowMethods": ["X" * 32] * 64}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.delenv(PROXY_VARIABLE, raising=False)

    def read(text=None, **fields):
        file = tmp_path / "connector.yaml"
        usual = {"gateways": ["localhost:8443"], "backends": []}
        file.write_bytes(text or yaml.safe_dump(usual | fields).encode())
        return load(file)

    return read


@pytest.mark.parametrize(
    ("fields", "address", "offered"),
    [
        ({"url": "http://App.test/"}, "app.test:80", ("http", False, "app.test", "")),
        (
            {"url": "https://a.test:8443/x/./y/"},
            "a.test:8443",
            ("http", True, "a.test:8443", "/x/y"),
        ),
        ({"url": "http://[::1]:443"}, "[::1]:443", ("http", False, "[::1]:443", "")),
        ({"url": "WSS://a.test"}, "a.test:443", ("ws", True, "a.test", "")),
        ({"url": "tcp://a.test:6379"}, "a.test:6379", ("tcp", False, "", "")),
        ({"url": "a.test:53", "kind": "udp"}, "a.test:53", ("udp", False, "", "")),
        ({"url": "postgresql://a.test"}, "a.test:5432", ("postgres", False, "", "")),
        ({"url": "unix:///run/a@1.sock"}, "/run/a@1.sock", ("http", False, "localhost", "")),
        ({"url": "unix:///run/pg", "kind": "postgres"}, "/run/pg", ("postgres", False, "", "")),
    ],
    ids=range(9),
)
def test_a_url_gives_an_address_and_an_offer(read, fields, address, offered):
    (backend,) = read(backends=[{"name": "b", **fields}]).setup.backends
    offer = backend.offer
    assert str(backend.url.address) == address
    assert (offer.kind, offer.uses_tls, offer.authority, offer.path) == offered


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"url": "a.test:80"}, "url: needs a scheme"),
        ({"url": "ftp://a.test"}, "url: must be a URL"),
        ({"url": "http://a.test/?x=1"}, "no query"),
        ({"url": "tcp://a.test"}, "with a port"),
        ({"url": "tcp://*.test:1"}, "wildcard"),
        ({"url": "postgres://a.test/orders"}, "must have no path"),
        ({"url": "unix://run/a.sock"}, "whole path"),
        ({"url": "unix:///" + "a" * 200}, "107 bytes"),
        ({"url": "postgres://a.test", "kind": "tcp"}, "kind: must be postgres"),
        ({"url": "unix:///a", "kind": "udp"}, "kind: must be http or ws"),
        ({"url": "tcp://a.test:1", "allowPaths": ["/*"]}, "allowPaths: does nothing"),
        ({"url": "http://a.test", "maxDatagramBytes": 9}, "maxDatagramBytes: does nothing"),
        ({"url": "http://a.test", "allowPaths": ["v1"]}, r"allowPaths\[0\]: must begin"),
        ({"url": "http://a.test", "allowMethods": ["trace"]}, "never forwarded"),
        ({"url": "http://a.test", "allow_paths": []}, "did you mean `allowPaths`"),
        ({"url": "tcp://a.test:1", "allowRemoteHints": ["[a"]}, "not closed"),
        ({"url": "tcp://a.test:1", "maxBytes": 0}, "at least 1"),
    ],
    ids=range(17),
)
def test_a_wrong_backend_is_explained(read, fields, cause):
    with pytest.raises(GatepassError, match=cause):
        read(backends=[{"name": "b", **fields}])


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"gateways": []}, "gateways: must not be empty"),
        ({"gateways": ["a:1", "A:1"]}, "listed twice"),
        ({"backends": [{"name": "b", "url": "tcp://a:1"}] * 2}, "b is listed twice"),
        ({"backends": None}, "nothing to do"),
        ({"service": "tools"}, "NAMESPACE/NAME"),
        ({"service": "a/b", "services": ["a/c"]}, "not both"),
        (
            {"service": "a/b", "backends": [{"name": "b", "url": "tcp://a:1", "service": "a/c"}]},
            "not among",
        ),
        ({"serverName": "a.test:443"}, "no port"),
        ({"join": {"serviceAccountTokenFile": "t"}}, "join.caFile: is required"),
        ({"join": {"tokenFile": "t", "caFile": "c"}}, "goes only with"),
        ({"outerCaFile": "connector.yaml"}, "connector.yaml: .*certificate"),
        ({"initiators": INITIATORS}, "caller: is required"),
        ({"caller": CALLER}, "does nothing"),
        ({"initiators": INITIATORS, "caller": CALLER, "backends": None}, "caller.caFile"),
        ({"initiators": INITIATORS, "caller": {"serviceAccount": True}}, "needs `join"),
        ({"initiators": INITIATORS, "caller": CALLER | {"identity": " ann"}}, "a space at"),
        ({"backends": [SPRAWLING]}, "backends: their paths and hints may have"),
        ({"backends": [WORDY | {"name": f"b{n}"} for n in range(64)]}, "rules take over"),
    ],
    ids=range(18),
)
def test_a_wrong_file_is_explained(read, fields, cause):
    with pytest.raises(GatepassError, match=cause):
        read(**fields)


def test_each_fault_has_its_line(read):
    text = b"gateways: [a:1]\ntransport: quic\nbackends:\n  - name: b\n    url: tcp://a\n"
    with pytest.raises(GatepassError) as raised:
        read(text)
    assert [(problem.line, problem.field) for problem in raised.value.problems] == [
        (2, "transport"),
        (5, "backends[0].url"),
    ]


@pytest.mark.parametrize(
    "fields",
    [
        {"proxy": "socks5://me:hunter2@proxy.test:1080"},
        {"gateways": ["http://me:hunter2@proxy.test:3128"]},
        {"backends": [{"name": "b", "url": "postgres://me:hunter2@db.test"}]},
        {"backends": [{"name": "b", "url": "postgres://me:hunter2/x@db.test"}]},
        {"backends": [{"name": "b", "url": "postgres://db.test?password=hunter2"}]},
    ],
    ids=range(5),
)
def test_no_error_quotes_a_password(read, fields):
    with pytest.raises(GatepassError) as raised:
        read(**fields)
    assert "hunter2" not in str(raised.value)


def test_a_bad_proxy_in_the_environment_is_named_as_such(read, monkeypatch):
    monkeypatch.setenv(PROXY_VARIABLE, "me:hunter2@proxy.test")
    with pytest.raises(GatepassError, match=f"^{PROXY_VARIABLE}: ") as raised:
        read()
    assert "hunter2" not in str(raised.value)


def test_paths_are_relative_to_the_file(read, tmp_path):
    proof = read(join={"serviceAccountTokenFile": "token", "caFile": "/etc/ca.crt"}).proof()
    assert (proof.token_file, proof.ca_file) == (tmp_path / "token", Path("/etc/ca.crt"))


def test_what_a_reload_may_change(read):
    running = read().settings
    free = {"gateways": ["b:1"], "transport": "h2", "service": "a/b", "drainTimeout": "1s"}
    assert read(**free).settings.needing_restart(running) == []
    assert read(join={"tokenFile": "new"}).settings.needing_restart(running) == []
    calling = {"initiators": INITIATORS, "caller": CALLER | {"caFile": "c"}}
    rekeyed = calling | {"caller": CALLER | {"keyFile": "new.key"}}
    assert read(**rekeyed).settings.needing_restart(read(**calling).settings) == []
    assert read(**calling, backends=None).settings.needing_restart(read(**calling).settings) == [
        "whether there is a list of backends"
    ]


def test_the_manuals_files_are_valid(read):
    page = (Path(__file__).parents[2] / "docs/connectors.md").read_text()
    serving, calling = map(str.encode, re.findall(r"```yaml\n(gateways.*?)```", page, re.DOTALL))
    assert [each.offer.kind for each in read(serving).setup.backends] == ["http", "tcp", "postgres"]
    assert read(calling).settings.relay.allowed_targets == ("sv::memory",)
