"""kimfd as provider a, and Postfix as provider b, over mutual TLS."""

import re

from tests.support.clients import stuffed
from tests.support.hosts import ALICE, DOMAIN, DORA, EMIL, OTHER_DOMAIN, HostCase, eventually
from tests.support.mails import kim_mail
from tests.support.postfix import Postfix
from tests.support.reports import report_fields

TRACE = rb"((Return-Path|X-Original-To|Delivered-To|Received): .*\r\n(\t.*\r\n)*)+"


class PostfixTests(HostCase):
    async def setUp(self):
        HostCase.setUp(self)
        self.postfix = Postfix(self)
        route = {"host": "127.0.0.1", "port": self.postfix.port}
        relay = {"verifier": "ca-file", "routes": {OTHER_DOMAIN: route}}
        self.kimfd = await self.provider(relay=relay)
        self.postfix.start(self.kimfd.port("smtp"))

    async def send(self, client, sender, recipient, notify, size=300_000):
        mail = kim_mail(sender, recipient, size=size)
        await client.expect(f"MAIL FROM:<{sender}> RET=FULL ENVID=case+2B7", "250")
        await client.expect(f"RCPT TO:<{recipient}> NOTIFY={notify} ORCPT=rfc822;x+2By@z", "250")
        await client.expect("DATA", "354")
        await client.write(stuffed(mail))
        self.assertStarts(await client.reply(), "250")
        return mail

    async def fetched(self):
        (mail,) = await eventually(lambda: self.kimfd.fetch(ALICE))
        return mail

    def assertArrived(self, received, sent):
        trace = re.match(TRACE, received)[0]
        self.assertEqual(received.removeprefix(trace), sent)
        self.assertEqual(trace.count(b"Received: "), 2)

    def assertReports(self, report, domain, recipient, action, status):
        expected = {
            "reporting-mta": f"dns;mail.{domain}",
            "original-envelope-id": "case+7",
            "original-recipient": "rfc822;x+y@z",
            "final-recipient": f"rfc822;{recipient}",
            "action": action,
            "status": status,
        }
        fields = report_fields(report)
        self.assertEqual({name: fields.get(name) for name in expected}, expected)

    async def test_mail_to_postfix_and_its_success_report(self):
        mail = await self.send(await self.kimfd.smtp(ALICE), ALICE, DORA, "SUCCESS")
        self.assertArrived(await self.postfix.delivered(), mail)
        self.assertReports(await self.fetched(), OTHER_DOMAIN, DORA, "delivered", "2.0.0")
        self.assertIn("Trusted TLS connection established from", self.postfix.log())

    async def test_mail_from_postfix_and_our_success_report(self):
        mail = await self.send(await self.postfix.smtp(), DORA, ALICE, "SUCCESS")
        self.assertArrived(await self.fetched(), mail)
        self.assertReports(await self.postfix.delivered(), DOMAIN, ALICE, "delivered", "2.0.0")
        self.assertIn("Verified TLS connection established to", self.postfix.log())

    async def test_a_failure_report_from_postfix(self):
        # Small enough for Postfix to send all of it back.
        await self.send(await self.kimfd.smtp(ALICE), ALICE, EMIL, "FAILURE", size=2000)
        self.assertReports(await self.fetched(), OTHER_DOMAIN, EMIL, "failed", "5.1.1")

    async def test_a_failure_report_to_postfix(self):
        nobody = f"nobody@{DOMAIN}"
        await self.send(await self.postfix.smtp(), DORA, nobody, "FAILURE")
        self.assertReports(await self.postfix.delivered(), DOMAIN, nobody, "failed", "5.1.1")
