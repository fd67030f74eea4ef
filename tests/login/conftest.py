import asyncio
import json
import re

import psycopg
import pytest

from gatepass.destinations import parse_destination
from gatepass.people.anchors import pin_of
from gatepass.people.home import Home
from gatepass.pki.certificates import load_certificates
from gatepass.times import utc_now
from tests.support.issuers import ScriptedIssuer
from tests.support.policy import gateway
from tests.support.waiting import eventually


class Site:
    """The shared `up`, and a person's machine."""

    def __init__(self, installation, roles):
        self.installation, self._roles, self._since = installation, roles, utc_now()
        self.address = parse_destination(installation.up.address)
        self.ca_file = installation.state.ca_certificate
        self.ca_pem = self.ca_file.read_bytes()
        self.pin = pin_of(load_certificates(self.ca_pem)[0])
        self.home = Home(roles.folder / "home")

    async def admit(self, login, *documents):
        spec = {"login": login} if login else {}
        await asyncio.to_thread(self.installation.publish, [gateway(**spec), *documents])

    def start(self, *arguments, **env):
        return self._roles.start(*arguments, env={"GATEPASS_HOME": str(self.home.path), **env})

    async def run(self, *arguments):
        process = self.start(*arguments)
        return await process.ended(), process.log

    async def log_in(self, visit, *arguments):
        """`gatepass login`, whose URL goes to `visit`."""
        process = self.start("login", "--no-browser", "--json", *arguments)
        shown = await process.until(
            lambda: re.search(r"^  (http\S+)\n", process.log, re.M), "a URL"
        )
        await visit(shown[1])
        assert await process.ended() == 0, process.log
        return json.loads(process.log[process.log.index("\n{") :])

    def records(self, event, **wanted):
        with psycopg.connect(self.installation.registry) as registry:
            rows = registry.execute(
                "SELECT details FROM gatepass_audit_records WHERE event = %s AND at >= %s "
                "ORDER BY at, seq",
                (event, self._since),
            ).fetchall()
        found = (json.loads(details) for (details,) in rows)
        return [each for each in found if wanted.items() <= each.items()]

    async def recorded(self, event, **wanted):
        return await eventually(lambda: self.records(event, **wanted), f"a record of {event}")


@pytest.fixture
def site(shared_installation, roles):
    yield Site(shared_installation, roles)
    log = shared_installation.new_log()
    assert "Traceback" not in log, log
    assert "eyJ" not in log, "a token was logged"


@pytest.fixture
async def issuer():
    async with ScriptedIssuer().serving() as scripted:
        yield scripted
