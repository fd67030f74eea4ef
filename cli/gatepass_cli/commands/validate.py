"""`gatepass validate`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gatepass_cli.commands.options import JsonOption

if TYPE_CHECKING:
    from gatepass.resources.manifests import Manifests
    from gatepass.resources.problems import Problem

_STANDARD_INPUT = Path("-")


def validate(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="PATH...", help="Files, folders, or - for standard input."),
    ] = None,
    files: Annotated[
        list[Path] | None,
        typer.Option("--filename", "-f", metavar="PATH", help="The same, as kubectl takes it."),
    ] = None,
    namespace: Annotated[str, typer.Option(help="The administrator's namespace.")] = "default",
    strict: Annotated[bool, typer.Option("--strict", help="Treat warnings as errors.")] = False,
    cedar_schema: Annotated[
        bool, typer.Option("--cedar-schema", help="Print the schema of AccessPolicies instead.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Check resources without a cluster. Exits with 1 if there is any error."""
    from gatepass.access.schema import schema_text
    from gatepass.resources.manifests import parse_files

    named = [*(files or ()), *(paths or ())]
    if cedar_schema:
        if named or as_json:
            raise typer.BadParameter("--cedar-schema goes alone")
        print(schema_text(), end="")
        return
    if not named:
        raise typer.BadParameter("name a file or a folder, or - for standard input")
    manifests = parse_files(_read(named))
    errors, warnings = _review(manifests, namespace)
    if strict:
        errors, warnings = errors + warnings, []
    if as_json:
        report = {
            "valid": not errors,
            "errors": [_as_json(problem) for problem in errors],
            "warnings": [_as_json(problem) for problem in warnings],
            "notes": manifests.notes,
            "resources": [resource.document() for resource in manifests.resources.values()],
        }
        print(json.dumps(report, indent=2))
    else:
        for label, lines in (("note", manifests.notes), ("warning", warnings), ("error", errors)):
            for line in lines:
                print(f"{label}: {line}")
        counts = {"resource": manifests.sources, "error": errors, "warning": warnings}
        print(", ".join(_count(len(found), noun) for noun, found in counts.items()))
    if errors:
        raise typer.Exit(1)


def _read(paths: list[Path]) -> dict[Path, bytes]:
    from gatepass.files import read_standard_input
    from gatepass.resources.reading import MAX_FILE_SIZE, read_paths

    files = read_paths([path for path in paths if path != _STANDARD_INPUT])
    if _STANDARD_INPUT in paths:
        files[Path("<stdin>")] = read_standard_input(limit=MAX_FILE_SIZE)
    return files


def _review(manifests: "Manifests", namespace: str) -> tuple[list["Problem"], list["Problem"]]:
    """The errors and the warnings: first each resource's own, then those between resources."""
    from gatepass.resources.base import Ref
    from gatepass.resources.permission import Permission
    from gatepass.resources.problems import Problem
    from gatepass.resources.signing_key import SigningKey
    from gatepass.times import utc_now
    from gatepass_operator.plan.claimants import warnings_of
    from gatepass_operator.plan.review import review

    errors = list(manifests.problems)
    warnings = [
        manifests.problem(ref, field, message)
        for ref, resource in manifests.resources.items()
        for field, message in warnings_of(resource)
    ]
    invalid = manifests.sources.keys() - manifests.resources.keys()
    # A SigningKey that is invalid has been reported, and is not to be called missing as well.
    reviewable = {
        ref: resource
        for ref, resource in manifests.resources.items()
        if not isinstance(resource, Permission)
        or Ref(SigningKey.kind, "", resource.spec.signing_key_ref) not in invalid
    }
    for finding in review(reviewable, namespace, utc_now()):
        problem = manifests.problem(finding.ref, finding.field, finding.message)
        (errors if finding.is_error else warnings).append(problem)
    if not errors and not manifests.resources:
        warnings.append(Problem("", None, "", "no resources were found"))
    return errors, warnings


def _as_json(problem: "Problem") -> dict[str, Any]:
    return {
        "file": problem.file,
        "line": problem.line,
        "resource": problem.ref._asdict() if problem.ref else None,
        "field": problem.field,
        "message": problem.message,
    }


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
