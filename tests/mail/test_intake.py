"""What becomes of the bytes after DATA."""

import base64
import email
import re

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.threads import blockingCallFromThread, deferToThread

from kimfd.mail import intake
from tests.support.clients import stuffed, without_trace
from tests.support.hosts import ALICE, BOB, CAROL, DORA, HostCase, eventually
from tests.support.mails import cut_at, error_mail, kim_mail
from tests.support.needs import shared


def with_body(mail, content):
    head = re.split(rb"\r?\n\r?\n", mail, maxsplit=1)[0].replace(b"\r\n", b"\n")
    return (head + b"\n\n" + base64.encodebytes(content)).replace(b"\n", b"\r\n")


def fault_of(report):
    return email.message_from_bytes(report)["X-KIM-Fehlermeldung"]


class RealMailTests(HostCase):
    """gematik's samples, each sent to oneself because their addresses are not ours."""

    def sample(self, name):
        return shared("kim", "data", "mail", name).read_bytes()

    async def verdict(self, provider, mail):
        reply = await provider.send(mail, ALICE, ALICE)
        [fetched] = await provider.fetch(ALICE)
        if reply.startswith("250"):
            self.assertEqual(without_trace(fetched), mail.removesuffix(b"\r\n") + b"\r\n")
            return "accepted"
        self.assertStarts(reply, f"554 5.6.0 {fault_of(fetched)}: ")
        return fault_of(fetched)

    async def test_every_file(self):
        provider = await self.provider()
        expected = {
            "smime-profil/inputEmail.txt": "fdgerr_2",
            "smime-profil/inputEmail.txt.01.rfc822wrap": "fdgerr_2",
            "smime-profil/inputEmail.txt.02.signedcms": "fdgerr_1",
            "smime-profil/inputEmail.txt.03.signedwrap": "fdgerr_2",
            "smime-profil/inputEmail.txt.04.encryptedcms": "accepted",
            "smime-profil/inputEmail.txt.05.encryptedwrap": "accepted",
            "smime-profil-2020-08/inputEmail.txt.05.encryptedwrap": "accepted",
            "smime-profil-2020-09/inputEmail.txt.05.encryptedwrap": "accepted",
            "testsuite-2021/04_msgSent.eml": "accepted",
            "testsuite-2021/05_msgReceived-01.eml": "accepted",
            "kas-truncated/1_4_KOM-LE-Mail_finalisiert.txt": "fdgerr_1",
            "kas-truncated/2_1_KOM-LE-Mail_empfangen.txt": "fdgerr_1",
        }
        folder, found = shared("kim", "data", "mail"), {}
        for path in folder.glob("*/*"):
            mail = path.read_bytes()
            if path.name.endswith("cms"):
                mail = with_body(kim_mail(ALICE, ALICE), mail)
            found[str(path.relative_to(folder))] = await self.verdict(provider, mail)
        self.assertEqual(found, expected)

    async def test_kim_15_headers_pass_with_a_whole_body_although_they_have_expired(self):
        provider = await self.provider()
        body = self.sample("smime-profil/inputEmail.txt.04.encryptedcms")
        for name in ("1_4_KOM-LE-Mail_finalisiert.txt", "2_1_KOM-LE-Mail_empfangen.txt"):
            mail = with_body(self.sample(f"kas-truncated/{name}"), body)
            self.assertEqual(await self.verdict(provider, mail), "accepted")


