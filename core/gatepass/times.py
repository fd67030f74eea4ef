"""Instants are aware datetimes in UTC, written as SL5 signs them."""

from datetime import UTC, datetime

BEGINNING = datetime(1970, 1, 1, tzinfo=UTC)
"""Stands for "no start" where a column cannot be empty."""
FOREVER = datetime(9999, 1, 1, tzinfo=UTC)
"""Stands for "no end"."""


def utc_now() -> datetime:
    return datetime.now(UTC)


def format_time(instant: datetime) -> str:
    """RFC 3339 in UTC, with six fractional digits."""
    return instant.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
