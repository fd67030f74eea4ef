"""Keeping the server's cached plans to the relations that were judged.

A new table that hides another does not make the server plan anew. So a prepared statement could
be judged by the one and run on the other.
"""

from collections.abc import Iterable

from gatepass.sql.effects import Statement
from gatepass_dataplane.postgres.judge import Judge
from gatepass_dataplane.postgres.names import Prepared


class Plans:
    def __init__(self, judge: Judge) -> None:
        self.are_in_doubt = False
        """The server may have planned something under names that nobody looked up."""
        self.stay_in_doubt = False
        """An EXECUTE is itself prepared, so any Describe may plan the statement that it names."""
        self._judge = judge

    async def align(self, prepared: Prepared, judged: tuple[Statement, ...]) -> None:
        """It is about to run."""
        objects, is_doubtful = objects_of(judged), self.are_in_doubt or self.stay_in_doubt
        if objects != objects_of(prepared.planned_as) or (objects and is_doubtful):
            await self._judge.discard_plans()
            self.are_in_doubt = False
        prepared.planned_as = judged


def objects_of(statements: Iterable[Statement]) -> set[str]:
    """A function that a rule could name is among the effects, as is every relation."""
    effects = (effect for each in statements for effect in (*each.effects, *each.implied))
    return {each.identity for effect in effects for each in effect.objects if each.identity}