class VerdictTests(HostCase):
    async def test_each_fault_is_named_in_the_reply_and_in_one_report(self):
        provider = await self.provider(mail={"max_size": "100KB"})
        for mail, reply in [
            (kim_mail(ALICE, BOB)[:-200], "554 5.6.0 fdgerr_1"),
            (kim_mail(ALICE, BOB, headers={"Subject": "Befund"}), "554 5.6.0 fdgerr_2"),
            (kim_mail(ALICE, BOB, headers={"X-KOM-LE-Version": "2"}), "554 5.6.0 fdgerr_3"),
            (kim_mail(ALICE, BOB, headers={"Content-Type": "text/plain"}), "554 5.6.0 fdgerr_4"),
            (kim_mail(ALICE, BOB, size=99_000, headers={"Subject": "x"}), "552 5.3.4 fdgerr_5"),
            (kim_mail(ALICE, BOB, headers={"X-Long": "x" * 66_000}), "552 5.3.4 fdgerr_5"),
            (with_body(kim_mail(ALICE, BOB), b"\x30\x80" * 5000), "554 5.6.0 fdgerr_1"),
        ]:
            self.assertStarts(await provider.send(mail, ALICE, BOB, notify="NEVER"), reply)
            [report] = await provider.fetch(ALICE)
            self.assertStarts(report, b"Return-Path: <>\r\n")
            self.assertEqual(fault_of(report), reply.split()[-1])
            self.assertNotIn(mail[-60:-10], report)
        self.assertEqual(await provider.fetch(BOB), [])
        self.assertEqual(provider.files(), [])

    async def test_a_fachdienst_is_told_250_and_its_sender_gets_the_report(self):
        provider = await self.provider()
        peer = await provider.peer()
        mail = kim_mail(DORA, BOB, headers={"Subject": "Befund"})
        self.assertStarts(await peer.send(mail, DORA, BOB), "250")
        self.assertStarts(await peer.send(mail, "", BOB), "554")
        self.assertEqual(await provider.fetch(BOB), [])
        [(sender, recipient, report)] = await provider.query(
            "SELECT sender, address, content FROM queue_recipients, queued_mails"
            " JOIN blobs ON blobs.id = blob_id"
        )
        self.assertEqual((sender, recipient, fault_of(report)), ("", DORA, "fdgerr_2"))

    async def test_error_mails_of_client_modules_pass(self):
        provider = await self.provider()
        self.assertStarts(await provider.send(error_mail(b"x\r\n"), ALICE, ALICE), "250")
        self.assertStarts(await provider.send(error_mail(b"x\r\n", "1"), ALICE, ALICE), "554")

    async def test_a_mail_without_end_is_cut_off(self):
        self.patch(intake, "OVERRUN", 100_000)
        provider = await self.provider(mail={"max_size": "100KB"})
        client = await provider.smtp(ALICE)
        await client.start(ALICE, BOB)
        await client.write(kim_mail(ALICE, BOB, size=200_000))
        self.assertStarts(await client.reply(), "552 5.3.4 fdgerr_5")
        self.assertEqual(await client.reply(), "")

    async def test_german_expires_dates_are_delivered_unchanged(self):
        provider = await self.provider()
        for date in (b"Do., 5 M\xe4rz 2026 09:03:01 +0100", b"Mo., 5 Okt. 2026 09:03:01 +0200"):
            mail = b"Expires: " + date + b"\r\n" + kim_mail(ALICE, BOB)
            await provider.send(mail, ALICE, BOB)
            self.assertEqual([without_trace(m) for m in await provider.fetch(BOB)], [mail])

    async def test_all_recipients_share_one_file(self):
        provider = await self.provider()
        await provider.send(kim_mail(ALICE, BOB), ALICE, BOB, CAROL)
        self.assertEqual(len(provider.files()), 1)
        self.assertEqual(await provider.fetch(BOB), await provider.fetch(CAROL))
        await eventually(lambda: not provider.files())

    async def test_the_log_has_sender_and_recipient_but_nothing_else_of_the_mail(self):
        provider = await self.provider()
        headers = {"Message-ID": "<geheim@x>", "X-KIM-Dienstkennung": "geheim"}
        client = await provider.smtp(ALICE)
        del self.log[:]
        await client.say("EHLO geheim")
        await client.send(kim_mail(ALICE, BOB, headers=headers), ALICE, BOB)
        await client.send(kim_mail(ALICE, BOB, headers={"Subject": "geheim"}), ALICE, BOB)
        await provider.fetch(BOB)
        for event in ("delivered", "refused", "fetched"):
            self.assertEqual(len(self.logged(f"from {ALICE} to {BOB} {event}")), 1)
        self.assertEqual(self.logged("geheim") + self.logged("127.0.0.1"), [])


class StreamTests(HostCase):
    async def test_bare_line_ends_smuggle_nothing(self):
        provider = await self.provider()
        client = await provider.smtp(ALICE)
        for trick in (b"\n.\n", b"\r.\r", b"\n.\r\n"):
            await client.start(ALICE, BOB)
            await client.write(error_mail(b"x" + trick + b"MAIL FROM:<e@f>\r\n.\r\nVRFY x\r\n"))
            self.assertEqual([(await client.reply())[:3] for _ in range(2)], ["250", "252"])
            [fetched] = await provider.fetch(BOB)
            self.assertEqual(without_trace(fetched), error_mail(b"x\r\n.\r\nMAIL FROM:<e@f>\r\n"))

    async def test_a_long_line_does_not_end_data(self):
        provider = await self.provider()
        client = await provider.smtp(ALICE)
        await client.start(ALICE, BOB)
        await client.write(error_mail(b"x" * 17_000), b"\r\nRSET\r\n", b".\r\n")
        self.assertStarts(await client.reply(), "250 2.0.0 Accepted")
        self.assertStarts(await client.say("VRFY x"), "252")
        [fetched] = await provider.fetch(BOB)
        self.assertEqual(without_trace(fetched), error_mail(b"x" * 17_000 + b"\r\nRSET\r\n"))

    async def test_a_cut_or_stalled_transfer_leaves_nothing(self):
        provider = await self.provider()
        for end in (lambda client: client.close(), lambda client: self.clock.advance(600)):
            client = await provider.smtp(ALICE)
            await client.start(ALICE, BOB)
            await client.write(kim_mail(ALICE, BOB, size=1_000_000))
            await eventually(provider.files)
            await eventually(lambda end=end, c=client: end(c) or not provider.files())
        self.assertEqual(await provider.fetch(BOB), [])

    async def test_verdict_and_stored_bytes_do_not_depend_on_the_packets(self):
        provider = await self.provider(smtp={"max_failed_commands": 1000})
        client = await provider.smtp(ALICE)
        valid = kim_mail(ALICE, BOB, size=300, ber=True)
        pieces = st.lists(st.sampled_from([b".", b"\r\n", b"\r", b"\n", b"x"]), max_size=30)
        mails = st.one_of(
            st.just(valid),
            st.integers(0, len(valid)).map(lambda n: valid[:n]),
            pieces.map(lambda p: error_mail(b"".join(p))),
        )

        async def outcome(packets):
            await client.start(ALICE, BOB)
            await client.write(*packets)  # each is a TLS record, which the server gets singly
            reply = re.sub("Accepted as .*", "", await client.reply())
            return reply, [without_trace(mail) for mail in await provider.fetch(BOB)]

        def run(packets):
            return blockingCallFromThread(reactor, lambda: Deferred.fromCoroutine(outcome(packets)))

        @settings(max_examples=60)
        @given(mails, st.lists(st.integers(0, 2000)), st.sets(st.integers(1, 40)))
        def check(mail, cuts, from_end):
            wire = stuffed(mail)
            places = {cut % len(wire) for cut in cuts} | {max(0, len(wire) - n) for n in from_end}
            self.assertEqual(run(list(cut_at(wire, sorted(places)))), run([wire]))

        await deferToThread(check)
