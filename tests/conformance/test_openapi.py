"""Schemathesis finds no violation of gematik's OpenAPI files, beyond those that are named here."""

import itertools

import argon2
import attrs

from kimfd.accountmanager import otp
from kimfd.accounts import passwords, records, vouchers
from kimfd.accounts.address import Address
from kimfd.accounts.vouchers import Voucher
from kimfd.dates import format_date
from tests.conformance.marks import shows
from tests.support.hosts import ALICE, DOMAIN, DORA, EMIL, PASSWORD, client_module
from tests.support.kas import DAY, KASCase
from tests.support.manager import CARD, INITIAL, OTHER_CARD, ManagerCase
from tests.support.openapi import Excuse, Real, examine, faulty_fields
from tests.support.web import b64, basic

WRONG = "Falsches Kennwort 1"


def allowed_methods(response):
    return set(response.headers.get("allow", [""])[0].split(", "))


def only_nulls_are_faulty(case, response):
    fields = faulty_fields(case)
    return bool(fields) and all(name is not None and case.body[name] is None for name in fields)


NULL = Excuse(
    "Generated clients write null for a field that they mean to leave out.",
    "AcceptedNegativeData",
    only_nulls_are_faulty,
)
STRANGER = Excuse(
    "A_22410 demands 401 for a download by anyone but a recipient; the file of v2.2 lacks it.",
    "UndefinedStatusCode",
    lambda case, response: (
        (case.method, response.status_code) == ("GET", 401)
        and case.headers.get("recipient") != DORA
    ),
)
HEAD = Excuse(
    "The file demands the header recipient for HEAD, but documents no refusal other than 404.",
    "MissingHeaderNotRejected",
    lambda case, response: (case.method, response.status_code) == ("HEAD", 404),
)
SET_TID = [
    Excuse(
        "The specification's table has POST for setTID, so it is served beside PUT.",
        "UnsupportedMethodResponse",
        lambda case, response: case.method == "POST" and case.path.endswith("/telematikID"),
    ),
    Excuse(
        "So Allow names POST for setTID.",
        "AllowHeaderMismatch",
        lambda case, response: (
            case.path.endswith("/telematikID") and allowed_methods(response) == {"PUT", "POST"}
        ),
    ),
]


class Conformance:
    async def conforms(self, file, listener, prefix, prepare, excuses=(), identity=None):
        # At its real cost, Argon2 would take most of the time.
        self.patch(passwords, "_HASHER", argon2.PasswordHasher(1, memory_cost=8, parallelism=1))
        url = f"https://127.0.0.1:{self.server.port(listener)}{prefix}"
        report = await examine(file, url, prepare, excuses, identity)
        if report.violations:
            self.fail("\n".join(report.violations))
        self.assertEqual(report.excused, {excuse.reason for excuse in excuses}, "stale excuse")
        self.assertTrue(report.statuses)
        for operation, statuses in report.statuses.items():
            self.assertLess(min(statuses), 300, f"no case succeeds at {operation}: {statuses}")


