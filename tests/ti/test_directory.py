"""Changing addresses in the sandbox's directory."""

import json

from twisted.internet.defer import Deferred, gatherResults

from kimfd.accounts.address import Address
from kimfd.ti.directory.errors import DirectoryRefused, DirectoryUnavailable, NoEntry
from tests.support import hosts
from tests.support.directory import (
    ALICE,
    BOB,
    CLINIC,
    DORA,
    PRACTICE,
    SILENCE,
    DirectoryCase,
    client,
)
from tests.support.hosts import client_module, eventually


class ChangeTests(DirectoryCase):
    async def test_life_of_two_addresses(self):
        await self.client.publish(PRACTICE, ALICE, "1.0")
        await self.client.publish(PRACTICE, BOB, "1.5")
        await self.client.publish(PRACTICE, ALICE, "1.5+")
        self.assertEqual(await self.client.addresses(PRACTICE), {ALICE: "1.5+", BOB: "1.5"})
        self.assertEqual(await self.client.owners(BOB), {PRACTICE})
        await self.client.withdraw(PRACTICE, BOB)
        self.assertEqual(self.vzd.entries.addresses(PRACTICE), {ALICE.text: "1.5+"})
        await self.client.withdraw(PRACTICE, ALICE)
        self.assertEqual(await self.client.addresses(PRACTICE), {})
        self.assertEqual(await self.client.owners(ALICE), set())
        self.assertEqual(self.vzd.writes, ["POST", "PUT", "PUT", "PUT", "DELETE"])

    async def test_nothing_is_written_if_nothing_changes(self):
        await self.client.withdraw(PRACTICE, ALICE)
        await self.client.publish(PRACTICE, ALICE, "1.5")
        await self.client.publish(PRACTICE, Address(ALICE.text.upper()), "1.5")
        await self.client.withdraw(PRACTICE, BOB)
        self.assertEqual(self.vzd.writes, ["POST"])

    async def test_another_providers_addresses_are_left_alone(self):
        await self.client.publish(CLINIC, ALICE, "1.5")
        self.assertEqual(await self.client.addresses(CLINIC), {ALICE: "1.5"})
        await self.client.withdraw(CLINIC, DORA)
        await self.client.withdraw(CLINIC, ALICE)
        self.assertEqual(self.vzd.entries.addresses(CLINIC), {DORA.text: "1.0"})

    async def test_parallel_writes_lose_nothing(self):
        await self.client.publish(PRACTICE, ALICE, "1.5")
        new = [Address(f"desk{n}@{hosts.DOMAIN}") for n in range(12)]
        calls = [self.client.publish(PRACTICE, address, "1.5") for address in new]
        calls.insert(5, self.client.withdraw(PRACTICE, ALICE))
        await gatherResults(map(Deferred.fromCoroutine, calls))
        self.assertEqual(await self.client.addresses(PRACTICE), dict.fromkeys(new, "1.5"))

    async def test_what_we_do_not_know_is_written_back(self):
        await self.client.publish(PRACTICE, ALICE, "1.5")
        old = "Old@a.komle.telematik"
        alice, bob = ({"mail": each.text, "version": "1.5"} for each in (ALICE, BOB))
        stored = {
            "dn": {"uid": "1"},
            "mail": [ALICE.text, BOB.text, old],
            "komLeData": [alice | {"colour": "red"}],
            "kimData": [alice | {"appTags": ["eEB;V1.0"]}, bob],
            "note": 7,
        }
        self.vzd.fail("GET", status=200, body=stored)
        await self.client.publish(PRACTICE, Address(ALICE.text.upper()), "1.5+")
        self.assertEqual(
            json.loads(self.vzd.calls[-1].body),
            {
                "mail": stored["mail"],
                "komLeData": [
                    alice | {"version": "1.5+", "colour": "red", "appTags": ["eEB;V1.0"]},
                    bob | {"noVzdMailEntry": True},
                ],
                "note": 7,
            },
        )
        self.assertEqual((await self.client.addresses(PRACTICE))[Address(old)], "1.0")

    async def test_fachdaten_that_vanish_between_read_and_write(self):
        self.vzd.fail("GET", status=200, body={"mail": [BOB.text]})
        await self.client.withdraw(PRACTICE, BOB)
        await self.client.publish(PRACTICE, ALICE, "1.5")
        self.assertEqual(self.vzd.writes, ["DELETE", "PUT", "POST"])
        self.assertEqual(self.vzd.entries.addresses(PRACTICE), {ALICE.text: "1.5"})

    async def test_a_telematik_id_stays_one_path_segment(self):
        odd = "1-a/../b?c=d e+(%41)"
        self.vzd.entries.ensure(odd, name="Odd")
        await self.client.publish(odd, ALICE, "1.5")
        self.assertEqual(await self.client.owners(ALICE), {odd})


