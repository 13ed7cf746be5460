"""The ways in which a mail can break the profile."""

import enum

import attrs


class Fault(enum.Enum):
    """The values of X-KIM-Fehlermeldung in a Fachdienst's reports (A_20771-01)."""

    PROFILE = "fdgerr_1"
    SUBJECT = "fdgerr_2"
    VERSION = "fdgerr_3"
    CONTENT_TYPE = "fdgerr_4"
    TOO_LARGE = "fdgerr_5"


@attrs.frozen
class Violation:
    fault: Fault
    cause: str
    """An ASCII clause for the SMTP reply and the log. It repeats nothing from the mail."""


class BodyError(ValueError):
    """The body breaks the profile. The message is fit to be the cause of a `Violation`."""
