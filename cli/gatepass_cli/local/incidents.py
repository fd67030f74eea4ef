"""The audit records of what the sidecar and the sandbox refuse. They have no log of their own."""

import os
from collections.abc import Callable, Mapping

from gatepass.audit.repeats import Repeats
from gatepass.destinations import Destination
from gatepass.logs import get_logger
from gatepass.permissions.addresses import fixed_addresses
from gatepass_cli.sandbox.unix_sockets import Attempt
from gatepass_dataplane.sidecar.unix import Peer

log = get_logger()


class Incidents:
    def __init__(self, repeats: Repeats, identity: str) -> None:
        self._repeats, self._identity = repeats, identity
        self.databases: Mapping[Destination, str] = {}
        """The `namespace/name` of the DBService at each upstream."""
        self.is_in_sandbox: Callable[[int | None], bool] = lambda pid: True

    def admits(self, peer: Peer, destination: Destination) -> bool:
        if peer.uid != os.geteuid():
            reason = "other_user"
        elif not self.is_in_sandbox(peer.pid):
            reason = "outside_sandbox"
        else:
            return True
        details = {
            "db_service": self.databases.get(destination),
            "destination": str(destination),
            "peer_pid": peer.pid,
            "peer_uid": peer.uid,
            "peer_session_id": peer.session_id,
            "reason": reason,
        }
        if record := self._repeats.note("db_listener_auth_fail", (destination, peer.uid), details):
            log.warning("refused a local connection", reason=reason, uid=peer.uid, record=record)
        return False

    def note_attempt(self, attempt: Attempt) -> None:
        """A socket is named for its server's port, which is all that ties it to a DBService."""
        services = (
            name
            for upstream, name in self.databases.items()
            if upstream.port == attempt.port
            and any(address.is_loopback for address in fixed_addresses(upstream.host))
        )
        details = {
            "db_service": min(services, default=None),
            "bypass_mode": "unix_socket",
            "destination": attempt.socket,
            "process_identity": self._identity,
            "process_pid": attempt.pid,
            "process_program": attempt.program,
        }
        if record := self._repeats.note("db_bypass_attempt", attempt.socket, details):
            log.warning(
                "kept the command from a Postgres socket", path=attempt.socket, record=record
            )
