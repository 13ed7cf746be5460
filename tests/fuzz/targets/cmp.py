"""CMP replies: nothing passes unprotected or for another request, and errors are fit for a log."""

import attrs

from kimfd.pki.issuing import IssuerError
from kimfd.pki.issuing.cmp import asn1
from kimfd.pki.issuing.cmp.protection import Signature
from kimfd.pki.issuing.cmp.requests import protected_part
from tests.pki import test_cmp_replies as known
from tests.support.mails import definite

WATCHED = (
    *("kimfd.pki.issuing.cmp.replies", "kimfd.pki.issuing.cmp.protection"),
    "asn1crypto.parser",
)
WORDS = (b"\x30\x80", b"\0\0", b"\x30\0", b"\x05\0", b"\x02\x01\xff", b"\x0c\x02\r\n", b"\xb3\x02")
OUTCOMES = {"cp", "rp", "error", "pollRep", "refused"}

# A fixed salt keeps a corpus of use, and the fewest iterations keep the runs short.
_MESSAGE = asn1.PKIMessage.load(known.reply())
_PARAMETERS = asn1.PBMParameter.load(_MESSAGE["header"]["algorithm"]["parameters"].dump())
_PARAMETERS["salt"], _PARAMETERS["iterations"] = b"salt", 100
_MESSAGE["header"]["algorithm"]["parameters"] = _PARAMETERS
_HEADER = _MESSAGE["header"].dump(force=True)
_ALGORITHM = _MESSAGE["header"]["algorithm"]
_GENUINE = [known.reply(), known.reply(own=Signature(known.CA))]
_MEANING = known.read(_GENUINE[0])


def seeds():
    bodies = [body.dump() for body in known.BODIES]
    return [
        *(b"\0" + der for der in (*_GENUINE, _GENUINE[0][:-1])),
        *(b"\1" + body for body in bodies),
        b"\2" + _HEADER + bodies[1],
    ]


def check(data):
    mode, der = data[:1], data[1:]
    if protect := mode in (b"\1", b"\2"):
        der = _with_mac(_HEADER + der if mode == b"\1" else der)
    try:
        reply = known.read(der)
    except IssuerError as error:
        assert str(error).isprintable()
        return "refused"
    assert known.TURN.transaction_id in der and known.TURN.our_nonce in der
    assert reply.next_turn.transaction_id == known.TURN.transaction_id
    assert isinstance(reply.next_turn.their_nonce, bytes)
    assert isinstance(reply.check_after, int) and reply.check_after >= 0
    assert str(reply.status).startswith((*asn1.STATUSES, "unknown status"))
    if not protect and reply.certificate == known.CERTIFICATE:
        assert attrs.evolve(reply, next_turn=_MEANING.next_turn) == _MEANING
    elif not protect:  # only what an earlier run has left in the corpus, under the same secret
        message = asn1.PKIMessage.load(der)
        part = protected_part(message["header"].dump() + message["body"].dump())
        mac = known.SHARED.protect(message["header"]["algorithm"], part)
        assert message["protection"].native == mac
    return reply.kind


def _with_mac(content):
    mac = known.SHARED.protect(_ALGORITHM, protected_part(content))
    return protected_part(content + definite(0xA0, definite(0x03, b"\0", mac)))
