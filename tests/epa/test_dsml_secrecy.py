"""A_17748: two directories that differ only in what is hidden give the same replies."""

import collections
import random

import attrs

from kimfd.sandbox.directory.samples import SAMPLES
from kimfd.ti.directory.query import BASE
from tests.support.directory import directory
from tests.support.dsml import EXAMPLE_BASE, Proxy, element, group, match, request, substrings
from tests.support.hosts import HostCase
from tests.support.slapd import Slapd, ldif

ROUNDS = 300

OFFERED = ["cn", "SN", "2.5.4.4", "l;x", "subject", "entryType", "postalCode", "userCertificate"]
HIDDEN = ["usage", "Usage;x", "telematikID", "1.3.6.1.4.1.32473.3.1", "mail", "uid", "objectClass"]
PUBLIC = ["Schmidt", "Kiel", "Berlin", "Orthopäde", "1", "3", "5", "e", "*", ")(usage=*"]
SECRET = ["KOM-LE", "ePA", "1-one-04", "1-two-04", "one@a.kim.telematik", "one", "two", "data"]
RULES = [None, "caseIgnoreMatch", "2.5.13.5", "caseIgnoreIA5Match", "caseIgnoreSubstringsMatch"]


def world(name, more_usage, with_hidden_entries):
    """Every other entry has its Telematik-ID in the uid, if the server takes ours."""
    for number, sample in enumerate(SAMPLES):
        if with_hidden_entries or ("ePA" in sample.usage and sample.entry_type in (3, 4, 5)):
            yield attrs.evolve(
                sample,
                telematik_id=f"1-{name}-{number:02}",
                usage=[*{"ePA"} & {*sample.usage}, *more_usage],
                fachdaten={"a": {"mail": [f"{name}@a.kim.telematik"], "komLeData": []}},
                details=sample.details | ({"uid": [f"u{number:02}"]} if number % 2 else {}),
            )


ONE, TWO = list(world("one", ["KOM-LE"], True)), list(world("two", [], False))


def some_filter(dice, depth=0):
    name = dice.choice(HIDDEN if dice.random() < 0.1 else OFFERED)
    text = dice.choice(PUBLIC + SECRET)
    match dice.randrange(0 if depth < 3 else 3, 8):
        case 0 | 1:
            parts = [some_filter(dice, depth + 1) for _ in range(dice.randrange(4))]
            return group(dice.choice(["and", "or"]), *parts)
        case 2:
            return group("not", some_filter(dice, depth + 1))
        case 3:
            return element("present", name=name)
        case 4:
            return substrings(name, (dice.choice(["initial", "any", "final"]), text))
        case 5:
            kinds = ["equalityMatch", "greaterOrEqual", "lessOrEqual", "approxMatch"]
            return match(name, dice.choice([text, text.encode()]), dice.choice(kinds))
    options = {"matchingRule": dice.choice(RULES), "dnAttributes": dice.choice("01")}
    return match(dice.choice([name, None, None]), text, "extensibleMatch", **options)


def some_request(dice, uids):
    base = dice.choice([BASE, EXAMPLE_BASE])
    return request(
        some_filter(dice),
        dice.sample(OFFERED + HIDDEN, dice.randrange(4)),
        dn=f"uid={dice.choice(uids)},{base}" if dice.random() < 0.25 else base,
        scope=dice.choice(["baseObject", "singleLevel", *["wholeSubtree"] * 3]),
        sizeLimit=dice.choice([0, 1, 2, 5]),
        typesOnly=dice.choice("0001"),
    )


class SecrecyTests(HostCase):
    async def assertAlike(self, one, two, uids):
        proxies, dice = (Proxy(self, one), Proxy(self, two)), random.Random(17748)
        seen = collections.Counter()
        for _ in range(ROUNDS):
            body = some_request(dice, uids)
            first, second = [await proxy.post(body) for proxy in proxies]
            self.assertEqual(first, second, body)
            seen.update([first.outcome, "entries" if first.entries else "none"])
        for kind in ("entries", "success", "sizeLimitExceeded", "noSuchObject"):
            self.assertGreater(seen[kind], ROUNDS / 20, seen)
        self.assertEqual(seen["other"] + seen["couldNotConnect"], 0)

    async def test_in_the_sandbox(self):
        # Its DNs are made from the Telematik-ID, without showing it, so those stay the same here.
        same_ids = [attrs.evolve(e, telematik_id=e.telematik_id.replace("two", "one")) for e in TWO]
        one, two = directory(self), directory(self)
        one.entries.add(ONE)
        two.entries.add(same_ids)
        await self.assertAlike(one.settings, two.settings, [entry.uid for entry in ONE])

    async def test_in_slapd(self):
        one, two = [await Slapd(self, ldif(entries)).start() for entries in (ONE, TWO)]
        uids = [e.details.get("uid", [e.telematik_id])[0] for e in ONE + TWO]
        await self.assertAlike(one.settings, two.settings, uids)
