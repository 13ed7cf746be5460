"""The plain-text mails that kimfd writes itself."""

import email.policy
import uuid
from collections.abc import Mapping
from email.message import EmailMessage

from kimfd.dates import format_date

_POLICY = email.policy.SMTP.clone(cte_type="7bit")


def plain_mail(
    fields: Mapping[str, str | None], subject: str, text: str, host: str, now: int
) -> bytes:
    """It has no X-KOM-LE-Version, or client modules would try to decrypt it.

    `fields` must be printable ASCII. They bypass the `email` package, which would encode long ids.
    """
    mail = EmailMessage(_POLICY)
    mail["Subject"] = subject
    mail.set_content(text, cte="quoted-printable")
    fields = {**fields, "Date": format_date(now), "Message-ID": f"<{uuid.uuid4()}@{host}>"}
    head = "".join(f"{name}: {value}\r\n" for name, value in fields.items() if value)
    return head.encode("ascii") + mail.as_bytes()
