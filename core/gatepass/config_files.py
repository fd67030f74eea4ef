"""A file that holds one YAML mapping, read as strictly as a resource is."""

from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from gatepass.resources.base import Model
from gatepass.resources.documents import parse_documents
from gatepass.resources.messages import explain
from gatepass.resources.problems import InvalidResourcesError, Problem, format_field
from gatepass.resources.text import Text, UnreadableError

M = TypeVar("M", bound=Model)


def parse_config(
    model: type[M], path: Path | str, data: bytes, shape: str = "must hold one YAML mapping"
) -> M:
    """Raises `InvalidResourcesError`, which gives each fault with its line."""
    file = str(path)
    try:
        documents = list(parse_documents(Text(data).clean))
    except UnreadableError as error:
        raise InvalidResourcesError([Problem(file, error.line, "", str(error))]) from None
    if flaws := [flaw for document in documents for flaw in document.flaws]:
        raise InvalidResourcesError(
            Problem(file, flaw.line, format_field(flaw.field), flaw.message) for flaw in flaws
        )
    roots = [root for root, _ in documents if root and root.value is not None]
    if len(roots) != 1 or not isinstance(roots[0].value, dict):
        line = roots[-1].line if roots else None
        raise InvalidResourcesError([Problem(file, line, "", shape)])
    try:
        return model.model_validate(roots[0].value, by_alias=True, by_name=False)
    except ValidationError as error:
        raise InvalidResourcesError(
            Problem(file, roots[0].nearest(field).line, format_field(field), message)
            for field, message in explain(error, model)
        ) from None
