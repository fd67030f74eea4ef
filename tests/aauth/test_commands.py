"""`gatepass aauth`, as a user runs it."""

import json
import subprocess

import pytest
from typer.testing import CliRunner

from gatepass.errors import GatepassError
from gatepass_cli.main import app
from tests.aauth.signed import ISSUER, KEY, NOW
from tests.support.aauth import AUDIENCE
from tests.support.programs import GATEPASS

URL = f"{AUDIENCE}/data?a=1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "key").write_bytes(KEY.pem)
    (tmp_path / "jwks").write_text(json.dumps(ISSUER.jwks(KEY)))
    return tmp_path


def run(*arguments, given=None):
    return CliRunner().invoke(app, ["aauth", *arguments], input=given, catch_exceptions=False)


def report(*arguments, given=None):
    result = run("verify", "--json", *arguments, given=given)
    printed = json.loads(result.stdout)
    assert result.exit_code == (0 if printed["verified"] else 1)
    return printed


def raw(framing="Content-Length: 5", body="hello", *options):
    headers = run("sign", "POST", URL, "--key", "key", "-d", "hello", *options).stdout
    head = f"POST /data?a=1 HTTP/1.1\nHost: resource.example\n{headers}{framing}\n\n"
    return head.replace("\n", "\r\n") + body


def test_from_a_new_key_to_a_verified_request(folder):
    def gatepass(*arguments):
        return subprocess.run([GATEPASS, "aauth", *arguments], capture_output=True, text=True)

    (folder / "jwks").write_text(published := gatepass("keygen", "new").stdout)
    assert (folder / "new").stat().st_mode & 0o777 == 0o600
    assert "never overwritten" in gatepass("keygen", "new").stderr
    assert run("jwks", "new").stdout == published
    (folder / "headers").write_text(
        gatepass("sign", URL, "--key", "new", "--id", ISSUER.url).stdout
    )
    result = gatepass("verify", URL, "-H", "@headers", "--jwks", "jwks", "--strict")
    assert result.returncode == 0
    assert '  "@query": ?a=1\n' in result.stdout
    assert json.loads(published)["keys"][0]["kid"] in result.stdout.partition("Verified.")[2]


def test_a_failure_shows_the_base_and_the_step():
    result = run("verify", given=raw().replace("a=1", "a=2"))
    assert result.exit_code == 1
    assert '"@query": ?a=2' in result.stdout
    assert "Failed at step `signature` with invalid_signature" in result.stdout
    assert report(given=raw(body="hullo"))["step"] == "digest"
    assert report(given="GET / HTTP/1.1\nHost: a\n")["step"] == "headers"


def test_tokens_times_and_dialects(folder):
    (folder / "token").write_text(ISSUER.token("auth", KEY, now=NOW) + "\n")
    request = raw("Content-Length: 5", "hello", "--token", "token", "--at", str(NOW))
    then = ["--jwks", "jwks", "--at", str(NOW)]
    assert report(*then, "--audience", AUDIENCE, given=request)["claims"]["scope"] == [
        "read",
        "write",
    ]
    assert report(*then, given=request)["step"] == "token"
    assert report("--at", str(NOW + 61), given=request)["step"] == "time"
    (folder / "jwks").write_text('{"keys": []}')
    assert report(*then, "--audience", AUDIENCE, given=request)["error"] == "unknown_key"
    earlier = raw("Content-Length: 5", "hello", "--legacy")
    assert report(given=earlier)["verified"]
    assert not report("--strict", given=earlier)["verified"]


@pytest.mark.parametrize(
    "saved",
    [
        lambda: raw().encode(),
        lambda: raw().replace("\r\n", "\n").encode() + b"\n",
        lambda: raw().encode("utf-8-sig"),
        lambda: raw().encode("utf-16"),
        lambda: raw().replace(" /data", f" {AUDIENCE}/data").replace("HTTP/1.1", "HTTP/2").encode(),
        lambda: raw("Transfer-Encoding: chunked", "2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n").encode(),
    ],
)
def test_the_ways_a_request_is_saved(folder, saved):
    (folder / "request").write_bytes(saved())
    printed = report("request")
    assert (printed["verified"], printed["warnings"]) == (True, [])


def test_blank_lines_at_the_end_are_no_body():
    headers = run("sign", AUDIENCE, "--key", "key").stdout
    assert (
        report(given=f"GET / HTTP/1.1\nHost: resource.example\n{headers}\n \n\n")["warnings"] == []
    )


def test_further_headers_can_be_covered():
    request = raw("Content-Length: 5", "hello", "-H", "X-Tenant: a", "--cover", "X-Tenant")
    assert "x-tenant" in report(given=request)["covered"]
    assert report(given=request.replace("Tenant: a", "Tenant: b"))["step"] == "signature"


def test_it_says_what_was_not_checked():
    assert "not checked" in report(given=raw(body=""))["warnings"][0]
    headers = json.loads(run("sign", AUDIENCE, "-X", "POST", "--key", "key", "--json").stdout)
    options = [f"-H{name}: {value}" for name, value in headers.items()]
    assert len(report(f"{AUDIENCE}?a", "-d", "hello", *options)["warnings"]) == 2


@pytest.mark.parametrize(
    ("arguments", "given", "cause"),
    [
        (["sign", "resource.example", "--key", "key"], None, "URL must be"),
        (["sign", f"{AUDIENCE}/a b", "--key", "key"], None, "percent-encoded"),
        (["sign", URL, "--key", "jwks"], None, "not a PEM"),
        (["sign", URL, "--key", "key", "-H", "A: b\r\nC: d"], None, "NAME: VALUE"),
        (["sign", URL, "--key", "key", "-H", "Authorization: é"], None, "ASCII"),
        (["sign", "GET", URL, "-X", "PUT", "--key", "key"], None, "one method"),
        (["sign", URL, "--key", "key", "--cover", "x-absent"], None, "lacks it"),
        (["sign", URL, "--key", "key", "--cover", 'a" "b'], None, "no header's"),
        (["verify"], "", "must begin with"),
        (["verify"], "GET / HTTP/1.1\n\n", "no Host"),
        (["verify"], "GET / HTTP/1.1\nHost: a\nnonsense\n", "line 3"),
        (["verify"], "PUT / HTTP/1.1\nHost: a\nContent-Length: 9\n\nabc", "has 3 bytes"),
        (["verify"], "PUT / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n5\r\na", "chunks"),
        (["verify", URL, "--jwks", "key"], None, "key: the JWKS is unreadable"),
    ],
)
def test_bad_input_names_its_cause(arguments, given, cause):
    with pytest.raises(GatepassError, match=cause):
        run(*arguments, given=given)


@pytest.mark.parametrize(
    "options", [["--scheme", "jwt"], ["--scheme", "hwk", "--id", AUDIENCE], ["--kid", "a"]]
)
def test_options_that_do_not_go_together(options):
    assert run("sign", URL, "--key", "key", *options).exit_code == 2
