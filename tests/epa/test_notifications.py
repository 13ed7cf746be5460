"""The outbox, and the notifier against scripted relays."""

import base64
import email
import email.policy

import attrs
from OpenSSL import SSL
from twisted.internet import reactor
from twisted.internet.interfaces import IOpenSSLServerConnectionCreator
from twisted.internet.protocol import Factory
from twisted.protocols.basic import LineOnlyReceiver
from twisted.trial.unittest import TestCase
from zope.interface import implementer

from kimfd.epa.authz import records
from kimfd.epa.notifications import outbox, sender
from kimfd.epa.notifications.outbox import DAILY_LIMIT, DAY, parse_address
from kimfd.epa.notifications.sender import Notifier
from kimfd.epa.notifications.settings import NotificationSettings
from kimfd.pki.identity import Identity
from kimfd.pki.issuer import KeyType
from kimfd.pki.profiles import C_FD_TLS_S
from kimfd.pki.tls import make_context
from kimfd.sandbox import identities
from kimfd.sandbox.mailsink import MailSink
from kimfd.sandbox.tcp import TCPServer
from kimfd.settings import Server, SettingError
from kimfd.store.database import Database
from tests.support import postgres
from tests.support.hosts import DOMAIN, HostCase, eventually, pki, scratch

KVNR, ERIKA = "X110000001", "erika@example.org"
SETTINGS = NotificationSettings(relay=Server("127.0.0.1"), sender="epa@example.org")


def served():
    return Identity.load(identities.server(pki(), DOMAIN, "rsa"))


@implementer(IOpenSSLServerConnectionCreator)
class ScriptedRelay(Factory):
    """`replies` has the answer to each verb, to a whole line, or to a mail ("."). None is mute."""

    def __init__(self, implicit, identity):
        self.implicit = implicit
        self.context = make_context([identity], SSL.VERIFY_NONE)
        self.commands, self.mails = [], []
        self.replies = {
            "": "220 relay",
            "EHLO": "250-relay\r\n250-STARTTLS\r\n250 AUTH PLAIN",
            "STARTTLS": "220 go on",
            "AUTH": "235 welcome",
            "DATA": "354 go on",
        }

    def serverConnectionForTLS(self, protocol):
        return SSL.Connection(self.context, None)

    def buildProtocol(self, addr):
        return Dialogue(self)

    @property
    def verbs(self):
        return [command.split()[0].upper() for command in self.commands]


class Dialogue(LineOnlyReceiver):
    def __init__(self, relay):
        self.relay = relay
        self.mail = None

    def connectionMade(self):
        if self.relay.implicit:
            self.transport.startTLS(self.relay)
        self.answer("")

    def lineReceived(self, line):
        if self.mail is None:
            self.relay.commands.append(line.decode())
            verb = self.relay.verbs[-1]
            code = self.answer(line.decode() if line.decode() in self.relay.replies else verb)
            if code == "354":
                self.mail = []
            elif (verb, code) == ("STARTTLS", "220"):
                self.transport.startTLS(self.relay)
        elif line != b".":
            self.mail.append(line)
        else:
            mail, self.mail = self.mail, None
            if self.answer(".") == "250":
                self.relay.mails.append(b"\r\n".join(mail))

    def answer(self, key):
        if reply := self.relay.replies.get(key, "250 fine"):
            self.sendLine(reply.encode())
        return reply and reply[:3]


class NotifierCase(HostCase):
    async def setUp(self):
        HostCase.setUp(self)
        self.database = self.started(Database(reactor, postgres.engine(scratch(self))))
        await self.database.write(lambda tx: records.create(tx, KVNR, ERIKA, 0))

    def started(self, service):
        service.startService()
        self.addCleanup(lambda: service.running and service.stopService())
        return service

    def relay(self, implicit=True, identity=None):
        relay = ScriptedRelay(implicit, identity or served())
        self.port = self.started(TCPServer(reactor, "relay", 0, relay)).port
        return relay

    def notifier(self, **keys):
        keys = {"relay": Server("127.0.0.1", self.port), "ca": pki().ca_bundle, **keys}
        settings = attrs.evolve(SETTINGS, **keys)
        return self.started(Notifier(settings, self.database, reactor, self.clock))

    def add(self, subject="Neues Gerät", text="Grüße", to=ERIKA, **more):
        now = int(self.clock.seconds())
        return self.database.write(lambda tx: outbox.add(tx, KVNR, to, subject, text, now, **more))

    async def waits(self):
        """The seconds until each waiting mail is due."""
        sql = "SELECT due_at FROM epa_mails WHERE body IS NOT NULL ORDER BY id"
        rows = await self.database.read(lambda tx: tx.all(sql))
        return [due - self.clock.seconds() for (due,) in rows]


