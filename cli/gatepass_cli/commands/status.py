import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from gatepass_cli.commands.options import JsonOption, StateOption

if TYPE_CHECKING:
    from gatepass_cli.installation import Overview

_MAX_READY_ROWS = 40


def status(
    state: StateOption = None,
    everything: Annotated[
        bool, typer.Option("--all", help="List ready resources however many there are.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Show every resource and gateway replica, and what is wrong (exit 1)."""
    if state is None:
        from gatepass.service import run
        from gatepass_cli.cluster.overview import cluster_overview

        overview = run(cluster_overview())
    else:
        from gatepass_cli.local.installation import local_overview

        overview = local_overview(state)
    is_ok = not overview.problems and all(each.ready for each in overview.resources)
    if as_json:
        resources = [vars(each) for each in overview.resources]
        print(json.dumps({"ok": is_ok, **vars(overview), "resources": resources}, indent=2))
    else:
        print("\n".join(_as_text(overview, everything)))
    raise typer.Exit(0 if is_ok else 1)


def _as_text(overview: "Overview", everything: bool) -> Iterator[str]:
    from gatepass.resources.problems import printable

    ready = [each for each in overview.resources if each.ready]
    faulty = [each for each in overview.resources if not each.ready]
    listed = ready if everything else ready[:_MAX_READY_ROWS]
    rows = [(str(each.ref), str(each.ready), each.reason) for each in (*listed, *faulty)]
    yield from _table(("RESOURCE", "READY", "REASON"), rows)
    if len(listed) < len(ready):
        yield f"and {len(ready) - len(listed):,} more that are ready; --all lists them"
    yield ""
    replicas = [
        (
            gateway["name"],
            pod["name"],
            str(pod["ready"]),
            _revision(pod["revision"], gateway["revision"]),
        )
        for gateway in overview.gateways
        for pod in gateway["pods"]
    ]
    yield from _table(("GATEWAY", "REPLICA", "READY", "REVISION"), replicas)
    yield ""
    problems = [*overview.problems, *(f"{each.ref}: {each.message}" for each in faulty)]
    yield from (f"problem: {printable(each)}" for each in problems)
    if not problems:
        yield "nothing is wrong"


def _revision(loaded: str, wanted: str) -> str:
    return loaded if loaded == wanted else f"{loaded or 'none'} (behind {wanted})"


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(head, *rows, strict=True)]
    for row in (head, *rows):
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
