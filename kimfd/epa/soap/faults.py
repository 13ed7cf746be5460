"""SOAP faults, plain or with gematik's `tel:Error`."""

import enum
import secrets

import attrs
from lxml import etree
from twisted.logger import Logger

from kimfd.epa.soap.names import SOAP, TEL, Namespace, timestamp
from kimfd.safexml import Element

log = Logger()

_LANGUAGE = "{http://www.w3.org/XML/1998/namespace}lang"


class Blame(enum.StrEnum):
    """A fault's code (SOAP 1.2 part 1, 5.4.6)."""

    SENDER = "Sender"
    RECEIVER = "Receiver"
    MUST_UNDERSTAND = "MustUnderstand"
    VERSION_MISMATCH = "VersionMismatch"


class Fault(Exception):
    """Ends an operation. The reason is sent and logged, so it never quotes the request."""

    def __init__(
        self,
        reason: str,
        blame: Blame = Blame.SENDER,
        subcode: tuple[Namespace, str] | None = None,
        status: int | None = None,
    ) -> None:
        super().__init__(reason)
        self.blame = blame
        self.subcode = subcode
        # SOAP 1.2 part 2, 7.5.2.2
        self.status = status or (400 if blame is Blame.SENDER else 500)

    def render(self, now: int) -> Element:
        code = SOAP("Code", SOAP("Value", f"{SOAP.prefix}:{self.blame}"))
        if self.subcode is not None:
            space, name = self.subcode
            subcode = etree.SubElement(code, SOAP["Subcode"], nsmap={space.prefix: space.uri})
            subcode.append(SOAP("Value", f"{space.prefix}:{name}"))
        text = SOAP("Text", str(self))
        text.set(_LANGUAGE, "en")
        return SOAP("Fault", code, SOAP("Reason", text))


@attrs.frozen
class Error:
    """A line in one of gematik's tables of errors."""

    name: str
    code: int
    text: str = attrs.field(default="", repr=False)


class TelematikFault(Fault):
    """Only the error's name is logged; its text can be a secret, like a new device id."""

    def __init__(self, error: Error, status: int = 500) -> None:
        super().__init__(error.name, Blame.SENDER if status < 500 else Blame.RECEIVER, None, status)
        self.error = error

    def render(self, now: int) -> Element:
        trace = TEL(
            "Trace",
            TEL("EventID", self.error.name),
            TEL("Instance"),
            TEL("LogReference"),
            TEL("CompType", "AktensystemEPA"),
            TEL("Code", str(self.error.code)),
            TEL("Severity", "Error"),
            TEL("ErrorType", "Business"),
            TEL("ErrorText", self.error.text),
        )
        error = TEL("Error", TEL("MessageID"), TEL("Timestamp", timestamp(now)), trace)
        fault = super().render(now)
        fault.append(SOAP("Detail", error))
        return fault


TECHNICAL_ERROR = Error("TECHNICAL_ERROR", 7900)


def technical_error(cause: str, status: int = 500, error: Error = TECHNICAL_ERROR) -> Fault:
    """The client learns only a random number, under which the log has the cause."""
    number = str(10**17 + secrets.randbelow(9 * 10**17))
    log.warn("{error} {number}: {cause}", error=error.name, number=number, cause=cause)
    return TelematikFault(attrs.evolve(error, text=number), status)
