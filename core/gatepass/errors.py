"""The root of every error that Gatepass expects."""


class GatepassError(Exception):
    """A failure whose message names its cause, and is fit to show without a traceback."""


class InvalidValueError(GatepassError, ValueError):
    """Bad input. It is a `ValueError` too, so that model validators report it on their field."""
