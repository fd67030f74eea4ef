"""A catalog written in a file, for `gatepass db explain`. It reads agentsh's fixtures too."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Annotated, ClassVar, Literal

from pydantic import ConfigDict, Field, StrictStr

from gatepass.config_files import parse_config
from gatepass.resources.base import Fault, Model
from gatepass.resources.problems import quoted
from gatepass.sql.catalog import Catalog, Entry, Function, Name, NameKind, Origin, relation_entry
from gatepass.sql.reach import Link, Links, Relation

_Identifier = Annotated[StrictStr, Field(min_length=1, max_length=63)]
_ALWAYS_SEARCHED = ("pg_temp", "pg_catalog")


class _Part(Model):
    model_config = ConfigDict(alias_generator=str)

    @classmethod
    @cache
    def written_names(cls) -> frozenset[str]:
        return frozenset(str(field.alias) for field in cls.model_fields.values())


class _Relation(_Part):
    ignored: ClassVar = frozenset({"oid", "owner"})

    schema_name: _Identifier = Field(alias="schema")
    name: _Identifier
    kind: Literal[
        "table", "partitioned_table", "view", "materialized_view", "foreign_table", "sequence"
    ] = "table"
    reads: tuple[StrictStr, ...] = ()
    inherits: tuple[StrictStr, ...] = ()
    server: _Identifier = "unnamed"

    @property
    def relation(self) -> Relation:
        server = self.server if self.kind == "foreign_table" else ""
        return Relation(self.schema_name, self.name, server)


class _Function(_Part):
    ignored: ClassVar = frozenset({"oid", "strict", "return_type_oid"})

    schema_name: _Identifier = Field(alias="schema")
    name: _Identifier
    identity_args: StrictStr = ""
    volatility: Literal["volatile", "stable", "immutable"] = "volatile"

    @property
    def function(self) -> Function:
        arguments = tuple(filter(None, map(str.strip, self.identity_args.split(","))))
        origin = Origin.SERVER if self.schema_name == "pg_catalog" else Origin.USER
        is_volatile = self.volatility == "volatile"
        return Function(self.schema_name, self.name, arguments, origin, is_volatile)


class Fixture(_Part):
    search_path: tuple[_Identifier, ...] = ("public",)
    relations: tuple[_Relation, ...] = ()
    functions: tuple[_Function, ...] = ()

    def faults(self) -> Iterator[Fault]:
        listed = Counter(each.relation.identity for each in self.relations)
        for index, each in enumerate(self.relations):
            if listed[each.relation.identity] > 1:
                yield Fault(("relations", index), f"{quoted(each.relation.identity)} is repeated")
            for field, others in (("reads", each.reads), ("inherits", each.inherits)):
                for place, other in enumerate(others):
                    if other not in listed:
                        message = f"{quoted(other)} is not the `schema.name` of a listed relation"
                        yield Fault(("relations", index, field, place), message)

    def entries(self, names: Iterable[Name]) -> Catalog:
        """As a server with this catalog would answer."""
        links = self._links()
        return {name: self._entry(name, links) for name in names}

    def _entry(self, name: Name, links: Links) -> Entry:
        path = [*(s for s in _ALWAYS_SEARCHED if s not in self.search_path), *self.search_path]
        schemas = [name.schema] if name.schema else path
        anywhere = name.anywhere and not name.schema
        if name.kind is NameKind.RELATION:
            found = {r.schema_name: r.relation for r in self.relations if r.name == name.name}
            first = [found[schema] for schema in schemas if schema in found][:1]
            return relation_entry(sorted(found.values()) if anywhere else first, name.use, links)
        functions = (
            each.function
            for each in self.functions
            if each.name == name.name and (anywhere or each.schema_name in schemas)
        )
        if name.kind is NameKind.ATTRIBUTE:
            return Entry(functions=tuple(each for each in functions if len(each.arguments) == 1))
        return Entry(functions=tuple(sorted(functions)) if name.kind is NameKind.FUNCTION else ())

    def _links(self) -> Links:
        listed = {each.relation.identity: each.relation for each in self.relations}
        links: dict[Relation, list[tuple[Link, Relation]]] = defaultdict(list)
        for each in self.relations:
            links[each.relation] += [(Link.SOURCE, listed[other]) for other in set(each.reads)]
            for parent in each.inherits:
                links[each.relation].append((Link.PARENT, listed[parent]))
                links[listed[parent]].append((Link.CHILD, each.relation))
        return links


def read_fixture(file: str, data: bytes) -> Fixture:
    shape = "a catalog fixture is one mapping, with `search_path`, `relations` or `functions`"
    return parse_config(Fixture, file, data, shape)
