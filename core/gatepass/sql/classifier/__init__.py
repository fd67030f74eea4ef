"""From a text of SQL to the effects of its statements. docs/sql-effects.md has the table."""

from gatepass.sql.classifier.notes import SearchPath
from gatepass.sql.classifier.statements import classify, classify_or_raise

__all__ = ["SearchPath", "classify", "classify_or_raise"]
