"""Finding one database's policy in a file of either form."""

from pathlib import Path
from typing import NamedTuple

from gatepass.errors import GatepassError
from gatepass.files import read_file
from gatepass.resources.agentsh import is_agentsh, read_agentsh
from gatepass.resources.db_service import DBService, DBServiceSpec
from gatepass.resources.manifests import parse_files
from gatepass.resources.problems import InvalidResourcesError, Problem, quoted
from gatepass.resources.reading import MAX_FILE_SIZE, read_paths


class Service(NamedTuple):
    spec: DBServiceSpec
    warnings: list[Problem]


def find_service(path: Path, name: str) -> Service:
    services = _read_services(path)
    fitting = [name] if name in services else [n for n in services if n.endswith(f"/{name}")]
    if len(fitting) == 1:
        return services[fitting[0]]
    count = "more than one service" if fitting else "no service"
    listed = ", ".join(map(quoted, fitting or services)) or "no DBService at all"
    raise GatepassError(f"{path} has {count} named {quoted(name)}; it has {listed}")


def _read_services(path: Path) -> dict[str, Service]:
    """By agentsh's name, or by `namespace/name`."""
    files = read_paths([path]) if path.is_dir() else {path: read_file(path, limit=MAX_FILE_SIZE)}
    if path in files and is_agentsh(files[path]):
        imported = read_agentsh(str(path), files[path])
        if imported.problems:
            raise InvalidResourcesError(imported.problems)
        return {name: Service(it, imported.warnings[name]) for name, it in imported.specs.items()}
    manifests = parse_files(files)
    if manifests.problems:
        raise InvalidResourcesError(manifests.problems)
    return {
        f"{ref.namespace}/{ref.name}": Service(
            resource.spec,
            [
                manifests.problem(ref, ("spec", *field), message)
                for field, message in resource.spec.warnings()
            ],
        )
        for ref, resource in manifests.resources.items()
        if isinstance(resource, DBService)
    }
