"""Whatever users wrote stays text, and OCSF's own schema accepts every class."""

import json
import re
from functools import cache

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ocsf_json_schema import OcsfJsonSchemaEmbedded, get_ocsf_schema

from gatepass.audit.chain import Record
from gatepass.audit.details import encode_details
from gatepass.audit.export import ocsf
from gatepass.audit.export.events import Event
from gatepass.audit.export.formats import render
from gatepass.audit.export.syslog import syslog_message

ID = "gateway-3fa9c2d1e07b:42"
PIECES = ["\\", "=", "|", "\n", "\r", '"', " act=allow ", "\0", "\u2028", "é", "n", "}{", "😀"]
texts = st.lists(
    st.sampled_from(PIECES) | st.text(min_size=1, max_size=3), min_size=1, max_size=8
).map("".join)
seeded = settings(derandomize=True, max_examples=100, deadline=None)
DETAILS = {
    "source_identity": "user:alice",
    "source_peer_addr": "10.0.0.7:40000",
    "dest_authority": "*.example.com:443",
    "method": "POST",
    "path": "/v1",
    "status": 200,
    "duration_ms": 3,
    "statement": "SELECT 1",
    "bytes_client_to_dest": 5,
    "backend": "default/api",
    "reason": "why",
    "by": "root",
    "mcp": {"method": "tools/call", "tool": "search"},
}


def event(name="tunnel.denied", text=None, at=1893456000000001, **details):
    return Event.of(Record(ID[:-3], 42, at, name, text or encode_details(details), b"\xab"))


def read_cef(line):
    *header, rest = re.fullmatch(r"((?:[^|\\]|\\.)*)\|" * 7 + "(.*)", line).groups()
    pair = r"(\w+)=((?:[^=\\]|\\[=\\nr])*?)(?: (?=\w+=)|$)"
    assert re.sub(pair, "", rest) == ""
    pairs = re.findall(pair, rest)
    assert len(dict(pairs)) == len(pairs)
    breaks = {"n": "\n", "r": "\r"}
    return header, {k: re.sub(r"\\(.)", lambda m: breaks.get(m[1], m[1]), v) for k, v in pairs}


@cache
def schemas():
    return OcsfJsonSchemaEmbedded(get_ocsf_schema(version=ocsf.VERSION))


@cache
def validator(uid, profiles):
    name = schemas().lookup_class_name_from_uid(class_uid=uid)
    return jsonschema.Draft202012Validator(schemas().get_class_schema(name, list(profiles)))


def test_json_is_canonical_and_holds_what_doubles_and_utf8_cannot():
    odd = event(**{"\ufb33": 1e21, "😀": 2.0, "big": 1 << 60, "half": "\ud800"})
    assert render(odd, "json").decode() == (
        '{"details":{"big":"1152921504606846976","half":"\\\\ud800","😀":2,"\ufb33":1e+21},'
        f'"event":"tunnel.denied","hash":"ab","id":"{ID}","time":"2030-01-01T00:00:00.000001Z"}}'
    )


@pytest.mark.parametrize("form", ["json", "cef", "ocsf", "hec"])
@pytest.mark.parametrize("text", ["no JSON", '{"a":NaN}', '{"a":' + "[" * 500 + "]" * 500 + "}"])
def test_a_damaged_row_is_exported_too(form, text):
    assert ID.encode() in render(event(text=text, at=(1 << 63) - 1), form)


@seeded
@given(texts)
def test_text_stays_text_in_each_json_format(text):
    lines = [render(event(source_identity=text), form) for form in ("json", "hec", "ocsf")]
    assert not re.search(b"[\r\n]", b"".join(lines))
    plain, envelope, mapped = map(json.loads, lines)
    assert plain["details"] == mapped["unmapped"] == {"source_identity": text}
    assert envelope["event"] == plain
    assert mapped["actor"]["user"]["name"] == text


@seeded
@given(texts, texts)
def test_text_stays_text_in_cef(name, text):
    line = render(event(f"denied{name}", source_identity=text), "cef").decode()
    assert len(line.splitlines()) == 1
    header, fields = read_cef(line)
    unseen = "[\x00-\x09\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029]"
    assert fields["suser"] == re.sub(unseen, lambda m: f"\\u{ord(m[0]):04x}", text)
    assert json.loads(fields["cs1"]) == {"source_identity": text}
    assert (header[6], fields["act"], fields["externalId"]) == ("5", "deny", ID)


@seeded
@given(texts)
def test_long_cef_is_cut_between_escapes_and_says_so(text):
    keys = *DETAILS, "policy_decision"
    long = event(text * 99, **dict.fromkeys(keys, text * 400))
    assert len(syslog_message(long, "h" * 255)) < 8000
    assert read_cef(render(long, "cef").decode())[1]["cs6"] == "true"


def test_cef_names_the_ends_and_the_verdict():
    fields = read_cef(render(event("db_statement", decision="deny", **DETAILS), "cef").decode())[1]
    wanted = {"src": "10.0.0.7", "spt": "40000", "dhost": "*.example.com", "dpt": "443"}
    assert fields.items() >= (wanted | {"rt": "1893456000000", "outcome": "failure"}).items()
    assert "cs6" not in fields


@pytest.mark.parametrize(
    ("name", "type_uid", "status"),
    [
        ("session.started", 300201, 1),
        ("session.refused", 300201, 2),
        ("session.ended", 300202, 1),
        ("grant.denied", 300301, 2),
        ("policy.applied", 300403, 1),
        ("approval.voted", 300499, 1),
        ("ca.retired", 300404, 1),
        ("tunnel.allowed", 400101, 1),
        ("tunnel.closed", 400102, 1),
        ("tunnel_open_failed", 400104, 2),
        ("tunnel.denied", 400105, 2),
        ("proxy_http_routed", 400206, 1),
        ("mcp.refused", 600399, 2),
        ("db_connection", 600503, 1),
        ("db_statement", 600504, 1),
        ("not.yet_invented", 99, 1),
    ],
)
def test_ocsf_fits_its_schema_with_full_absent_or_mistyped_details(name, type_uid, status):
    full = ocsf.ocsf_event(event(name, **DETAILS))
    assert (full["type_uid"], full["status_id"]) == (type_uid, status)
    schema = validator(full["class_uid"], tuple(full["metadata"].get("profiles", ())))
    for details in (DETAILS, {}, dict.fromkeys(DETAILS, -1.5), dict.fromkeys(DETAILS, "[:\n")):
        schema.validate(json.loads(render(event(name, **details), "ocsf")))
    assert not schema.is_valid({k: v for k, v in full.items() if k != "time"})


def test_a_request_to_kubernetes_is_an_api_call():
    facts = {"verb": "delete", "resource": "pods", "name": "web"}
    mapped = ocsf.ocsf_event(event("proxy_http_routed", kubernetes=facts))
    assert (mapped["type_uid"], mapped["resources"]) == (600304, [{"name": "web"}])
