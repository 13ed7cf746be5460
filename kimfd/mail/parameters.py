"""The arguments of MAIL and RCPT, read and written (RFC 5321, 1870, 3461, 4954 and 6152)."""

import re
from collections.abc import Set

from kimfd.accounts.address import Address, AddressError
from kimfd.mail.dialogue import Rejected
from kimfd.mail.envelope import Envelope, Notify, Recipient

# Real clients put a space after the colon, or leave out the brackets. A source route is ignored.
_ARGUMENT = re.compile(r"(FROM|TO): *(?:<(?:@[^:<>]*:)?([^<>]*)>|([^<> ]+))((?: .*)?)", re.I | re.A)
_XTEXT = re.compile(r"(?:[!-*,-<>-~]|\+[0-9A-Fa-f]{2})+")
_ADDRESS_TYPE = re.compile(r"[A-Za-z0-9-]+;.+")
_MAX_ENVID = 100
_MAX_ORCPT = 500


def parse_mail(argument: str) -> tuple[Envelope, int]:
    """The envelope so far, and the size that the client announces."""
    path, parameters = _split(argument, "MAIL", "FROM", {"SIZE", "BODY", "RET", "ENVID", "AUTH"})
    size = parameters.get("SIZE", "0")
    if not re.fullmatch(r"[0-9]{1,20}", size):
        raise Rejected("501 5.5.4 SIZE must be a number")
    try:
        sender = Address.parse(path) if path else None
    except AddressError as error:
        raise Rejected(f"550 5.1.7 Bad sender: {error}") from None
    envelope = Envelope(
        sender,
        ret=_choice(parameters, "RET", "FULL", "HDRS"),
        envid=_decode_xtext(parameters, "ENVID", _MAX_ENVID),
        eight_bit=_choice(parameters, "BODY", "7BIT", "8BITMIME") == "8BITMIME",
    )
    return envelope, int(size)


def parse_rcpt(argument: str, postmaster: str) -> Recipient:
    path, parameters = _split(argument, "RCPT", "TO", {"NOTIFY", "ORCPT"})
    notify = _notify(parameters["NOTIFY"]) if "NOTIFY" in parameters else None
    orcpt = _decode_xtext(parameters, "ORCPT", _MAX_ORCPT)
    if orcpt is not None and not _ADDRESS_TYPE.fullmatch(orcpt):
        raise Rejected("501 5.5.4 ORCPT must be like rfc822;address")
    try:
        # RFC 5321, 4.5.1: the postmaster needs no domain.
        address = Address.parse(postmaster if path.lower() == "postmaster" else path)
    except AddressError as error:
        raise Rejected(f"550 5.1.3 Not a KIM address: {error}") from None
    return Recipient(address, notify, orcpt)


def format_mail(envelope: Envelope, size: int, offers: Set[str]) -> str:
    """With the parameters that a server with these extensions takes."""
    words = [f"MAIL FROM:<{envelope.sender or ''}>"]
    if "SIZE" in offers:
        words.append(f"SIZE={size}")
    if "8BITMIME" in offers and envelope.eight_bit:
        words.append("BODY=8BITMIME")
    if "DSN" in offers and envelope.ret:
        words.append(f"RET={envelope.ret}")
    if "DSN" in offers and envelope.envid:
        words.append(f"ENVID={_encode_xtext(envelope.envid)}")
    return " ".join(words)


def format_rcpt(recipient: Recipient, offers: Set[str]) -> str:
    words = [f"RCPT TO:<{recipient.address}>"]
    if "DSN" in offers and recipient.notify is not None:
        words.append(f"NOTIFY={','.join(str(event.name) for event in recipient.notify) or 'NEVER'}")
    if "DSN" in offers and recipient.orcpt:
        words.append(f"ORCPT={_encode_xtext(recipient.orcpt)}")
    return " ".join(words)


def _encode_xtext(text: str) -> str:
    return re.sub(r"[ +=]", lambda character: f"+{ord(character[0]):02X}", text)


def _split(argument: str, verb: str, keyword: str, known: set[str]) -> tuple[str, dict[str, str]]:
    match = _ARGUMENT.fullmatch(argument.strip(" "))
    if not match or match[1].upper() != keyword or not argument.isascii():
        raise Rejected(f"501 5.5.2 Expected {verb} {keyword}:<address>, in ASCII")
    parameters: dict[str, str] = {}
    for word in match[4].split():
        name, _, value = word.partition("=")
        name = name.upper()
        if name not in known:
            raise Rejected(f"555 5.5.4 {verb} takes only {', '.join(sorted(known))}")
        if name in parameters:
            raise Rejected(f"501 5.5.4 {name} is given twice")
        parameters[name] = value
    return match[2] or match[3] or "", parameters


def _choice(parameters: dict[str, str], name: str, *allowed: str) -> str | None:
    if name not in parameters:
        return None
    if parameters[name].upper() not in allowed:
        raise Rejected(f"501 5.5.4 {name} must be {' or '.join(allowed)}")
    return parameters[name].upper()


def _notify(value: str) -> Notify:
    words = value.upper().split(",")
    if not set(words) <= Notify.__members__.keys() or ("NEVER" in words and len(words) > 1):
        raise Rejected("501 5.5.4 NOTIFY must be NEVER, or any of SUCCESS, FAILURE and DELAY")
    return Notify(sum({Notify[word].value for word in words}))


def _decode_xtext(parameters: dict[str, str], name: str, limit: int) -> str | None:
    if name not in parameters:
        return None
    value = parameters[name]
    if len(value) <= limit and _XTEXT.fullmatch(value):
        text = re.sub(r"\+(..)", lambda escape: chr(int(escape[1], 16)), value)
        # RFC 3461, 4.2 and 4.4: printable ASCII, so that it cannot break out of a report's field.
        if text.isascii() and text.isprintable():
            return text
    raise Rejected(f"501 5.5.4 {name} must be printable xtext of up to {limit} characters")
