"""An account from its voucher to its end, in each version of the interface."""

import base64
import email
import email.policy

from cryptography.hazmat.primitives.serialization import pkcs12

from kimfd.pki.identity import Identity, IdentityFiles
from tests.support.clients import plain
from tests.support.hosts import ALICE, PASSWORD, scratch
from tests.support.mails import kim_mail
from tests.support.manager import CARD, OTHER_CARD, USER, ManagerCase
from tests.support.web import b64, basic

NEW_PASSWORD = "Wartezimmer-ä-42"


def text_of(mail):
    return email.message_from_bytes(mail, policy=email.policy.default).get_content()


class Version22Tests(ManagerCase):
    async def test_a_whole_life(self):
        await self.start()
        await self.done(self.register())
        self.assertEqual(self.listed(), {USER: "1.5"})
        [welcome] = await self.server.fetch(USER)
        self.assertIn("Blindkopien (Bcc)", text_of(welcome))

        wish = {"commonName": "Empfang", "certPassword": b64("p12 secret")}
        file = (await self.done(self.call("POST", "/cert", wish), 200)).json["file"]
        key, certificate, _ = pkcs12.load_key_and_certificates(
            base64.b64decode(file), b"p12 secret"
        )
        own = IdentityFiles(*[scratch(self) / "own.pem"] * 2)
        Identity(certificate, key).save(own)
        client = await self.server.connect("smtp", own)
        await client.reply()
        await client.log_in(USER, PASSWORD)
        self.assertStarts(await client.send(kim_mail(USER, ALICE), USER, ALICE), "250")
        await self.done(
            self.http("GET", "/AccountLimit/v1.0/limit", None, basic(USER, PASSWORD), own), 200
        )

        await self.done(self.call("PUT", "/outofoffice", {"active": True, "message": "Urlaub"}))
        await self.server.send(kim_mail(ALICE, USER), ALICE, USER)
        self.assertIn("Urlaub", text_of((await self.server.fetch(ALICE))[1]))
        self.assertIn("weder verschlüsselt noch", text_of((await self.server.fetch(USER))[0]))

        changes = {"password": self.secret(NEW_PASSWORD), "kimVersion": "1.0", "dataTimeToLive": 30}
        await self.done(self.call("PUT", "", changes))
        self.assertEqual(self.listed(), {USER: "1.0"})
        await self.refused(self.call("GET"), 401)
        self.assertStarts(
            await (await self.server.smtp()).say(f"AUTH PLAIN {plain(USER, PASSWORD)}"), "535"
        )
        new = {"password": NEW_PASSWORD}

        otp = await self.otp(**new)
        await self.done(self.call("PUT", "/telematikID", by=OTHER_CARD, OTP=otp, **new))
        self.assertEqual((self.listed(CARD), self.listed(OTHER_CARD)), ({}, {USER: "1.0"}))
        await self.refused(self.call("GET", **new), 401, "not on the directory entry of this card")
        new["by"] = OTHER_CARD

        await self.done(self.call("DELETE", **new))
        self.assertEqual(self.listed(OTHER_CARD), {})
        shown = (await self.done(self.call("GET", user=USER.upper(), **new), 200)).json
        expected = {
            "username": USER,
            "kimVersion": "1.0",
            "regStat": "deregistered",
            "deregDate": self.clock.seconds() + 31 * 86400,
            "dataTimeToLive": 30,
        }
        self.assertEqual({name: shown[name] for name in expected}, expected)
        await (await self.server.pop3()).log_in(USER, NEW_PASSWORD)
        self.assertTrue(self.logged(f"Registration of {USER}") and self.logged("Deregistration of"))

        revoking = self.call("PUT", "/revokeDeregistration", **new)
        if self.version == "v2.2":
            await self.refused(revoking, 404)
        else:
            await self.done(revoking)
            self.assertEqual(self.listed(OTHER_CARD), {USER: "1.0"})
            await self.refused(self.call("PUT", "/revokeDeregistration", **new), 403)

    async def test_only_the_newest_one_time_password_works_once_and_for_a_week(self):
        await self.start()
        await self.register()
        wrong = 401 if self.version == "v2.2" else 403

        def move(otp, by=OTHER_CARD):
            return self.call("POST", "/telematikID", by=by, otp=otp)

        older, newer = await self.otp(), await self.otp()
        await self.refused(move(older), wrong)
        self.clock.advance(7 * 86400 - 1)
        await self.done(move(newer))
        await self.refused(move(newer, CARD), wrong)
        late = await self.otp(by=OTHER_CARD)
        self.clock.advance(7 * 86400)
        await self.refused(move(late, CARD), 408)

    async def test_errors_have_the_shape_of_the_version(self):
        await self.start()
        answer = await self.done(self.call("GET"), 401)
        newest = self.version == "v2.4"
        self.assertEqual(set(answer.json), {"message", "traceId"} if newest else {"message"})
        self.assertEqual("charset" in answer.headers["Content-Type"], newest)


class Version23Tests(Version22Tests):
    version = "v2.3"


class Version24Tests(Version22Tests):
    version = "v2.4"

    async def test_an_account_can_stay_out_of_the_directory(self):
        await self.start()
        await self.done(self.register(noVzdMailEntry=True))
        self.assertEqual(self.listed(), {})
        await self.refused(self.call("GET", by=OTHER_CARD), 401)
        for unlisted in (False, True):
            await self.done(self.call("PUT", "", {"noVzdMailEntry": unlisted}))
            self.assertEqual(self.listed(), {} if unlisted else {USER: "1.5"})
        otp = await self.otp()
        await self.done(self.call("DELETE"))
        await self.done(self.register())
        self.assertEqual(self.listed(), {USER: "1.5"})
        await self.refused(self.call("PUT", "/telematikID", by=OTHER_CARD, OTP=otp), 403)
