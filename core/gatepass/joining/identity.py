"""A node's key and certificate, kept in a folder of its own and renewed for as long as it runs."""

import asyncio
import os
import ssl
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from urllib.parse import urlencode

from prometheus_client import Gauge

from gatepass import keys
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.files import PRIVATE, PUBLIC, read_file, try_lock, write_file
from gatepass.joining.announcements import keep_up_forever, learn
from gatepass.joining.calls import AuthorityRefusedError, AuthorityUnreachableError, Call
from gatepass.joining.pauses import pauses
from gatepass.joining.reach import Reach
from gatepass.joining.tokens import JoinToken, ServiceAccountProof, origin_of
from gatepass.logs import get_logger
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, load_certificates, signing_request
from gatepass.pki.nodes import Node, check_instance, node_of
from gatepass.pki.trust import Trust
from gatepass.service import background
from gatepass.times import format_time, utc_now
from gatepass.tunnel.tls import authority_context, load_identity

__all__ = ["JoinToken", "NodeIdentity", "ServiceAccountProof"]

_LONGEST_RENEWAL_PAUSE_SECONDS = 60.0
# A sleep does not count the time for which the machine was suspended.
_LONGEST_SLEEP = timedelta(minutes=1)

_EXPIRY = Gauge(
    "gatepass_node_certificate_expiry_seconds",
    "When this node's certificate ends, since the epoch.",
    ["role"],
)

log = get_logger()