class AccountManagerTests(Conformance, ManagerCase):
    async def check(self, edition, version):
        await self.start()
        self.version, self.numbers = version, itertools.count()
        self.tokens = {card: self.token(card) for card in (CARD, OTHER_CARD)}
        file, prefix = f"{edition}/AccountManager.yaml", f"/AccountMgmt/{version}"
        await self.conforms(file, "account_manager", prefix, self.prepare, [NULL, *SET_TID])

    @shows("A_20063")
    async def test_2_2(self):
        await self.check("1.5.2", "v2.2")

    async def test_2_3(self):
        await self.check("1.5.2-1", "v2.3")

    async def test_2_4(self):
        await self.check("1.5.5", "v2.4")

    async def prepare(self, method, path):
        """Each request has its own voucher or account, which no lock-out or change has touched."""
        user, now = f"praxis-{next(self.numbers)}@{DOMAIN}", int(self.clock.seconds())
        action = path.rpartition("/")[2]
        fields = {
            "username": user,
            "password": self.secret("Neues Kennwort 2"),
            "kimVersion": "1.5",
        }
        if action == "account":
            voucher = Voucher(user.partition("@")[0], passwords.make_hash(INITIAL), now)
            await self.server.write(lambda tx: vouchers.add(tx, voucher))
            body = {"referenceID": voucher.reference_id, **fields}
            return self.real({}, CARD, body, iniPassword=INITIAL)

        registered = action != "revokeDeregistration"
        one_time = await self.server.write(lambda tx: add_account(tx, user, now))
        self.list_only(CARD, [user] if registered else [])
        if not registered:
            await self.server.deregister(user)
        if action == "telematikID":
            self.list_only(OTHER_CARD, [])
            secrets = {"password": PASSWORD, "OTP" if self.version == "v2.2" else "otp": one_time}
            return self.real({"username": user}, OTHER_CARD, None, **secrets)
        bodies = {
            ("PUT", "{username}"): fields,
            ("POST", "cert"): {"commonName": "Empfang", "certPassword": b64(PASSWORD)},
            ("PUT", "outofoffice"): {"active": True},
        }
        return self.real({"username": user}, CARD, bodies.get((method, action)), password=PASSWORD)

    def real(self, path, card, body, **secrets):
        token, other = self.tokens[card], self.tokens[CARD if card == OTHER_CARD else OTHER_CARD]
        forged = f"{token.rpartition('.')[0]}.{other.rpartition('.')[2]}"
        headers = {name: self.secret(value) for name, value in secrets.items()}
        wrong = dict.fromkeys(secrets, self.secret(WRONG))
        return Real(
            path, {"Authorization": token, **headers}, body, {"Authorization": forged, **wrong}
        )

    def list_only(self, card, addresses):
        data = {"mail": addresses, "komLeData": [{"mail": a, "version": "1.5"} for a in addresses]}
        fachdaten = {self.directory.settings["fad"]: data} if addresses else {}
        self.directory.entries.change(card, lambda entry: attrs.evolve(entry, fachdaten=fachdaten))


def add_account(tx, user, now):
    """Returns its one-time password."""
    return otp.issue(
        tx, records.add(tx, Address(user), passwords.make_hash(PASSWORD), CARD, now), now
    )


class InformationTests(Conformance, ManagerCase):
    async def check(self, file, prefix, real, identity=None):
        async def prepare(method, path):
            return real

        await self.start()
        await self.conforms(file, "account_manager", prefix, prepare, identity=identity)

    async def limits(self, edition, version, identity=None):
        real = Real(headers=basic(ALICE, PASSWORD), wrong=basic(ALICE, WRONG))
        await self.check(f"{edition}/AccountLimit.yaml", f"/AccountLimit/{version}", real, identity)

    @shows("A_22413")
    async def test_account_limit_1_0(self):
        await self.limits("1.5.2", "v1.0", client_module())

    async def test_account_limit_1_1(self):
        await self.limits("1.5.2-1", "v1.1")

    async def test_account_limit_1_1_4(self):
        await self.limits("1.5.5", "v1.1")

    async def test_service_information(self):
        await self.check("1.5.5/ServiceInformation.yaml", "/ServiceInformation/v1.0", Real())


class AttachmentTests(Conformance, KASCase):
    async def check(self, edition, version, excuses=()):
        await self.start()
        self.version = version
        file, prefix = f"{edition}/AttachmentService.yaml", f"/attachments/{version}"
        await self.conforms(file, "kas", prefix, self.prepare, excuses, client_module())

    @shows("A_19375")
    async def test_2_2(self):
        await self.check("1.5.2", "v2.2", [STRANGER])

    async def test_2_3(self):
        await self.check("1.5.2-1", "v2.3")

    async def test_2_4(self):
        await self.check("1.5.5", "v2.4", [HEAD])

    async def prepare(self, method, path):
        """Each request has its own attachment, which is neither deleted nor fetched too often."""
        login = {"headers": basic(ALICE, PASSWORD), "wrong": basic(ALICE, WRONG)}
        if method == "POST":
            form = {
                "messageID": "<1@x>",
                "recipients": [DORA],
                "expires": format_date(self.clock.seconds() + 20 * DAY),
                "attachment": b"content",
            }
            return Real(body=form, **login)
        link = {"attachmentId": (await self.upload()).rpartition("/")[2]}
        if method == "DELETE":
            return Real(link, **login)
        return Real(link, {"recipient": DORA}, wrong={"recipient": EMIL})
