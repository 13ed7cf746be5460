"""What the console needs of the mail service, which it may not import."""

from collections.abc import Sequence
from typing import Protocol

import attrs


@attrs.frozen
class Waiting:
    """A queue entry."""

    id: str
    sender: str
    recipients: Sequence[str]
    arrived_at: int
    attempts: int
    due_at: int
    sending: bool
    setback: str


@attrs.frozen
class Step:
    """An event of the message trace."""

    id: str
    at: int
    mail_id: str
    sender: str
    recipient: str
    kind: str
    detail: str


class MailDesk(Protocol):
    async def queue(self, after: str, limit: int) -> list[Waiting]:
        """Oldest first."""

    async def retry(self, entry_id: str | None) -> None:
        """None stands for all."""

    async def trace(self, text: str, before: str | None, limit: int) -> list[Step]:
        """Newest first."""
