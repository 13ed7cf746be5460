"""The login for connectors, and `epa.separate_logins`."""

from kimfd.config import ConfigError
from tests.support.authz import OWNER, PRACTICE, TI_MANAGEMENT, key, outcome, record
from tests.support.epa import INTERNET_NAME, TI_NAME
from tests.support.epa_client import Login, egk, fault, text, token_in
from tests.support.gateway import AUTHENTICATED, GatewayCase

SEPARATE = {"separate_logins": True}
INVALID = "ASSERTION_INVALID"


class SideTests(GatewayCase):
    async def log_in_twice(self, **epa):
        await self.begin(epa=epa)
        self.connector = Login.as_connector(self)
        self.in_ti = await self.connector.token(egk(OWNER))
        self.at_home = (await self.app(AUTHENTICATED)).token

    async def outcomes(self, token):
        """From the gateway, and of fetching and storing on the connectors' port."""
        app = await self.app(AUTHENTICATED)
        app.token = token
        put = await self.call(TI_MANAGEMENT, "PutAuthorizationKey", token, key(OWNER), record())
        return [outcome(each) for each in (await app.get_key(), await self.fetch_as(token), put)]

    async def test_without_the_setting_a_token_counts_on_both(self):
        await self.log_in_twice()
        for token in self.at_home, self.in_ti:
            self.assertEqual(await self.outcomes(token), ["OK"] * 3)

    async def test_with_it_only_on_its_own(self):
        await self.log_in_twice(**SEPARATE)
        self.assertEqual(await self.outcomes(self.at_home), ["OK", INVALID, INVALID])
        self.assertEqual(await self.outcomes(self.in_ti), [INVALID, "OK", "OK"])
        answer = await (await self.app()).login.audit_events(self.in_ti)
        self.assertEqual(outcome(answer), INVALID)
        await self.call(TI_MANAGEMENT, "PutAuthorizationKey", self.in_ti, key(PRACTICE), record())
        self.assertEqual(outcome(await self.fetch_as(self.institution())), "OK")

    async def test_renewal_does_not_change_the_side(self):
        await self.log_in_twice(**SEPARATE)
        for own, other, token, audience in [
            (Login.as_gateway(self), self.connector, self.at_home, INTERNET_NAME),
            (self.connector, Login.as_gateway(self), self.in_ti, TI_NAME),
        ]:
            self.assertEqual(fault(await other.renew(token))[1], "wst:UnableToRenew")
            renewed = await own.renew(token)
            self.assertEqual(text(renewed, "saml2:Audience"), audience)
            self.assertEqual((await own.log_out(token_in(renewed))).status, 200)

    async def test_connectors_cannot_read_the_log(self):
        await self.log_in_twice()
        answer = await self.connector.audit_events(self.in_ti)
        self.assertEqual(fault(answer), (400, "wsa:ActionNotSupported"))

    async def test_configurations_that_cannot_keep_them_apart(self):
        alone = dict.fromkeys(["authn", "authz", "notifications", "behind_gateway"])
        with self.assertRaisesRegex(ConfigError, "gateway.backends.authn: is missing"):
            await self.start(epa=SEPARATE, **alone)
        with self.assertRaisesRegex(ConfigError, "epa.separate_logins: needs a ti_name"):
            await self.start(epa={**SEPARATE, "internet_name": TI_NAME.upper()})
