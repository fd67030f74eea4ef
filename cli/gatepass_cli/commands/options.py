"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

StateOption = Annotated[
    Path | None,
    typer.Option("--state", metavar="DIR", help="The state folder of a `gatepass up`."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
