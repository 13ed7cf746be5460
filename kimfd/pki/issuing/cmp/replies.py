"""Read a CMP reply. Its body is looked at only once its protection and header have passed."""

from datetime import datetime
from typing import Any

import asn1crypto.parser
import attrs
from cryptography import x509

from kimfd.pki.issuing.cmp import asn1
from kimfd.pki.issuing.cmp.protection import Credentials
from kimfd.pki.issuing.cmp.requests import (
    IMPLICIT_CONFIRM,
    REQUEST_ID,
    VERSION,
    Turn,
    protected_part,
)
from kimfd.pki.issuing.interface import IssuerError

MAX_SIZE = 64 * 1024


@attrs.frozen
class Status:
    """RFC 4210, 5.2.3."""

    name: str = "accepted"
    failures: tuple[str, ...] = ()
    texts: tuple[str, ...] = ()

    @property
    def granted(self) -> bool:
        return self.name in ("accepted", "grantedWithMods")

    def __str__(self) -> str:
        return ": ".join([", ".join([self.name, *self.failures]), *self.texts])


@attrs.frozen
class Reply:
    """An authentic reply. `kind` is the name of its body in RFC 4210, 5.1.2."""

    kind: str
    next_turn: Turn
    needs_confirmation: bool
    status: Status = Status()
    certificate: x509.Certificate | None = None
    check_after: int = 0


def read(der: bytes, turn: Turn, credentials: Credentials, now: datetime) -> Reply:
    """Raises `IssuerError` unless the CA has sent this in answer to `turn`."""
    try:
        message = asn1.PKIMessage.load(der, strict=True)
        header, protection = message["header"], message["protection"].native
        if protection is None:
            raise IssuerError("the CA's reply is not protected")
        if message["protection"].unused_bits:
            raise IssuerError("the CA's reply has a protection that is not whole octets")
        credentials.check(header["algorithm"], _as_sent(der), protection, now)
        _check_header(header, turn)
        infos = [info["type"].dotted for info in header["general_info"] or ()]
        return Reply(
            message["body"].name,
            turn.next(header["sender_nonce"].native),
            needs_confirmation=IMPLICIT_CONFIRM not in infos,
            **_content(message["body"]),
        )
    except IssuerError:
        raise
    except Exception as error:
        # asn1crypto parses a field on its first use, and has no exception of its own for damage.
        raise IssuerError("the CA's reply is damaged, or not CMP at all") from error


def _as_sent(der: bytes) -> bytes:
    """The protected part from the very bytes that came, since asn1crypto may encode anew."""
    contents = asn1crypto.parser.parse(der)[4]
    header_size = asn1crypto.parser.peek(contents)
    body_size = asn1crypto.parser.peek(contents[header_size:])
    return protected_part(contents[: header_size + body_size])


def _check_header(header: Any, turn: Turn) -> None:
    """RFC 4210, 5.1.1: these keep another reply of the CA from passing for this one."""
    if header["version"].native != VERSION:
        raise IssuerError("the CA's reply is in another version of CMP")
    if header["transaction_id"].native != turn.transaction_id:
        raise IssuerError("the CA's reply belongs to another transaction")
    if header["recipient_nonce"].native != turn.our_nonce:
        raise IssuerError("the CA's reply does not repeat our nonce")
    if not header["sender_nonce"].native:
        raise IssuerError("the CA's reply has no nonce of its own")


def _content(body: Any) -> dict[str, Any]:
    content = body.chosen
    match body.name:
        case "cp":
            response = _ours(content["responses"])
            found: dict[str, Any] = {"status": _status(response["status"])}
            if pair := response["key_pair"]:
                der = pair["certificate"].untag().dump()
                found["certificate"] = x509.load_der_x509_certificate(der)
            return found
        case "pollRep":
            return {"check_after": max(0, _ours(content)["check_after"].native)}
        case "rp":
            (status,) = content["statuses"]
            return {"status": _status(status)}
        case "error":
            return {"status": _status(content["status"], *content["details"].native or ())}
    return {}


def _ours(responses: Any) -> Any:
    if [response["id"].native for response in responses] != [REQUEST_ID]:
        raise IssuerError("the CA's reply is not about exactly our request")
    return responses[0]


def _status(info: Any, *details: str) -> Status:
    bits = info["failures"].native or ()
    return Status(
        dict(enumerate(asn1.STATUSES)).get(info["status"].native, "unknown status"),
        tuple(name for name, bit in zip(asn1.FAILURES, bits, strict=False) if bit),
        (*(info["text"].native or ()), *details),
    )
