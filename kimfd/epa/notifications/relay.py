"""Hand mail to the operator's SMTP relay, over verified TLS only. Everything here blocks."""

import smtplib
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding

from kimfd.epa.notifications.settings import NotificationSettings
from kimfd.files import read_small
from kimfd.pki.certificates import read_certificates
from kimfd.pki.errors import Refused
from kimfd.settings import SettingError
from kimfd.text import decode

_LOGIN_REQUIRED = 530


class RelayError(Exception):
    """No mail gets through just now. The message holds no reply text, which may name people."""


class NotTaken(Exception):
    """The relay turned down one mail."""

    def __init__(self, code: int) -> None:
        super().__init__(f"the relay answered {code}")
        self.final = 500 <= code < 600 and code != _LOGIN_REQUIRED


class Relay:
    def __init__(self, settings: NotificationSettings) -> None:
        """Raises `SettingError`."""
        self._settings = settings
        self._context = _tls_context(settings.ca)
        self._password = _read_password(settings.password_file) if settings.password_file else ""

    def connect(self) -> "Connection":
        settings = self._settings
        where = settings.relay.host, settings.port, settings.sender_domain
        with _relay_errors():
            smtp = (
                smtplib.SMTP_SSL(*where, timeout=settings.timeout, context=self._context)
                if settings.tls == "implicit"
                else smtplib.SMTP(*where, timeout=settings.timeout)
            )
            try:
                if settings.tls == "starttls":
                    smtp.starttls(context=self._context)
                smtp.ehlo_or_helo_if_needed()
                if settings.user is not None:
                    smtp.login(settings.user, self._password)
            except BaseException:
                smtp.close()
                raise
        return Connection(smtp, settings.sender_address)


class Connection:
    def __init__(self, smtp: smtplib.SMTP, sender: str) -> None:
        self._smtp = smtp
        self._sender = sender

    def send(self, to: str, content: bytes) -> None:
        with _relay_errors():
            try:
                _expect(self._smtp.docmd(f"MAIL FROM:<{self._sender}>"))
                _expect(self._smtp.docmd(f"RCPT TO:<{to}>"))
                _expect(self._smtp.data(content))
            except smtplib.SMTPDataError as refusal:
                with suppress(OSError):
                    self._smtp.rset()
                raise NotTaken(refusal.smtp_code) from None

    def close(self) -> None:
        with suppress(OSError):
            self._smtp.quit()
        self._smtp.close()


def _expect(reply: tuple[int, bytes]) -> None:
    if reply[0] not in (250, 251):
        raise smtplib.SMTPDataError(*reply)


@contextmanager
def _relay_errors() -> Iterator[None]:
    try:
        yield
    except smtplib.SMTPAuthenticationError as error:
        raise RelayError(f"it refused the login with {error.smtp_code}") from None
    except smtplib.SMTPResponseException as error:
        raise RelayError(f"it answered {error.smtp_code}") from None
    except ssl.SSLCertVerificationError as error:
        raise RelayError(f"its certificate is not trusted: {error.verify_message}") from None
    except (OSError, ValueError) as error:
        raise RelayError(str(error)) from None


def _tls_context(ca: Path | None) -> ssl.SSLContext:
    if ca is None:
        return ssl.create_default_context()
    try:
        certificates = read_certificates(ca)
    except Refused as refusal:
        raise SettingError("ca", refusal.reason) from None
    trusted = b"".join(certificate.public_bytes(Encoding.DER) for certificate in certificates)
    return ssl.create_default_context(cadata=trusted)


def _read_password(path: Path) -> str:
    try:
        password = decode(read_small(path)).rstrip("\n")
    except OSError as error:
        raise SettingError("password_file", f"cannot read {path}: {error.strerror}") from None
    if not (password and password.isascii() and password.isprintable()):
        raise SettingError("password_file", f"{path} must hold one line of ASCII")
    return password
