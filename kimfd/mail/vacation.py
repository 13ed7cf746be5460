"""Out-of-office replies (RFC 5230, A_2278): which mail deserves one, and what it looks like."""

import re

from kimfd.accounts.address import Address
from kimfd.compose import plain_mail
from kimfd.mail.message import Mail

_ROBOTS = re.compile(r"mailer-daemon|postmaster|listserv|majordomo|no-?reply|owner-.*|.*-request")
_LIST_FIELDS = ("Id", "Help", "Subscribe", "Unsubscribe", "Post", "Owner", "Archive")
_RECIPIENT_FIELDS = ("To", "Cc", "Bcc", "Resent-To", "Resent-Cc", "Resent-Bcc")
_DEFAULT_MESSAGE = "Der Empfänger ist zurzeit nicht erreichbar."


def deserves_reply(mail: Mail, absent: Address) -> bool:
    sender, headers = mail.envelope.sender, mail.headers
    if sender is None or sender == absent or _ROBOTS.fullmatch(sender.key.partition("@")[0]):
        return False
    # RFC 5230, 4.6. A client module's error mail is automatic too.
    automatic = (
        any(not re.match(r"no\b", value, re.I) for value in headers.get_all("Auto-Submitted"))
        or (headers.get("Precedence") or "").lower() in ("bulk", "junk", "list")
        or any(headers.get(f"List-{field}") is not None for field in _LIST_FIELDS)
        or headers.get("X-KIM-Fehlermeldung") is not None
    )
    # RFC 5230, 4.5: only for mail that names the user.
    named = " ".join(value for field in _RECIPIENT_FIELDS for value in headers.get_all(field))
    return not automatic and absent.key in re.split(r"[\s<>(),;:\"]+", named.lower())


def render_reply(mail: Mail, absent: Address, message: str | None, host: str, now: int) -> bytes:
    fields = {
        "From": absent.text,
        "To": mail.sender,
        "In-Reply-To": mail.headers.message_id,
        "References": mail.headers.message_id,
        "Auto-Submitted": "auto-replied",
        "X-KIM-Dienstkennung": "KIM-Mail;Abwesend;V1.0",
    }
    # Only mail that keeps the profile gets here, so its subject is known.
    return plain_mail(fields, "Auto: KOM-LE-Nachricht", message or _DEFAULT_MESSAGE, host, now)
