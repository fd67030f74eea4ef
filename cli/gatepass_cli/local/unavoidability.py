"""What a DBService's `unavoidability` asks of an `up` that does not close the ways round."""

from collections.abc import Iterable

from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.resources.base import Ref, Resource
from gatepass.resources.db_service import DBService, Unavoidability

log = get_logger()


class Unconfined:
    def __init__(self, *, has_command: bool) -> None:
        self._has_command = has_command
        self._warned: set[Ref] = set()

    def review(self, resources: Iterable[Resource]) -> None:
        """Raises if the command must not run. Warns once of each other service that cares."""
        caring = {
            each.ref: each.spec.unavoidability
            for each in resources
            if isinstance(each, DBService) and each.spec.unavoidability is not Unavoidability.OFF
        }
        for ref, mode in sorted(caring.items()):
            if mode is Unavoidability.ENFORCE and self._has_command:
                raise GatepassError(
                    f"{ref} has `unavoidability: enforce`, so a command runs only with --enforce"
                )
        for ref in sorted(caring.keys() - self._warned):
            log.warning(
                f"{ref} has `unavoidability: {caring[ref]}`, but programs here can go round the "
                "gateway; only a command that runs with --enforce cannot"
            )
        self._warned = set(caring)
