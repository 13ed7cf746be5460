"""What SMTP says about a mail, apart from its content."""

import enum

import attrs

from kimfd.accounts.address import Address


class Notify(enum.Flag):
    """The events that a sender wants reported (RFC 3461, 4.1)."""

    NEVER = 0
    SUCCESS = enum.auto()
    FAILURE = enum.auto()
    DELAY = enum.auto()


@attrs.frozen
class Recipient:
    address: Address
    notify: Notify | None = None
    """None if the sender did not say, which is relayed as such."""
    orcpt: str | None = None
    """The ORCPT parameter, decoded: "rfc822;a@b"."""

    def wants(self, event: Notify) -> bool:
        # RFC 3461, 4.1 lets a missing NOTIFY stand for FAILURE,DELAY.
        return event in (Notify.FAILURE | Notify.DELAY if self.notify is None else self.notify)


@attrs.frozen
class Envelope:
    sender: Address | None
    """None is the null sender `<>` of reports and automatic replies."""
    recipients: tuple[Recipient, ...] = ()
    ret: str | None = None
    """FULL or HDRS. It is relayed; our own reports hold headers only (A_21777)."""
    envid: str | None = None
    """The ENVID parameter, decoded."""
    eight_bit: bool = False
