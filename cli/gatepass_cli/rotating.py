"""Running a rotation of the CA for `gatepass auth rotate-ca`, and showing where it stands."""

import json
import sys
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Literal

from cryptography import x509

from gatepass.pki.keyring import Lineage
from gatepass.pki.succession import Phase
from gatepass.pki.trust import ca_fingerprint
from gatepass.registry.database import DatabaseRole
from gatepass.registry.schema import check_schema
from gatepass.times import format_time
from gatepass_cli.administrators import administrator
from gatepass_cli.installation import open_installation
from gatepass_operator.rotation.steps import NotReadyError, Rotation
from gatepass_operator.rotation.waiting import Laggard

Goal = Literal["status", "prepare", "begin", "finish"]

_SHOWN_LAGGARDS = 20
_NEXT_STEP = {
    Phase.STEADY: "no rotation is under way",
    Phase.TRUSTING: "run `gatepass auth rotate-ca` to have the next CA sign",
    Phase.RENEWING: "run `gatepass auth rotate-ca --finish` to retire the old CA",
}


async def rotate(
    state: Path | None, goal: Goal, patience: timedelta, *, force: bool, as_json: bool
) -> None:
    async with open_installation(state, as_owner=True) as installation:
        async with installation.database(DatabaseRole.CONTROL).connection() as connection:
            await check_schema(connection)
        rotation = Rotation(installation, await administrator(state), patience, force, _tell)
        steps = {"prepare": rotation.prepare, "begin": rotation.begin, "finish": rotation.finish}
        try:
            if goal != "status":
                await steps[goal]()
        except NotReadyError:
            await _show(rotation, as_json=as_json)
            raise
        await _show(rotation, as_json=as_json)


def _pin(ca: x509.Certificate) -> str:
    """As `gatepass login --ca-pin` takes it."""
    return f"sha256:{ca_fingerprint(ca)}"


def _tell(news: str) -> None:
    print(f"gatepass: {news}", file=sys.stderr)


async def _show(rotation: Rotation, *, as_json: bool) -> None:
    lineage = await rotation.site.lineage()
    laggards = await rotation.laggards(lineage)
    if as_json:
        waiting = [{"who": each.who, "why": each.why} for each in laggards]
        retired = [_pin(each) for each in lineage.retired]
        print(json.dumps({**_facts(lineage), "retired": retired, "waiting": waiting}, indent=2))
    else:
        print("\n".join(_lines(lineage, laggards)))


def _facts(lineage: Lineage) -> dict[str, str | None]:
    return {
        "phase": lineage.phase,
        "since": format_time(lineage.since) if lineage.since else None,
        "signing": _pin(lineage.current.certificate),
        "next": _pin(lineage.next.certificate) if lineage.next else None,
        "retiring": _pin(lineage.retiring) if lineage.retiring else None,
    }


def _lines(lineage: Lineage, laggards: Sequence[Laggard]) -> list[str]:
    rows = [(name, value) for name, value in _facts(lineage).items() if value]
    rows += (("retired", _pin(each)) for each in lineage.retired)
    rows += (("waiting", f"{each.who} {each.why}") for each in laggards[:_SHOWN_LAGGARDS])
    if len(laggards) > _SHOWN_LAGGARDS:
        rows.append(("waiting", f"{len(laggards) - _SHOWN_LAGGARDS} more; see --json"))
    return [*(f"{name:<9} {value}" for name, value in rows), _NEXT_STEP[lineage.phase]]
