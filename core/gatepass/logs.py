"""Structured logs: one JSON object a line, or plain lines for a person at a terminal."""

import json
import logging
import re
import sys
from typing import Any, Literal, TextIO

import structlog
from structlog.typing import EventDict, FilteringBoundLogger, Processor

Format = Literal["json", "text"]

# Nothing logs a database URL on purpose, but a library's error message may quote one.
_URL_PASSWORD = re.compile(r"(://[^:/@\s]*:)\S+@|(password=)[^&\s]+")


def get_logger() -> FilteringBoundLogger:
    logger: FilteringBoundLogger = structlog.get_logger()
    return logger


def configure_logs(
    level: int = logging.INFO, form: Format = "json", stream: TextIO | None = None
) -> None:
    """Send our logs, and libraries' warnings in the same form, to `stream` (default: stderr)."""
    stream = stream or sys.stderr
    processors: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", key="time"),
        structlog.processors.format_exc_info,
        _hide_passwords,
        structlog.processors.JSONRenderer() if form == "json" else _render_text,
    ]
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(stream),
    )
    handler = logging.StreamHandler(stream)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *processors]
        )
    )
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)


def hide_passwords(text: str) -> str:
    return _URL_PASSWORD.sub(lambda m: f"{m[1]}***@" if m[1] else f"{m[2]}***", text)


def plain_value(value: object) -> str:
    """A value for a `key=value` line, quoted if it could pass for another field or line."""
    if isinstance(value, str) and value and value.isprintable() and not set(value) & set(' "='):
        return value
    return json.dumps(value, default=str)


def _hide_passwords(_logger: Any, _method: str, event: EventDict) -> EventDict:
    return {k: hide_passwords(v) if isinstance(v, str) else v for k, v in event.items()}


def _render_text(_logger: Any, _method: str, event: EventDict) -> str:
    level, message, trace = event.pop("level"), event.pop("event"), event.pop("exception", None)
    del event["time"]
    prefix = "gatepass:" if level == "info" else f"gatepass: {level}:"
    fields = (f"{key}={plain_value(value)}" for key, value in event.items() if value is not None)
    line = " ".join((prefix, str(message), *fields))
    return f"{line}\n{trace}" if trace else line
