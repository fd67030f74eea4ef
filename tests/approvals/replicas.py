"""An authority's book of requests and its webhook, as any number of replicas on one Postgres."""

from datetime import timedelta
from types import SimpleNamespace

from gatepass.access.catalogue import Access, Reachable
from gatepass.approvals.requests import Ask
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Keyring
from gatepass.registry.database import Database, DatabaseRole, Pool
from gatepass.resources.access import ApprovalSettings, Login
from gatepass_operator.authority.policies import PublishedPolicies
from gatepass_operator.authority.requests_book import AccessBook
from gatepass_operator.authority.webhook import Webhook
from tests.support.people import ISSUER, LOGIN

KEY = "DBService shop/orders"
ALICE = "user:alice"


def asking(
    requester=ALICE, resource=KEY, *, seconds=60, approvals=1, summary="INC-1", issuer=ISSUER
):
    return Ask(
        kind="access",
        requester=requester,
        resource=resource,
        summary=summary,
        details={"gateway": "default", "issuer": issuer},
        timeout=timedelta(seconds=seconds),
        approvals=approvals,
        duration=timedelta(days=14),
    )


class Replicas:
    def __init__(self, desk):
        self._desk, self.policies = desk, PublishedPolicies()
        self.keyring = Keyring.of(desk.books.ca)
        self.url = None
        self.publish()

    def publish(self, approvals=1, **login):
        where = {"namespace": "shop", "name": "orders", "destination": "db.example.com:5432"}
        access = Access(
            login=Login.model_validate(LOGIN | login),
            approvals=ApprovalSettings.model_validate({"webhook": {"secretRef": {"name": "chat"}}}),
            resources={KEY: Reachable(key=KEY, kind="postgres", approvals=approvals, **where)},
        )
        self.policies.use({"default": SimpleNamespace(access=access)}, "default")

    async def book(self):
        book = AccessBook(*await self._parts())
        self._desk.start(book.run())
        return book

    async def webhook(self):
        async def read(name, key):
            return self.url.encode() if self.url and (name, key) == ("chat", "url") else None

        self._desk.start(Webhook(*await self._parts(), read).run())

    async def _parts(self):
        books, stack = self._desk.books, self._desk.stack
        audit = await stack.enter_async_context(books.log(Role.AUTHORITY, close_timeout=0.2))
        pool = Pool(Database(books.url, DatabaseRole.CONTROL), 4, acquire_timeout=20)
        stack.callback(pool.close)
        return self.keyring, pool, audit, self.policies
