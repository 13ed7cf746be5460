"""SMTP commands: well-formed replies, no mail from a stranger, and envelopes fit to relay."""

import base64
import functools
import re
from types import SimpleNamespace

import attrs
from twisted.internet.address import IPv4Address

from kimfd.accounts.address import Domains
from kimfd.mail.dots import DataDecoder
from kimfd.mail.intake import Reply
from kimfd.mail.parameters import format_mail, format_rcpt, parse_mail, parse_rcpt
from kimfd.mail.settings import MailSettings
from kimfd.mail.smtp import SMTPServer
from kimfd.meter import Meter
from kimfd.net.gate import VerifiedAddress
from kimfd.pki.verifier import CLIENT_MODULE, PROVIDER_CLIENT, Peer
from tests.fuzz.dialogues import ACCOUNT, PASSWORD, PLAIN, USER, talk
from tests.fuzz.inputs import however_cut, is_one_line, run_of, stretched

WATCHED = (
    *("kimfd.mail.smtp", "kimfd.mail.dialogue", "kimfd.mail.parameters"),
    *("kimfd.accounts.address", "kimfd.net.stream"),
)
WORDS = (
    *(b"\r\n%b " % verb.encode() for verb in sorted(SMTPServer.VERBS)),
    *(b"\r\n.\r\n", b"FROM:<>", b"TO:<postmaster>", b"<@a,@b:", b"+0D+0A", b"+2B", b"NEVER"),
    *(b" AUTH=", b"-test", b"*\r\n", b"=\r\n", run_of(b"a", 4064)),
)
OUTCOMES = {"no mail", "mail of a user", "mail of a provider"}

_OFFERS = {"SIZE", "8BITMIME", "DSN"}
_REPLIES = re.compile(rb"(?:[2-5]\d\d[ -][ -~]{0,506}\r\n)+")
_DOMAINS = Domains(frozenset({"a.kim.telematik"}))
_SETTINGS = MailSettings(max_recipients=3)


class _Intake:
    def __init__(self):
        self.mails = []
        self.office = SimpleNamespace(
            host_name="mail.a.kim.telematik",
            postmaster="postmaster@a.kim.telematik",
            domains=_DOMAINS,
            settings=_SETTINGS,
            relays=True,
            now=lambda: 0,
            meter=Meter(),
            scribe=SimpleNamespace(note_refusal=lambda *_: None),
        )

    async def receive(self, stream, envelope, origin):
        decoder, content = DataDecoder(), b""
        while not decoder.done:
            content += decoder.feed(await stream.read())
        stream.unread(decoder.rest)
        self.mails.append((envelope, origin, content, self.door.opened))
        return Reply("250 2.0.0 Accepted")


def seeds():
    mail = (
        b"MAIL FROM:<%b> SIZE=10 BODY=8BITMIME RET=HDRS ENVID=a+20b\r\n"
        b"RCPT TO:<bo@a.kim.telematik> NOTIFY=SUCCESS,DELAY ORCPT=rfc822;x+3Dy\r\n"
        b"rcpt to: cy@b.kim.telematik\r\nDATA\r\n..a\r\n.\r\n"
    )
    login = b"\r\n".join(map(base64.b64encode, (USER, PASSWORD)))
    return [
        b"\0EHLO pc\r\nAUTH PLAIN " + PLAIN + b"\r\n" + mail % USER + b"QUIT\r\n",
        b"\0HELO pc\r\nAUTH LOGIN\r\n" + login + b"\r\n" + mail % USER,
        b"\1EHLO mx\r\n" + mail % b"cy@b.kim.telematik" + mail % b"",
        b"\0HELP\r\nVRFY a\r\nNOOP " + run_of(b"x", 4096) + b"\r\nRSET\n" + mail % USER,
    ]


def check(data):
    party = PROVIDER_CLIENT if data[:1] == b"\1" else CLIENT_MODULE
    said, mails = however_cut(functools.partial(_session, party), stretched(data[1:]))
    assert _REPLIES.fullmatch(said), said
    assert said.count(b"250 2.0.0 Accepted") == len(mails)
    for envelope, origin, _, logged_in in mails:
        addresses = [recipient.address for recipient in envelope.recipients]
        assert 0 < len(set(addresses)) == len(addresses) <= _SETTINGS.max_recipients
        assert is_one_line(origin.helo) and " " not in origin.helo
        assert all(address.key.endswith(".kim.telematik") for address in addresses)
        if party == CLIENT_MODULE:
            assert logged_in and envelope.sender == ACCOUNT.address
        else:
            assert all(address.key.endswith("@a.kim.telematik") for address in addresses)
            assert not str(envelope.sender).lower().endswith("@a.kim.telematik")
        _check_round_trip(envelope)
    if not mails:
        return "no mail"
    return "mail of a user" if party == CLIENT_MODULE else "mail of a provider"


def _session(party, blocks):
    intake = _Intake()
    client = VerifiedAddress(IPv4Address("TCP", "127.0.0.1", 1), Peer(party, None), b"")

    def build(surroundings):
        intake.door = surroundings.portal
        return SMTPServer(surroundings, intake, client)

    return talk(build, blocks), intake.mails


def _check_round_trip(envelope):
    line = format_mail(envelope, 7, _OFFERS)
    assert is_one_line(line)
    assert parse_mail(line[5:]) == (attrs.evolve(envelope, recipients=()), 7)
    for recipient in envelope.recipients:
        line = format_rcpt(recipient, _OFFERS)
        assert is_one_line(line) and parse_rcpt(line[5:], "") == recipient
