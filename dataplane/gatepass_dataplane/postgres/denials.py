"""Refusing a message in its turn, and leaving the server as an error of its own would have."""

from gatepass_dataplane.leg import Leg
from gatepass_dataplane.postgres import messages
from gatepass_dataplane.postgres.journal import Journal
from gatepass_dataplane.postgres.judge import Judge
from gatepass_dataplane.postgres.messages import Frontend
from gatepass_dataplane.postgres.pipeline import SKIPPING, Pipeline, SkippedError
from gatepass_dataplane.postgres.refusals import EndedError, RefusedError

# The server cannot parse this, so it rolls back all that ran since the last Sync, or fails the
# open transaction. Its log then says why.
_FAIL = messages.parse(b"gatepass_refusal", b"Gatepass refused a statement"), messages.SYNC
_ROLLBACK = (messages.query(b"ROLLBACK"),)


class Denials:
    def __init__(self, client: Leg, pipeline: Pipeline, judge: Judge, journal: Journal) -> None:
        self._client, self._pipeline = client, pipeline
        self._judge, self._journal = judge, journal

    async def refuse(self, kind: int, refusal: RefusedError) -> bool:
        """False if an earlier error has made the message moot."""
        pipeline = self._pipeline
        if not refusal.is_recorded:
            self._journal.refused(refusal)
        try:
            await pipeline.drain()
        except SkippedError:
            return False
        if not pipeline.is_at_rest or pipeline.status == messages.IN_TRANSACTION:
            await pipeline.aside(_FAIL)
            self._judge.forget()
        if pipeline.status != messages.IDLE and refusal.is_denial:
            if not (refusal.verdict and refusal.verdict.rolls_back):
                raise EndedError(refusal)
            await pipeline.aside(_ROLLBACK)
        pipeline.tell(refusal.as_message("ERROR"))
        if kind in (Frontend.QUERY, Frontend.FUNCTION_CALL):
            pipeline.tell(messages.ready(pipeline.status))
        else:
            pipeline.mode = SKIPPING
        await self._client.writable.wait()
        return True