class NodeIdentity:
    """An empty `name` takes whichever the token or the pod has. `hosts` are a gateway's."""

    credential: Credential
    ca_pem: bytes
    node: Node

    def __init__(
        self,
        folder: Path,
        role: Role,
        name: str,
        reach: Reach,
        proof: JoinToken | ServiceAccountProof | None,
        hosts: Sequence[str] = (),
    ) -> None:
        self.credential_file = folder / "node.key"
        self.ca_file = folder / "ca.pem"
        self.reach = reach
        self.on_renewed: Callable[[], None] = lambda: None
        self._folder = folder
        self._joining_key_file = folder / "joining.key"
        self._role, self._name, self._hosts = role, name and check_instance(name), hosts
        self._proof = proof
        self._owes_join = False
        self._trust = Trust(())
        self._prompt, self._replacing = asyncio.Event(), asyncio.Lock()

    @contextmanager
    def claiming_folder(self) -> Iterator[None]:
        """Two processes with one key would each take the other's place at the gateway."""
        self._make_folder()
        try:
            lock = os.open(self._folder / ".lock", os.O_RDWR | os.O_CREAT, PRIVATE)
        except OSError as error:
            raise GatepassError(f"cannot use {self._folder}: {error.strerror}") from None
        try:
            if not try_lock(lock):
                raise GatepassError(
                    f"another process is using {self._folder}; give each node a folder of its own"
                )
            yield
        finally:
            os.close(lock)

    async def ensure(self) -> None:
        """Load the identity, or join. It waits for the authority, and raises if that refuses."""
        self._make_folder()
        try:
            self._load()
        except GatepassError as error:
            if self._proof is None:
                raise GatepassError(f"{error}; give it a join token") from None
            try:
                await self._join_patiently()
            except AuthorityRefusedError as refusal:
                cause = f" ({error})" if self.credential_file.exists() else ""
                raise GatepassError(f"cannot join: {refusal}{cause}") from None
            return
        if isinstance(self._proof, JoinToken):
            self._owes_join = self.node.origin != origin_of(self._proof.digest)
        else:
            self._owes_join = self._proof is not None  # The folder may have outlived its pod.
        if self._owes_join:
            await self._attempt(self._join_again())

    async def renew_forever(self) -> None:
        """It raises only once the certificate has ended, and nothing can bring another."""
        async with background(keep_up_forever(self._trust, self._keep_up, self._prompt)):
            await self._renew_when_due()

    def ask_for_news(self) -> None:
        """Look for a rotation of the CA now, and not within the minute."""
        self._prompt.set()

    async def _keep_up(self) -> None:
        async with self._replacing:
            await learn(self.reach, self._trust, self.authority_context, self._store_cas)
            if self._trust.is_current(self.credential.certificate):
                return
            is_pod = isinstance(self._proof, ServiceAccountProof)
            await (self._join_again() if is_pod else self._renew())
            self.on_renewed()
            await learn(self.reach, self._trust, self.authority_context, self._store_cas)
            if not self._trust.is_current(self.credential.certificate):
                raise GatepassError("a replica of the authority still signs with the retiring CA")

    def _store_cas(self, ca_pem: bytes) -> None:
        write_file(self.ca_file, ca_pem, mode=PUBLIC)
        self.ca_pem = ca_pem

    async def _renew_when_due(self) -> None:
        retries = pauses(_LONGEST_RENEWAL_PAUSE_SECONDS)
        is_pod = isinstance(self._proof, ServiceAccountProof)
        while True:
            left = self.credential.renew_at - utc_now()
            if left > timedelta(0) and not self._owes_join:
                retries = pauses(_LONGEST_RENEWAL_PAUSE_SECONDS)
                await asyncio.sleep(min(left, _LONGEST_SLEEP).total_seconds())
                continue
            has_ended = utc_now() > self.credential.certificate.not_valid_after_utc
            if has_ended and not is_pod:
                raise GatepassError("this node's certificate has expired; give it a new join token")
            before = self.credential
            async with self._replacing:
                if is_pod or self._owes_join:
                    await self._attempt(self._join_again())
                # Even if a join is owed: a token that leads nowhere must not let this one lapse.
                if not is_pod and utc_now() >= self.credential.renew_at:
                    await self._attempt(self._renew())
            if self.credential.certificate != before.certificate:
                self.on_renewed()
            await asyncio.sleep(next(retries))

    def authority_context(self) -> ssl.SSLContext:
        """For calls to the authority as this node."""
        context, pem = authority_context(self.ca_pem), self.credential.to_pem()
        load_identity(context, pem, pem)
        return context

    def _make_folder(self) -> None:
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            holds_ca = (self._folder / "ca.key").exists()
        except OSError as error:
            raise GatepassError(f"cannot use {self._folder}: {error.strerror}") from None
        if holds_ca:
            raise GatepassError(f"{self._folder} holds a CA; give this node a folder of its own")

    def _load(self) -> None:
        if not self.credential_file.exists():
            raise GatepassError(f"this {self._role} has not joined yet")
        try:
            credential = Credential.from_pem(read_file(self.credential_file))
            ca_pem = read_file(self.ca_file)
            self._use(credential, ca_pem, self._checked(credential, ca_pem))
        except InvalidValueError as error:
            raise GatepassError(f"the identity in {self._folder} is unusable: {error}") from None

    def _checked(self, credential: Credential, ca_pem: bytes) -> Node:
        node = node_of(credential.certificate, load_certificates(ca_pem), utc_now())
        if node.role is not self._role:
            raise InvalidValueError(f"its certificate is a {node.role}'s")
        if self._name not in ("", node.name):
            raise InvalidValueError(f"it joined as the instance {node.name}, not {self._name}")
        return node

    def _use(self, credential: Credential, ca_pem: bytes, node: Node) -> None:
        self.credential, self.ca_pem, self.node = credential, ca_pem, node
        self._trust.use(load_certificates(ca_pem))
        _EXPIRY.labels(node.role).set(credential.certificate.not_valid_after_utc.timestamp())

    async def _join_patiently(self) -> None:
        last_failure, retries = None, pauses()
        while True:
            try:
                return await self._join()
            except (AuthorityUnreachableError, AuthorityRefusedError) as error:
                if isinstance(error, AuthorityRefusedError) and error.is_final:
                    raise
                if str(error) != last_failure:
                    log.warning("cannot join; retrying", error=str(error))
                last_failure = str(error)
            await asyncio.sleep(next(retries))

    async def _attempt(self, refresh: Awaitable[None]) -> None:
        """Whatever goes wrong, the identity that we have stays in use."""
        try:
            await refresh
        except GatepassError as error:
            ends = format_time(self.credential.certificate.not_valid_after_utc)
            log.warning("cannot get a new certificate", error=str(error), present_one_ends=ends)

    async def _renew(self) -> None:
        answer = await self.reach.call(Call("POST", "/v1/renew"), self.authority_context())
        self._keep("renewed the certificate", answer, self.credential.key, self.ca_pem)

    async def _join_again(self) -> None:
        """A pod keeps its key. A new token gets a new one."""
        is_pod = isinstance(self._proof, ServiceAccountProof)
        await self._join(self.credential.key if is_pod else None)

    async def _join(self, key: keys.PrivateKey | None = None) -> None:
        assert self._proof is not None
        key, ca_pem = key or self._joining_key(), self._proof.ca_pem
        if isinstance(self._proof, ServiceAccountProof):
            ca_pem = self._trust.or_later(ca_pem)
        query = urlencode({"role": self._role, "name": self._name, "host": self._hosts}, doseq=True)
        call = Call("POST", f"/v1/join?{query}", signing_request(key), self._proof.authorization())
        try:
            answer = await self.reach.call(call, authority_context(ca_pem))
        except AuthorityRefusedError as refusal:
            if refusal.is_final:
                self._end_joining()
            raise
        self._keep("joined", answer, key, ca_pem)
        self._end_joining()

    def _end_joining(self) -> None:
        self._joining_key_file.unlink(missing_ok=True)
        self._owes_join = False

    def _joining_key(self) -> keys.PrivateKey:
        """Stored before a token is spent on it: if the answer is lost, only it may ask again."""
        if not self._joining_key_file.exists():
            write_file(self._joining_key_file, keys.private_key_pem(keys.generate_key()))
        try:
            return keys.load_private_key(read_file(self._joining_key_file))
        except InvalidValueError as error:
            raise GatepassError(f"{self._joining_key_file}: {error}") from None

    def _keep(
        self, event: str, certificate_pem: bytes, key: keys.PrivateKey, ca_pem: bytes
    ) -> None:
        try:
            credential = Credential.from_pem(certificate_pem + keys.private_key_pem(key))
            node = self._checked(credential, ca_pem)
        except InvalidValueError as error:
            raise GatepassError(f"the authority's answer is unusable: {error}") from None
        write_file(self.ca_file, ca_pem, mode=PUBLIC)
        write_file(self.credential_file, credential.to_pem())
        self._use(credential, ca_pem, node)
        until = format_time(credential.certificate.not_valid_after_utc)
        log.info(event, instance=node.name, key_fingerprint=node.fingerprint, not_after=until)
