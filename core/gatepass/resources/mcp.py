"""`spec.mcp`: what callers may use of a Backend of kind `mcp`."""

from contextlib import suppress
from datetime import timedelta
from functools import cached_property
from typing import Annotated, Literal
from unicodedata import normalize

from pydantic import AfterValidator, Field, StrictStr

from gatepass.errors import InvalidValueError
from gatepass.globs import MAX_LENGTH, Globs, check_glob, compile_globs
from gatepass.resources.base import Model
from gatepass.resources.fields import Duration, at_most

MAX_GLOBS = 256

ItemKind = Literal["tool", "resource", "prompt"]

_Glob = Annotated[StrictStr, Field(max_length=MAX_LENGTH), AfterValidator(check_glob)]


class McpTerms(Model):
    tools: tuple[_Glob, ...] = Field(
        default=(),
        max_length=MAX_GLOBS,
        description="Globs for the tools that callers may see and call.",
    )
    approve_tools: tuple[_Glob, ...] = Field(
        default=(),
        max_length=MAX_GLOBS,
        description="Globs for tools whose every call waits for approval, whether or not `tools` "
        "has them too.",
    )
    resources: tuple[_Glob, ...] = Field(
        default=(),
        max_length=MAX_GLOBS,
        description="Globs for the URIs that callers may see, read and subscribe to.",
    )
    prompts: tuple[_Glob, ...] = Field(
        default=(),
        max_length=MAX_GLOBS,
        description="Globs for the prompts that callers may see and get.",
    )
    approval_timeout: Annotated[Duration, at_most("1h")] = Field(
        default=timedelta(minutes=2),
        description="How long a call waits for approval. At most `1h`.",
    )
    log_arguments: Literal["digest", "full"] = Field(
        default="digest",
        description="What a call's audit record holds of its arguments: their names and a "
        "SHA-256 digest, or their values too.",
    )

    def lists(self, kind: ItemKind, name: str) -> bool:
        return name in self._listed[kind]

    def needs_approval(self, tool: str) -> bool:
        """However it is spelled, since some servers take `Refund` for `refund`."""
        return tool in self._approved or _folded(tool) in self._approved

    @cached_property
    def _listed(self) -> dict[ItemKind, Globs]:
        return {
            "tool": compile_globs(self.tools + self.approve_tools),
            "resource": compile_globs(self.resources),
            "prompt": compile_globs(self.prompts),
        }

    @cached_property
    def _approved(self) -> Globs:
        globs = list(self.approve_tools)
        for glob in self.approve_tools:
            with suppress(InvalidValueError):  # `[Z-a]` would run backwards
                globs.append(check_glob(_folded(glob)))
        return compile_globs(globs)


def _folded(name: str) -> str:
    return normalize("NFKC", name).upper().casefold()
