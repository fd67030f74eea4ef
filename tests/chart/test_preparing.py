"""`gatepass setup prepare` against a small stand-in for the API, and `gatepass setup check`."""

import asyncio
import copy
import ssl

import pytest

from gatepass.errors import GatepassError
from gatepass.pki.ca import CertificateAuthority, Credential
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.resources.fields import parse_base64, write_base64
from gatepass.times import utc_now
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import CONFIG_MAP, SECRET, Api, ApiError
from gatepass_operator.kubernetes.crds import definitions
from gatepass_operator.kubernetes.logins import ENTRIES, Login
from gatepass_operator.kubernetes.setup import SecretEntry, prepare
from gatepass_operator.plan.claims import INSPECTION_CA
from tests.support.programs import GATEPASS
from tests.support.roles import run

MINE = SecretEntry("mine", "uri")
AUTHORITIES = names.CA, INSPECTION_CA


class Store(Api):
    """Keeps objects by path, and lets other tasks run before each call."""

    def __init__(self):
        self.objects = {}

    async def call(self, method, path, body=None, content_type=None, **query):
        await asyncio.sleep(0)
        if method == "POST" and (path := f"{path}/{body['metadata']['name']}") in self.objects:
            raise ApiError("already exists", 409)
        if method != "GET":
            metadata = {name: value for name, value in body["metadata"].items() if value}
            self.objects[path] = copy.deepcopy(body | {"metadata": metadata})
        if path not in self.objects:
            raise ApiError("not found", 404)
        return copy.deepcopy(self.objects[path])

    def put(self, name, **entries):
        data = {key: write_base64(text.encode()) for key, text in entries.items()}
        self.objects[SECRET.path("ns", name)] = {"metadata": {"name": name}, "data": data}

    def secret(self, name):
        data = self.objects[SECRET.path("ns", name)]["data"]
        return {key: parse_base64(value).decode() for key, value in data.items()}


async def test_racing_and_repeated_runs_agree_on_the_cas_and_one_set_of_passwords():
    store = Store()
    await asyncio.gather(*(prepare(store, "ns", None) for _ in range(3)))
    for name in AUTHORITIES:
        ca = Credential.from_pem(store.secret(name)["ca.key"].encode())
        published = store.objects[CONFIG_MAP.path("ns", name)]["data"]
        assert published == {"ca.pem": certificate_pem(ca.certificate).decode()}
    assert store.secret(names.CA) != store.secret(INSPECTION_CA)
    owner, urls = store.secret(names.DATABASE_OWNER), store.secret(names.DATABASE)
    assert Login.of(owner["url"]).password == owner["password"]
    assert len({Login.of(url).password for url in (owner["url"], *urls.values())}) == 4
    server = "@gatepass-postgres.ns.svc:5432/postgres?sslmode=require"
    assert all(url.endswith(server) for url in urls.values())
    assert all(crd in store.objects.values() for crd in definitions())

    before = copy.deepcopy(store.objects)
    await prepare(store, "ns", None)
    assert store.objects == before


async def test_the_logins_follow_an_existing_database_when_it_moves():
    store = Store()
    store.put("mine", uri="postgresql://o:s@old/x\n")
    await prepare(store, "ns", MINE)
    before = store.secret(names.DATABASE)
    store.put("mine", uri="postgresql://o:s@new/y?sslmode=require")
    await prepare(store, "ns", MINE)
    moved = {e: url.replace("@old/x", "@new/y?sslmode=require") for e, url in before.items()}
    assert store.secret(names.DATABASE) == moved != before
    assert SECRET.path("ns", names.DATABASE_OWNER) not in store.objects


async def test_urls_that_the_user_supplied_are_left_alone():
    store, urls = Store(), {entry: f"postgresql://{entry}:s@pooler/x" for entry in ENTRIES}
    store.put("mine", uri="postgresql://o:s@db/x")
    store.put(names.DATABASE, **urls)
    await prepare(store, "ns", MINE)
    assert store.secret(names.DATABASE) == urls


async def test_what_is_missing_is_named():
    store = Store()
    with pytest.raises(GatepassError, match="there is no Secret mine in ns"):
        await prepare(store, "ns", MINE)
    store.put("mine", url="postgresql://o:s@db/x")
    with pytest.raises(GatepassError, match="the Secret mine has no entry 'uri'"):
        await prepare(store, "ns", MINE)
    store.put(names.DATABASE, control="postgresql://a:b@db/x")
    with pytest.raises(GatepassError, match="gatepass-database has no entry 'gateway'"):
        await prepare(store, "ns", SecretEntry("mine", "url"))


@pytest.mark.parametrize("name", AUTHORITIES)
async def test_a_lost_ca_is_not_replaced_in_silence(name):
    store = Store()
    await prepare(store, "ns", None)
    del store.objects[SECRET.path("ns", name)]
    with pytest.raises(GatepassError, match="Restore the Secret"):
        await prepare(store, "ns", None)
    assert SECRET.path("ns", name) not in store.objects


async def test_the_check_passes_only_with_the_installations_ca(tmp_path):
    ours, other = (CertificateAuthority.generate(utc_now()) for _ in range(2))
    credential, tls = tmp_path / "server.pem", ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    credential.write_bytes(ours.issue(Role.OPERATOR, utc_now(), hosts=["127.0.0.1"]).to_pem())
    tls.load_cert_chain(credential)
    async with await asyncio.start_server(
        lambda _, w: w.close(), "127.0.0.1", 0, ssl=tls
    ) as server:
        address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        for ca, status, said in ((ours, 0, "it answers"), (other, 1, "certificate verify failed")):
            (tmp_path / "ca.pem").write_bytes(certificate_pem(ca.certificate))
            check = GATEPASS, "setup", "check", "--wait=0", "--ca-cert=ca.pem", address
            result = await run(*check, cwd=tmp_path)
            assert (result.returncode, said in result.stderr) == (status, True), result.stderr
