"""`gatepass db import`."""

import json
from pathlib import Path
from typing import Any

import yaml

from gatepass.files import read_file
from gatepass.resources.agentsh import read_agentsh
from gatepass.resources.manifests import parse_object
from gatepass.resources.problems import InvalidResourcesError
from gatepass.resources.reading import MAX_FILE_SIZE


class _Dumper(yaml.SafeDumper):
    pass


def _represent_text(dumper: yaml.SafeDumper, text: str) -> yaml.ScalarNode:
    """PyYAML would leave `y` and `1e3` bare, which `kubectl` does not read as text."""
    is_plain = len(text) > 1 and text[0] not in "+-.0123456789"
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, None if is_plain else '"')


_Dumper.add_representer(str, _represent_text)


def import_policy(file: Path, namespace: str | None) -> tuple[list[dict[str, Any]], list[str]]:
    """The resources, and what their reader should know."""
    imported = read_agentsh(str(file), read_file(file, limit=MAX_FILE_SIZE))
    if imported.problems:
        raise InvalidResourcesError(imported.problems)
    documents = list(imported.documents.values())
    if namespace is not None:
        for document in documents:
            document["metadata"]["namespace"] = namespace
            parse_object(document)
    warnings = dict.fromkeys(each for found in imported.warnings.values() for each in found)
    notes = [f"note: {note}" for note in imported.notes]
    return documents, notes + [f"warning: {warning}" for warning in warnings]


def as_yaml(documents: list[dict[str, Any]]) -> str:
    unshared = json.loads(json.dumps(documents))  # or it would have anchors
    return yaml.dump_all(unshared, Dumper=_Dumper, sort_keys=False, width=100)
