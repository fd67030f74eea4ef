"""Effects in one line: `group/subtype object object`, with `; ` between effects."""

from gatepass.sql.classifier import classify
from gatepass.sql.vocabulary import Dialect, Kind


def only(sql, dialect=Dialect.POSTGRES):
    (statement,) = classify(sql, dialect)
    return statement


def told(effects):
    return "; ".join(
        " ".join(["/".join(filter(None, [each.group, each.subtype])), *map(_told, each.objects)])
        for each in effects
    )


def _told(target):
    kind = "" if target.kind is Kind.TABLE else f"{target.kind}:"
    schema = f"{target.schema}." if target.schema else ""
    port = f":{target.port}" if target.port else ""
    return f"{kind}{schema}{'?' if target.is_opaque else target.name}{port}"


def cases(table):
    """Lines of `SQL => expected`."""
    lines = table.replace("\n    ", " ").strip().splitlines()
    return [tuple(part.strip() for part in line.rsplit(" =>", 1)) for line in lines if line]