class SendingTests(NotifierCase):
    async def test_mails_reach_the_sink_unasked_and_in_order(self):
        folder = scratch(self) / "outbox"
        self.port = self.started(MailSink(reactor, 0, [served()], folder)).port
        await self.notifier().flush()
        texts = [f"Grüße {number}\n.\n..\nQUIT\n" for number in range(3)]
        for text in texts:
            await self.add(text=text)
        await eventually(lambda: len(list(folder.glob("*.eml"))) == 3)
        files = sorted(folder.iterdir())
        mails = [email.message_from_string(f.read_text(), policy=email.policy.SMTP) for f in files]
        self.assertEqual([mail.get_content() for mail in mails], texts)
        self.assertEqual(
            [mails[0][name] for name in ("From", "To", "Subject", "Auto-Submitted")],
            ["epa@example.org", ERIKA, "Neues Gerät", "auto-generated"],
        )

    async def test_login_comes_after_starttls(self):
        relay, file = self.relay(implicit=False), scratch(self) / "password"
        file.write_bytes(b"\xef\xbb\xbfsehr geheim\r\n")
        await self.add()
        await self.notifier(tls="starttls", user="kimfd", password_file=file).flush()
        self.assertEqual(" ".join(relay.verbs), "EHLO STARTTLS EHLO AUTH MAIL RCPT DATA QUIT")
        self.assertEqual(base64.b64decode(relay.commands[3].split()[2]), b"\0kimfd\0sehr geheim")
        self.assertEqual(await self.waits(), [])

    async def test_two_hosts_send_each_mail_once(self):
        relay = self.relay()
        for _ in range(10):
            await self.add()
        for notifier in [self.notifier(), self.notifier()]:
            await notifier.flush()
        self.assertEqual(len(relay.mails), 10)

    async def test_a_stop_does_not_wait_for_a_mute_relay_and_loses_nothing(self):
        self.patch(sender, "STOP_PATIENCE", 0.05)
        relay = self.relay()
        relay.replies["RCPT"] = None
        await self.add()
        notifier = self.notifier(timeout=3600)
        await eventually(lambda: "RCPT" in relay.verbs)
        await notifier.stopService()
        del relay.replies["RCPT"]
        self.clock.advance(sender.FIRST_PAUSE)
        await self.notifier().flush()
        self.assertEqual((len(relay.mails), await self.waits()), (1, []))


