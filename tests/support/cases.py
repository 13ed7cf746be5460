"""gematik's test certificates, lists and OCSP responses, with what gemSpec_PKI says of each."""

import csv
import functools
from datetime import datetime

import attrs
from twisted.trial.unittest import SkipTest

from kimfd.pki.certificates import read_certificates
from kimfd.pki.errors import Refused
from kimfd.pki.profiles import PROFILES
from kimfd.pki.tsl.reader import read_list
from kimfd.pki.tsl.rules import verify_list
from tests.support.needs import shared


def data(name):
    return shared("pki", "data", name)


def certificate(name):
    [only] = read_certificates(data(name))
    return only


@functools.cache
def parsed_list(name):
    return read_list(data(name).read_bytes())


@functools.cache
def verified_list(name, anchor, now):
    return verify_list(data(name).read_bytes(), certificate(anchor), now).trust_list


@attrs.frozen
class Case:
    """A row of cases.tsv. Indexing gives a column as it is written."""

    row: dict

    def __getitem__(self, column):
        return self.row[column]

    @property
    def now(self):
        return datetime.fromisoformat(self["at"])

    @property
    def params(self):
        return dict(pair.split("=") for pair in self["params"].split(";") if pair != "-")

    @property
    def trust_list(self):
        if self["tsl_mode"] == "parse-only":
            return parsed_list(self["tsl"])
        return verified_list(self["tsl"], self["anchor"], self.now)

    @property
    def profile(self):
        """A suffix such as "/RSA" asks for that kind's key usage, whatever the key is."""
        name, _, kind = self["profile"].partition("/")
        profile = PROFILES[name]
        if not kind:
            return profile
        usage = getattr(profile.needed, kind.lower())
        return attrs.evolve(profile, needed=attrs.evolve(profile.needed, ecc=usage, rsa=usage))

    def assert_holder(self, test, holder):
        test.assertEqual(
            [holder.telematik_id or "-", holder.kvnr or "-", ",".join(sorted(holder.roles)) or "-"],
            [self["telematik_id"], self["kvnr"], self["profession_oids"]],
        )


@functools.cache
def cases():
    with open(data("cases.tsv"), encoding="utf-8") as file:
        return [Case(row) for row in csv.DictReader(file, delimiter="\t")]


def one_test_per_case(wanted=lambda case: True):
    """Give a test class a test for each wanted row.

    The class's `judge(case)` raises the refusal, or returns None or a word such as "unchanged".
    """

    def decorate(cls):
        try:
            chosen = [case for case in cases() if wanted(case)]
        except (SkipTest, AssertionError):
            # Trial is still loading. Asking again from inside a test makes that skip or fail.
            cls.test_cases = lambda self: self.assertTrue(cases())
            return cls
        assert chosen, f"cases.tsv has no row for {cls.__name__}"
        for case in chosen:
            setattr(cls, f"test_{case['id']}", _test_of(case))
        return cls

    return decorate


def _test_of(case):
    def test(self):
        try:
            result = why = self.judge(case) or "ok"
        except Refused as refusal:
            result, why = _spelled(refusal), str(refusal)
        self.assertEqual(result, case["spec_result"], f"{case['file']}: {why}")

    return test


def _spelled(refusal):
    if refusal.code:
        return str(refusal.code.value)
    return "critical-extension" if "critical extension" in refusal.reason else refusal.reason
