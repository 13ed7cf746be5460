"""What a report says about one recipient."""

import enum
import re

import attrs

from kimfd.mail.envelope import Recipient

_STATUS = re.compile(r"[245]\.[0-9]{1,3}\.[0-9]{1,3}")
_UNPRINTABLE = re.compile(r"[^ -~]")


class Action(enum.Enum):
    """RFC 3464, 2.3.3."""

    DELIVERED = "delivered"
    RELAYED = "relayed"
    DELAYED = "delayed"
    FAILED = "failed"


@attrs.frozen
class Outcome:
    """What became of a mail for one recipient."""

    recipient: Recipient
    action: Action
    status: str
    """An enhanced status code (RFC 3463)."""
    diagnostic: str | None = None
    """An SMTP reply, possibly a peer's."""
    remote_host: str | None = None
    retry_until: int | None = None

    @property
    def valid_status(self) -> str:
        """The status, or the most general one for the action if a peer's is malformed."""
        if _STATUS.fullmatch(self.status):
            return self.status
        return {Action.FAILED: "5.0.0", Action.DELAYED: "4.0.0"}.get(self.action, "2.0.0")


def clipped(text: str | None, limit: int) -> str:
    """Someone else's text as one line of printable ASCII, which cannot break out of a field."""
    line = " ".join((text or "")[:limit].splitlines())
    return _UNPRINTABLE.sub("?", line).strip()
