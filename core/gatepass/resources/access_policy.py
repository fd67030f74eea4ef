"""AccessPolicy: Cedar statements that permit people, and forbid anyone."""

from collections.abc import Iterator
from functools import cached_property

from pydantic import Field, StrictStr

from gatepass.access.rules import Rule, read_rules
from gatepass.access.statements import PolicyTextError
from gatepass.resources.base import Column, Fault, Model, Resource
from gatepass.resources.fields import Name

MAX_TEXT_LENGTH = 1 << 17


class AccessPolicySpec(Model):
    cedar: StrictStr = Field(
        max_length=MAX_TEXT_LENGTH,
        description="`permit` and `forbid` statements, valid against the schema that "
        "`gatepass validate --cedar-schema` prints.",
    )
    gateway_ref: Name | None = Field(
        default=None,
        description="The Gateway that applies it. Without it, the default one does.",
    )

    @cached_property
    def rules(self) -> tuple[Rule, ...]:
        return read_rules(self.cedar)

    def faults(self) -> Iterator[Fault]:
        try:
            if not self.rules:
                yield Fault(("cedar",), "holds no statement")
        except PolicyTextError as error:
            yield Fault(("cedar",), str(error))

    def warnings(self) -> Iterator[Fault]:
        """What is valid, yet unlikely to be meant."""
        for rule in self.rules:
            for loophole in rule.loopholes:
                yield Fault(("cedar",), f"line {rule.line}: {loophole}")


class AccessPolicy(Resource):
    """Cedar statements. A `permit` lets people in, and a `forbid` binds people and agents alike.

    The administrator's govern every resource, and any other only those of its own namespace.
    """

    kind = "AccessPolicy"
    plural = "accesspolicies"
    short_name = "gpap"
    columns = (Column("Gateway", ".spec.gatewayRef"),)

    spec: AccessPolicySpec = Field(description="The statements.")
