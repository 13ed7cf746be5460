"""Who may do what, and what bad input gets."""

import json
import subprocess

from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.threads import deferToThread

from kimfd.accounts import passwords
from kimfd.accounts.address import Address
from tests.support.clients import plain
from tests.support.hosts import ALICE, DOMAIN, PASSWORD, client_module, provider_identity
from tests.support.manager import CARD, INITIAL, OTHER_CARD, USER, ManagerCase
from tests.support.needs import program
from tests.support.sandboxes import kimfd
from tests.support.web import basic

SECOND = f"labor@{DOMAIN}"


class RegistrationTests(ManagerCase):
    async def test_a_refusal_leaves_the_voucher_usable_and_a_success_does_not(self):
        await self.start()
        voucher = await self.voucher()
        self.directory.entries.ensure(
            "1-X", name="X", fad="z", addresses={f"fremd@{DOMAIN}": "1.5"}
        )
        for options, status, cause in [
            ({"password": INITIAL}, 420, "must differ"),
            ({"password": "kurz"}, 420, "shorter than 12"),
            ({"password": None}, 400, "password is missing"),
            ({"user": f"a b@{DOMAIN}"}, 420, "local part"),
            ({"user": "x@b.kim.telematik"}, 420, "not one of this provider"),
            ({"kimVersion": "2.0"}, 422, "kimVersion"),
            ({"user": ALICE.upper()}, 409, "taken"),
            ({"user": f"Postmaster@{DOMAIN}"}, 409, "taken"),
            ({"user": f"FREMD@{DOMAIN}"}, 500, "another directory entry"),
            ({"by": "1-NOT-IN-THE-DIRECTORY"}, 502, "directory"),
            ({"initial": "wrong"}, 401, "wrong referenceID or password"),
            ({"referenceID": "unknown"}, 401, "wrong referenceID or password"),
            ({"referenceID": None}, 401, "referenceID is missing"),
        ]:
            await self.refused(self.register(**{"referenceID": voucher, **options}), status, cause)
        self.assertEqual(self.listed(), {})
        await self.done(self.register(referenceID=voucher))
        await self.refused(self.register(SECOND, referenceID=voucher), 401, "used")
        await self.done(self.register(SECOND, kimVersion=None))
        self.assertEqual(self.listed(), {USER: "1.5", SECOND: "1.0"})

    async def test_a_voucher_for_one_card_and_address(self):
        await self.start()
        voucher = await self.voucher(telematik_id=CARD, address=Address(USER))
        await self.refused(self.register(by=OTHER_CARD, referenceID=voucher), 401, "another card")
        await self.refused(self.register(SECOND, referenceID=voucher), 401, "another address")
        await self.done(self.register(USER.lower(), referenceID=voucher))

    async def test_guessing_an_initial_password_is_locked_out(self):
        await self.start()
        voucher = await self.voucher()
        for spelling in (voucher, f" {voucher}", voucher.lower()):
            await self.refused(self.register(initial="guess", referenceID=spelling), 401)
        await self.refused(self.register(referenceID=voucher), 401, "try again in 30")

    async def test_one_voucher_in_parallel_makes_one_account(self):
        await self.start()
        voucher = await self.voucher()
        calls = [self.register(f"p{n}@{DOMAIN}", referenceID=voucher) for n in range(5)]
        answers = await gatherResults([Deferred.fromCoroutine(call) for call in calls])
        self.assertEqual(sorted(answer.status for answer in answers), [204, 401, 401, 401, 401])
        self.assertEqual(len(self.listed()), 1)

    async def test_a_given_up_address_returns_only_to_its_card(self):
        await self.start()
        await self.register()
        for days in (1, 32):
            await self.done(self.call("DELETE"))
            self.clock.advance(days * 86400)
            await self.server.host.retention.idle()
            await self.refused(self.register(by=OTHER_CARD), 409)
            await self.done(self.register())
            self.assertEqual(self.listed(), {USER: "1.5"})


class CallerTests(ManagerCase):
    async def test_every_operation_needs_the_card_and_the_password(self):
        await self.start(accounts={"first_lockout": "1s", "lockout_factor": 1})
        await self.register()
        stale = self.token()
        self.clock.advance(301)
        body = {"commonName": "x", "certPassword": "eA==", "active": True, "kimVersion": "1.0"}
        for method, tail in [
            *(("GET", ""), ("PUT", ""), ("DELETE", ""), ("POST", "/cert"), ("GET", "/OTP")),
            *(("PUT", "/telematikID"), ("GET", "/outofoffice"), ("PUT", "/outofoffice")),
        ]:
            for options in [
                {"Authorization": None},
                {"Authorization": stale},
                {"Authorization": self.token()[:-4] + "AAAA"},
                {"password": None},
                {"password": "wrong"},
                {"by": OTHER_CARD},
                {"user": ALICE},  # this account has the same password, but is not on the entry
            ]:
                await self.refused(self.call(method, tail, body, OTP="x", **options), 401)
        self.assertEqual(self.listed(), {USER: "1.5"})

    async def test_the_directory_must_vouch_for_the_address(self):
        await self.start()
        await self.register()
        self.directory.entries.ensure("1-ALICE", name="A", fad="a", addresses={ALICE: "1.5"})
        await self.done(self.call("GET", user=ALICE, by="1-ALICE"), 200)
        await self.server.write(lambda tx: tx.execute("UPDATE accounts SET telematik_id = ?", CARD))
        await self.refused(self.call("GET", user=ALICE), 401, "not on the directory entry")

    async def test_wrong_passwords_count_everywhere(self):
        await self.start()
        await self.register()
        await self.refused(self.call("GET", password="1"), 401)
        await self.refused(
            self.http("GET", "/AccountLimit/v1.1/limit", None, basic(USER, "2")), 401
        )
        client = await self.server.smtp()
        await client.expect(f"AUTH PLAIN {plain(USER, '3')}", "535")
        await self.refused(self.call("GET"), 401, "try again in 30")


