"""Why a signed request is refused, in the words of both dialects."""

from enum import StrEnum, auto

from gatepass.errors import GatepassError


class Code(StrEnum):
    """The values of `Signature-Error`."""

    INVALID_SIGNATURE = auto()
    INVALID_INPUT = auto()
    UNSUPPORTED_SCHEME = auto()
    UNSUPPORTED_ALGORITHM = auto()
    INVALID_KEY = auto()
    UNKNOWN_KEY = auto()
    ISSUER_MISSING = auto()
    ISSUER_MISMATCH = auto()
    INVALID_JWT = auto()
    EXPIRED_JWT = auto()
    CLOCK_SKEW = auto()


class Step(StrEnum):
    HEADERS = auto()
    COVERAGE = auto()
    TIME = auto()
    SCHEME = auto()
    TOKEN = auto()
    KEY = auto()
    DISCOVERY = auto()
    SIGNATURE = auto()
    DIGEST = auto()
    REPLAY = auto()


class SignatureError(GatepassError):
    """Its detail is printable ASCII, and never quotes a token or a covered header's value."""

    def __init__(self, code: Code, step: Step, detail: str) -> None:
        super().__init__(detail)
        self.code = code
        self.step = step
        self.detail = detail
        self.legacy_name = "invalid_signature"
        """What the earlier drafts put in the body's `error`."""
        self.base: bytes | None = None
        """The signature base. It may hold `Authorization`, so it is not for logs."""
        self.required: tuple[str, ...] = ()
        """With `invalid_input`: all that this request had to cover."""


class WrongKeyError(SignatureError):
    """The discovered key did not verify. The issuer may have replaced it under the same `kid`."""


def quoted(value: object) -> str:
    """A caller's value, fit to stand in a detail."""
    text = ascii(value)
    return text if len(text) <= 80 else f"{text[:77]}..."
