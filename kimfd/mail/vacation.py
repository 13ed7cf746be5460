"""Out-of-office replies (RFC 5230, A_2278): which mail deserves one, and what it looks like."""

import email.policy
import re
import uuid
from email.message import EmailMessage

from kimfd.accounts.address import Address
from kimfd.dates import format_date
from kimfd.mail.message import Mail

_ROBOTS = re.compile(r"mailer-daemon|postmaster|listserv|majordomo|no-?reply|owner-.*|.*-request")
_LIST_FIELDS = ("Id", "Help", "Subscribe", "Unsubscribe", "Post", "Owner", "Archive")
_RECIPIENT_FIELDS = ("To", "Cc", "Bcc", "Resent-To", "Resent-Cc", "Resent-Bcc")
_DEFAULT_MESSAGE = "Der Empfänger ist zurzeit nicht erreichbar."
_POLICY = email.policy.SMTP.clone(cte_type="7bit")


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
    reply = EmailMessage(_POLICY)
    # There is no X-KOM-LE-Version: client modules would try to decrypt the reply. Only mail
    # that keeps the profile gets here, so its subject is known.
    reply["Subject"] = "Auto: KOM-LE-Nachricht"
    reply["Date"] = format_date(now)
    reply["Auto-Submitted"] = "auto-replied"
    reply["X-KIM-Dienstkennung"] = "KIM-Mail;Abwesend;V1.0"
    reply.set_content(message or _DEFAULT_MESSAGE, cte="quoted-printable")
    # These are safe as they are, and the `email` package would fold or encode long ones.
    fields = {
        "From": absent.text,
        "To": mail.sender,
        "Message-ID": f"<{uuid.uuid4()}@{host}>",
        "In-Reply-To": mail.headers.message_id,
        "References": mail.headers.message_id,
    }
    head = "".join(f"{name}: {value}\r\n" for name, value in fields.items() if value)
    return head.encode("ascii") + reply.as_bytes()