class SetbackTests(NotifierCase):
    async def assertHeldBack(self, relay, cause, **keys):
        await self.add()
        await self.notifier(**keys).flush()
        self.assertNotIn("MAIL", relay.verbs)
        self.assertEqual(await self.waits(), [sender.FIRST_PAUSE])
        self.assertTrue(self.logged(cause), self.log)

    async def test_the_pauses_grow_while_the_relay_is_down_until_the_mail_is_given_up(self):
        down = TCPServer(reactor, "relay", 0, Factory())
        self.port = down.port
        await down.stopService()
        await self.add()
        notifier, pauses = self.notifier(give_up_after=3000), []
        await notifier.flush()
        while waits := await self.waits():
            pauses += waits
            self.clock.advance(waits[0])
            await notifier.flush()
        self.assertEqual(pauses, [10, 20, 40, 80, 160, 320, 640, 900, 900])
        self.assertTrue(self.logged("Gave up 1 notifications"))

    async def test_4xx_is_tried_again_and_5xx_is_not(self):
        relay = self.relay()
        notifier = self.notifier()
        for step in ("MAIL", "RCPT", "DATA", "."):
            for code, waits in (("451", [10]), ("550", [])):
                usual = dict(relay.replies)
                relay.replies[step], relay.mails = f"{code} not {ERIKA}", []
                await self.add()
                await notifier.flush()
                self.assertEqual(await self.waits(), waits, (step, code))
                relay.replies = usual
                self.clock.advance(10)
                await notifier.flush()
                self.assertEqual(len(relay.mails), len(waits), (step, code))
        self.assertEqual(self.logged(ERIKA) + self.logged(KVNR), [])

    async def test_a_refused_mail_does_not_hold_up_the_next(self):
        relay = self.relay()
        relay.replies["RCPT TO:<voll@example.org>"] = "452 full"
        await self.add(to="voll@example.org")
        await self.add()
        await self.notifier().flush()
        self.assertEqual((len(relay.mails), await self.waits()), (1, [10]))

    async def test_a_mail_with_a_dead_link_is_not_sent(self):
        relay = self.relay()
        await self.add(expires_at=int(self.clock.seconds()) + 60)
        self.clock.advance(60)
        await self.notifier().flush()
        self.assertEqual((relay.commands, await self.waits()), ([], []))

    def test_a_certificate_from_an_unknown_ca(self):
        return self.assertHeldBack(self.relay(), "certificate is not trusted", ca=None)

    def test_a_certificate_for_another_host(self):
        host = "other.example"
        files = pki().identity(host, C_FD_TLS_S, KeyType.RSA, common_name=host, hosts=[host])
        relay = self.relay(implicit=False, identity=Identity.load(files))
        return self.assertHeldBack(relay, "mismatch", tls="starttls")

    def test_starttls_missing(self):
        relay = self.relay(implicit=False)
        relay.replies["EHLO"] = "250 relay"
        return self.assertHeldBack(relay, "STARTTLS", tls="starttls")

    def test_starttls_refused(self):
        relay = self.relay(implicit=False)
        relay.replies["STARTTLS"] = "454 not now"
        return self.assertHeldBack(relay, "answered 454", tls="starttls")

    def test_a_wrong_password_costs_no_mail(self):
        relay, file = self.relay(), scratch(self) / "password"
        relay.replies["AUTH"] = "535 no"
        file.write_text("falsch")
        return self.assertHeldBack(relay, "login with 535", user="kimfd", password_file=file)

    def test_no_greeting(self):
        relay = self.relay()
        relay.replies[""] = None
        return self.assertHeldBack(relay, "timed out", timeout=1)


class OutboxTests(NotifierCase):
    async def test_each_kind_has_its_own_daily_limit_which_counts_sent_mails(self):
        self.relay()
        for _ in range(DAILY_LIMIT):
            self.assertTrue(await self.add())
        await self.notifier().flush()
        self.clock.advance(DAY - 1)
        await self.database.write(lambda tx: outbox.sweep(tx, int(self.clock.seconds())))
        self.assertFalse(await self.add())
        self.assertTrue(await self.add("Neue Karte"))
        self.clock.advance(1)
        self.assertTrue(await self.add())


class InputTests(TestCase):
    def test_addresses(self):
        for address in (ERIKA, "o'neil+epa@mail.xn--mller-kva.de", r'"a \"b\""@example.org'):
            self.assertEqual(parse_address(f" {address}\n"), address)

    def test_what_is_no_address(self):
        local_parts = ["", "a b", "a..b", ".a", "ü", "a" * 65, "a@b", '"a>b"', '"a\r\nb"', "a\0"]
        domains = [
            "",
            "localhost",
            "-a.org",
            "a.org.",
            "[127.0.0.1]",
            "127.0.0.1",
            "a." * 130 + "b",
        ]
        for text in [
            *(f"{local}@example.org" for local in local_parts),
            *(f"a@{domain}" for domain in domains),
            *(ERIKA + tail for tail in ("\r\nBcc: b@example.org", ",b@example.org", "> SIZE=1")),
            f"Erika <{ERIKA}>",
        ]:
            self.assertRaises(ValueError, parse_address, text)

    def test_a_bad_setting_is_named(self):
        missing, empty = scratch(self) / "missing", scratch(self) / "empty"
        empty.touch()
        for key, keys in [
            ("tls", {"tls": "none"}),
            ("sender", {"sender": "epa"}),
            ("ca", {"ca": missing}),
            ("ca", {"ca": empty}),
            ("user", {"password_file": empty}),
            ("password_file", {"user": "kimfd"}),
            ("password_file", {"user": "kimfd", "password_file": missing}),
            ("password_file", {"user": "kimfd", "password_file": empty}),
        ]:
            with self.assertRaises(SettingError) as caught:
                Notifier(attrs.evolve(SETTINGS, **keys), None, reactor, reactor)
            self.assertEqual(caught.exception.key, key)
