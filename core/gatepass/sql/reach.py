"""Which other relations a statement reaches when it uses one."""

from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum, auto
from typing import NamedTuple


class Use(StrEnum):
    READ = auto()
    INSERT = auto()
    MODIFY = auto()
    DELETE = auto()
    TRUNCATE = auto()
    DEFINE = auto()
    """Any use of its definition, such as ALTER, DROP or GRANT."""


class Link(StrEnum):
    """What one relation is to another."""

    SOURCE = auto()
    """The other is a view of it."""
    CHILD = auto()
    PARENT = auto()
    REFERRER = auto()
    """It has a foreign key to the other. The next three are that key's actions."""
    DELETED_ON_DELETE = auto()
    MODIFIED_ON_DELETE = auto()
    MODIFIED_ON_UPDATE = auto()


class Relation(NamedTuple):
    schema: str
    name: str
    server: str = ""
    """For a foreign table."""

    @property
    def identity(self) -> str:
        return f"{self.schema}.{self.name}"


class Reached(NamedTuple):
    relation: Relation
    use: Use
    through: str = ""
    """The identity of the view that the statement names, if the way leads through it."""


Links = Mapping[Relation, Sequence[tuple[Link, Relation]]]

_OF_ROWS = frozenset({Use.READ, Use.INSERT, Use.MODIFY, Use.DELETE})
_CASCADES = {
    (Use.DELETE, Link.DELETED_ON_DELETE): Use.DELETE,
    (Use.DELETE, Link.MODIFIED_ON_DELETE): Use.MODIFY,
    (Use.MODIFY, Link.MODIFIED_ON_UPDATE): Use.MODIFY,
    # Without CASCADE this fails, so supposing it refuses nothing that would have worked.
    (Use.TRUNCATE, Link.REFERRER): Use.TRUNCATE,
}


def links_followed(use: Use) -> frozenset[Link]:
    """All that `reach` may follow from a relation that is used so."""
    uses = {use, Use.MODIFY} if use is Use.DELETE else {use}
    links = {link for cause, link in _CASCADES if cause in uses} | {Link.CHILD, Link.PARENT}
    return frozenset(links | {Link.SOURCE} if use in _OF_ROWS else links)


def reach(named: Relation, use: Use, links: Links) -> tuple[Reached, ...]:
    start = Reached(named, use)
    entered, pending = {start}, [start]
    while pending:
        for step in _steps(pending.pop(), links):
            if step not in entered:
                entered.add(step)
                pending.append(step)

    # A child's rows are its parents' too, but it is no way to their other children.
    found, pending = set(entered), list(entered)
    while pending:
        child = pending.pop()
        for link, other in links.get(child.relation, ()):
            if link is Link.PARENT and (parent := child._replace(relation=other)) not in found:
                found.add(parent)
                pending.append(parent)
    return tuple(sorted(found - {start}))


def _steps(at: Reached, links: Links) -> Iterator[Reached]:
    around = links.get(at.relation, ())
    sources = [other for link, other in around if link is Link.SOURCE and at.use in _OF_ROWS]
    for source in sources:
        through = at.through or at.relation.identity
        yield Reached(source, at.use, through)
        if len(sources) > 1:
            # A write changes one of them and reads the others. The catalog does not say which.
            yield Reached(source, Use.READ, through)
    for link, other in around:
        if link is Link.CHILD:
            yield at._replace(relation=other)
        elif cascade := _CASCADES.get((at.use, link)):
            yield Reached(other, cascade)
