"""From a dialled server to one that is ready for commands."""

import asyncio
import ssl
from dataclasses import replace

from gatepass.resources.mysql import LOGIN_KEYS, MySqlSettings
from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane import contexts
from gatepass_dataplane.gateway.inspection import BackendTerms
from gatepass_dataplane.mysql import packets, passwords
from gatepass_dataplane.mysql.channel import Channel
from gatepass_dataplane.mysql.handshake import NONCE_BYTES, Can, Greeting, Login, unreachable
from gatepass_dataplane.mysql.packets import Reader
from gatepass_dataplane.mysql.passwords import CACHING_SHA2, NATIVE
from gatepass_dataplane.postgres.refusals import FatalError

_MAX_ROUNDS = 16
"""Far fewer than would bring a sequence number round to 0, and so make a command of an answer."""
_SWITCH = packets.EOF
_USUAL = MySqlSettings()


class ServerRefusedError(Exception):
    def __init__(self, payload: bytes) -> None:
        self.payload, self.failure = payload, packets.read_failure(payload)


def settings_of(terms: BackendTerms) -> MySqlSettings:
    return terms.spec.mysql or _USUAL


class Opening:
    """Call `greet`, then `log_in`."""

    def __init__(self, client: Channel, server: Channel, terms: BackendTerms) -> None:
        self._client, self._server, self._terms = client, server, terms
        self._settings = settings_of(terms)
        self._plugin = self._nonce = b""

    async def greet(self) -> tuple[Greeting, Login]:
        greeting = Greeting.read(await self._from_server())
        if self._settings.uses_tls and not greeting.capabilities & Can.SSL:
            raise unreachable("it does not offer TLS")
        self._client.send(greeting.for_client())
        return greeting, Login.read(await self._client.receive(), greeting)

    async def log_in(self, greeting: Greeting, login: Login) -> bytes:
        """Returns the server's OK, which the client has yet to be sent."""
        if self._settings.credentials_ref is None:
            return await self._converse(greeting, login, password=None)
        user, password = (self._terms.credentials[key].encode() for key in LOGIN_KEYS)
        plugin = CACHING_SHA2 if greeting.plugin == CACHING_SHA2 else NATIVE
        own = replace(
            login,
            capabilities=login.capabilities | Can.PLUGIN_AUTH,
            user=user,
            proof=passwords.prove(plugin, password, greeting.nonce),
            plugin=plugin,
        )
        success = await self._converse(greeting, own, password)
        if login.plugin == CACHING_SHA2 and login.proof.strip(b"\0"):
            self._client.send(passwords.PROOF_SUFFICES)  # It waits to hear of its needless proof.
        return success

    async def _converse(self, greeting: Greeting, login: Login, password: bytes | None) -> bytes:
        """The server gets one answer to each prompt, and nothing else."""
        if uses_tls := self._settings.uses_tls:
            await self._secure(login)
        self._plugin, self._nonce = login.plugin, greeting.nonce
        self._server.send(login.for_server(uses_tls=uses_tls))
        for _ in range(_MAX_ROUNDS):
            prompt = await self._from_server()
            if prompt[0] == packets.OK:
                return prompt
            if prompt[0] == _SWITCH:
                reader = Reader(prompt, 1)
                self._plugin, self._nonce = reader.terminated(), reader.rest()[:NONCE_BYTES]
            if self._plugin == CACHING_SHA2 and prompt == passwords.PROOF_SUFFICES:
                if password is None:
                    self._client.send(prompt)
            elif password is None:
                self._server.send(await self._relayed_answer(prompt))
            else:
                self._server.send(self._own_answer(prompt, password))
        raise FatalError(SqlReason.LOGIN_FAILED, "the login takes too many rounds")

    def _own_answer(self, prompt: bytes, password: bytes) -> bytes:
        if prompt[0] == _SWITCH:
            return passwords.prove(self._plugin, password, self._nonce)
        if not self._wants_password(prompt):
            raise FatalError(SqlReason.LOGIN_FAILED, "the server asks for more than a password")
        if not self._settings.uses_tls:
            text = "the server asks for the password itself, which is sent only with `tls: verify`"
            raise FatalError(SqlReason.LOGIN_FAILED, text)
        return password + b"\0"

    async def _relayed_answer(self, prompt: bytes) -> bytes:
        self._client.send(prompt)
        answer = await self._client.receive()
        if not (self._wants_password(prompt) and self._settings.uses_tls):
            return answer
        if answer != passwords.KEY_WANTED and answer.find(b"\0") == len(answer) - 1:
            return answer  # A client on a Unix socket sends the password as it is.
        envelope = await asyncio.to_thread(passwords.envelope)
        if answer == passwords.KEY_WANTED:
            self._client.send(bytes([packets.MORE_DATA]) + envelope.public_pem)
            answer = await self._client.receive()
        return envelope.open(answer, self._nonce)

    def _wants_password(self, prompt: bytes) -> bool:
        return self._plugin == CACHING_SHA2 and prompt == passwords.PASSWORD_WANTED

    async def _secure(self, login: Login) -> None:
        """There is no falling back to plaintext."""
        spec, leg = self._terms.spec, self._server.leg
        name = self._settings.server_name or (spec.url and spec.url.destination.host)
        assert name
        if leg.has_unread:
            raise unreachable("it sent unencrypted data after its greeting")
        self._server.send(login.preamble(uses_tls=True))
        try:
            await leg.start_tls(contexts.verifying(spec.upstream_ca), name)
        except ssl.SSLCertVerificationError as error:
            raise unreachable(f"its certificate is not trusted: {error.verify_message}") from None
        except ssl.SSLError as error:
            raise unreachable(f"TLS failed: {error.reason}") from None

    async def _from_server(self) -> bytes:
        try:
            payload = await self._server.receive()
        except FatalError:
            payload = b""
        if not payload:
            raise unreachable("it does not speak MySQL's protocol")
        if payload[0] == packets.ERROR:
            raise ServerRefusedError(payload)
        return payload