class FailureTests(DirectoryCase):
    def publish(self):
        return self.client.publish(PRACTICE, ALICE, "1.5")

    async def test_missing_entry(self):
        for missing in ("1-404", "..", ""):
            await self.refusal(NoEntry, self.client.publish(missing, ALICE, "1.5"))
            await self.client.withdraw(missing, ALICE)
            self.assertEqual(await self.client.addresses(missing), {})

    async def test_refusals_have_the_directorys_cause(self):
        self.vzd.entries.ensure("1-0", name="Full", max_addresses=0)
        for arguments, cause in [
            ((PRACTICE, ALICE, "7"), "400: KOM-LE_Version"),
            ((PRACTICE, DORA, "1.5"), "422: mail: an address is already on another entry"),
            (("1-0", ALICE, "1.5"), "400: mail: maxKOMLEadr"),
        ]:
            call = self.client.publish(*arguments)
            self.assertIn(cause, await self.refusal(DirectoryRefused, call))

    async def test_a_cause_is_one_line_and_names_nobody(self):
        fault = {"attributeName": "mail", "attributeError": f"<{ALICE}>\r\n\x1bis on '{CLINIC}'"}
        self.vzd.fail("POST", status=422, body={"message": PRACTICE, "errors": [fault]})
        self.assertEqual(
            await self.refusal(DirectoryRefused, self.publish()),
            "the directory answered POST with 422: [...] mail: [...] is on [...]",
        )

    async def test_each_status(self):
        for kind, statuses in [
            (DirectoryRefused, (400, 401, 403, 409)),
            (DirectoryUnavailable, (202, 302, 408, 429, 500, 503)),
        ]:
            for status in statuses:
                self.vzd.fail("GET", status=status, body=b"<html>", times=1)
                self.assertIn(str(status), await self.refusal(kind, self.publish()))
        self.assertEqual(self.vzd.writes, [])

    async def test_nonsense_is_not_taken_for_an_empty_list(self):
        bodies = [b"", b"\xff", b"[" * 10**5, [], {}, {"mail": "x"}, {"komLeData": [{"mail": 1}]}]
        for body in bodies:
            self.vzd.fail("GET", status=200, body=body, times=1)
            await self.refusal(DirectoryUnavailable, self.publish())
        self.assertEqual(self.vzd.writes, [])

    async def test_a_write_whose_answer_is_lost_can_be_repeated(self):
        self.vzd.fail("POST", PRACTICE, after=True)
        await self.refusal(DirectoryUnavailable, self.publish())
        await self.publish()
        self.assertEqual(self.vzd.writes, ["POST"])
        self.assertEqual(self.vzd.entries.addresses(PRACTICE), {ALICE.text: "1.5"})

    async def test_down_and_up(self):
        await self.publish()
        self.assertEqual(await self.client.owners(ALICE), {PRACTICE})
        await self.vzd.down()
        await self.refusal(DirectoryUnavailable, self.client.withdraw(PRACTICE, ALICE))
        await self.refusal(DirectoryUnavailable, self.client.owners(ALICE))
        self.vzd.up()
        self.assertEqual(await self.client.addresses(PRACTICE), {ALICE: "1.5"})
        self.assertEqual(await self.client.owners(ALICE), {PRACTICE})

    async def silenced(self):
        """One change that waits for the directory, and one that waits for its turn."""
        self.vzd.fail("POST", status=SILENCE, times=1)
        calls = [Deferred.fromCoroutine(self.publish()) for _ in range(2)]
        await eventually(lambda: self.vzd.writes)
        return calls

    async def test_the_timeout_includes_the_wait_for_a_turn(self):
        calls = await self.silenced()
        self.clock.advance(10)
        for call in calls:
            self.assertIn("within 10 seconds", await self.refusal(DirectoryUnavailable, call))
        await self.publish()

    async def test_a_stop_ends_all_calls(self):
        calls = await self.silenced()
        self.client.stopService()
        for call in [*calls, self.publish()]:
            self.assertIn("not running", await self.refusal(DirectoryUnavailable, call))
        self.assertEqual(len(self.vzd.calls), 2)

    async def test_only_a_fachdienst_may_write(self):
        for ours in ([], [client_module()]):
            stranger = client(self, self.vzd.settings, ours=ours)
            await self.refusal(DirectoryUnavailable, stranger.publish(PRACTICE, ALICE, "1.5"))
            self.assertEqual(await stranger.owners(DORA), {CLINIC})
        self.assertEqual(self.vzd.calls, [])
