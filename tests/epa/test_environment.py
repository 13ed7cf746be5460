"""A_14249: nothing of one environment serves the other."""

from datetime import UTC, datetime

import attrs
from twisted.internet import reactor
from twisted.trial.unittest import TestCase

from kimfd.epa.gateway.environment import Stamp, check_trust
from kimfd.pki.certificates import read_certificates
from kimfd.pki.issuer import CertificateAuthority, KeyType, distinguished_name
from kimfd.services import StartError
from kimfd.settings import SettingError
from kimfd.store.database import Database
from tests.support import postgres
from tests.support.epa_system import SETTINGS
from tests.support.hosts import scratch
from tests.support.needs import shared


def anchor(name, organization):
    validity = datetime(2020, 1, 1, tzinfo=UTC), datetime(2030, 1, 1, tzinfo=UTC)
    subject = distinguished_name(name, organization)
    return CertificateAuthority.create(subject, KeyType.P256, validity).certificate


class TrustTests(TestCase):
    def assertBelongs(self, certificate, own, other):
        check_trust(own, certificate)
        error = self.assertRaises(SettingError, check_trust, other, certificate)
        self.assertEqual(error.key, "environment")
        self.assertIn(f"belongs to {own}", error.cause)

    def test_an_anchor_without_a_mark_is_for_production(self):
        self.assertBelongs(anchor("TSL-CA1", "Beispiel GmbH"), "PU", "RU/TU")

    def test_either_mark_makes_a_test_anchor(self):
        self.assertBelongs(anchor("TSL-CA1 TEST-ONLY", "Beispiel GmbH"), "RU/TU", "PU")
        self.assertBelongs(anchor("TSL-CA1", "Beispiel GmbH NOT-VALID"), "RU/TU", "PU")

    def test_the_test_anchors_of_gematik(self):
        for number in (4, 8, 51, 52):
            file = shared("pki", "data", "anchors", f"GEM.TSL-CA{number}.pem")
            self.assertBelongs(read_certificates(file)[0], "RU/TU", "PU")

    def test_there_is_no_third_environment(self):
        error = self.assertRaises(SettingError, attrs.evolve, SETTINGS, environment="RU")
        self.assertEqual(str(error), 'environment: must be "PU" or "RU/TU"')


class StampTests(TestCase):
    async def starts(self, folder, environment):
        database = Database(reactor, postgres.engine(folder))
        database.startService()
        try:
            stamp = Stamp(database, environment)
            stamp.startService()
            return stamp.running
        finally:
            await database.stopService()

    async def test_a_store_stays_with_its_first_environment(self):
        for own, other in [("PU", "RU/TU"), ("RU/TU", "PU")]:
            folder = scratch(self)
            self.assertTrue(await self.starts(folder, own))
            with self.assertRaises(StartError) as caught:
                await self.starts(folder, other)
            self.assertIn(f"the store belongs to {own},", str(caught.exception))
            self.assertTrue(await self.starts(folder, own))