class InputTests(ManagerCase):
    async def test_bad_bodies_name_their_cause(self):
        await self.start()
        await self.register()
        for tail, body, status, cause in [
            ("", b"{", 400, "not JSON"),
            ("", b'{"password": "\xff"}', 400, "not UTF-8"),
            ("", b"[" * 50_000, 400, "nested too deeply"),
            ("", b'{"a": %s}' % (b"1" * 9000), 400, "huge number"),
            ("", [], 400, "must be a JSON object"),
            ("", b" " * 5_000_000, 413, "larger than 65536"),
            ("", iter([b" " * 50_000] * 100), 413, "larger than 65536"),
            ("", {"kimVersion": 1.5}, 400, "kimVersion must be a string"),
            ("", {"dataTimeToLive": True}, 400, "must be an integer"),
            ("", {"dataTimeToLive": 9}, 400, "from 10 to 365"),
            ("", {"username": SECOND}, 400, "cannot be changed"),
            ("", {"password": "\ud800" * 20}, 400, "surrogate"),
            ("", {"password": PASSWORD}, 420, "must differ"),
            ("/outofoffice", {"startDate": "2027-01-01T00:00:00"}, 400, "startDate must be a time"),
            ("/outofoffice", {"endDate": "9999-12-31T23:59:59-01:00"}, 400, "endDate must be"),
            ("/outofoffice", {"message": "x" * 2049}, 400, "longer than 2048"),
        ]:
            await self.refused(self.call("PUT", tail, body), status, cause)
        await self.refused(self.call("POST", "/cert", {"commonName": "x"}), 400, "certPassword")
        await self.refused(self.call("PATCH"), 405)

    async def test_out_of_office_corners(self):
        await self.start()
        await self.register()

        async def after(body):
            await self.done(self.call("PUT", "/outofoffice", body))
            return (await self.call("GET", "/outofoffice")).json

        self.assertEqual((await self.call("GET", "/outofoffice")).json, {"active": False})
        notice = {
            "startDate": "2027-07-20T17:00:00Z",
            "endDate": "2027-07-28T17:00:00Z",
            "message": "Ü",
        }
        given = {**notice, "startDate": "2027-07-20T19:00:00.5+02:00"}
        self.assertEqual(await after(given), {**notice, "active": False})
        self.assertEqual(await after({"active": True}), {**notice, "active": True})
        self.assertEqual(await after({"active": False}), {**notice, "active": False})
        early = {"endDate": "2027-07-01T00:00:00Z"}
        await self.refused(self.call("PUT", "/outofoffice", early), 400, "before startDate")


class InformationTests(ManagerCase):
    def limits(self, version, identity=None, password=PASSWORD):
        path = f"/AccountLimit/{version}/limit"
        return self.http("GET", path, None, basic(ALICE, password), identity)

    async def test_only_version_1_0_demands_a_certificate(self):
        await self.start()
        for identity in (None, client_module("expired"), provider_identity()):
            await self.refused(self.limits("v1.0", identity), 401, "certificate is required")
            await self.done(self.limits("v1.1", identity), 200)
        await self.done(self.limits("v1.0", client_module()), 200)
        answer = await self.done(self.limits("v1.0", client_module(), "wrong"), 401)
        self.assertStarts(answer.headers["WWW-Authenticate"], "Basic")

    async def test_limits_that_an_operator_sets(self):
        await self.start(accounts={"quota": "1GB"})

        async def after(*options):
            command = ("-c", self.server.file, "account", "set", ALICE, *options, "--json")
            result = await deferToThread(kimfd, *command)
            if result.returncode:
                return result.stderr
            self.assertEqual(json.loads(result.stdout)["address"], ALICE)
            return list((await self.limits("v1.1")).json.values())

        options = ("--quota", "2GB", "--max-mail-size", "1GB", "--data-time-to-live", "10d")
        self.assertEqual(await after(*options), [10, 2**30, 2**31, 2**31])
        self.assertEqual(await after("--quota", "default"), [10, 2**30, 2**30, 2**30])
        self.assertIn("from 10d to 365d", await after("--data-time-to-live", "9d"))
        self.assertIn("No such option", await after("--password", "x"))

    async def test_the_published_policy_agrees_with_the_enforced_one(self):
        await self.start()
        published = (await self.http("GET", "/ServiceInformation/v1.0/serviceinfo")).json
        samples = [PASSWORD, "Kurz-1", "nurkleinbuchstaben", "vier lange worte reichen"]
        samples += ["Überweisung2026", " " + PASSWORD, "nurkleinbuchstabenundsehrlang"]
        command = [
            program("perl"),
            "-CSA",
            "-ne",
            "BEGIN { $p = shift } chomp; print qq($_\\n) if /$p/",
        ]
        matched = subprocess.check_output(
            [*command, published["passwordPolicyRegEx"]], input="\n".join(samples).encode()
        )
        allowed = [sample for sample in samples if passwords.weakness(sample, USER, 12) is None]
        self.assertEqual(matched.decode().splitlines(), allowed)
        self.assertEqual(len(allowed), 3)
