"""A mail as delivery knows it. The content stays in the store."""

import functools

import attrs

from kimfd.mail import trace
from kimfd.mail.envelope import Envelope, Recipient
from kimfd.mail.headers import Headers


@attrs.frozen
class Mail:
    id: str
    """Ours: it stands in the reply to DATA, in Received and in the log."""
    envelope: Envelope
    headers: Headers
    arrived_at: int

    @property
    def sender(self) -> str:
        return str(self.envelope.sender or "<>")

    @functools.cached_property
    def digest(self) -> int | None:
        return trace.digest(self.headers.message_id)

    def only_for(self, recipients: tuple[Recipient, ...]) -> "Mail":
        return attrs.evolve(self, envelope=attrs.evolve(self.envelope, recipients=recipients))
