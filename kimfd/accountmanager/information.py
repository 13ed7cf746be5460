"""AccountLimit (A_22413) and ServiceInformation."""

import functools

import attrs
from twisted.cred.portal import Portal

from kimfd.accounts import limits, passwords
from kimfd.accounts.limits import Limits
from kimfd.accounts.settings import AccountSettings
from kimfd.store.database import Database
from kimfd.web.basic import basic_login, unauthorized
from kimfd.web.messages import Request, Response
from kimfd.web.rest import API, KIM_152, KIM_153, Dialect, Route


@attrs.frozen
class Information:
    database: Database
    portal: Portal
    defaults: Limits
    settings: AccountSettings

    def apis(self) -> list[API]:
        newer = functools.partial(self._limits, dialect=KIM_153)
        return [
            API(
                "/AccountLimit/v1.0",
                KIM_152,
                [Route("GET", "/limit", self._limits_with_certificate)],
            ),
            API("/AccountLimit/v1.1", KIM_153, [Route("GET", "/limit", newer)]),
            API("/ServiceInformation/v1.0", KIM_153, [Route("GET", "/serviceinfo", self._service)]),
        ]

    async def _limits_with_certificate(self, request: Request) -> Response:
        if request.client.peer is None:  # A_22420, which KIM 1.5.3 has dropped
            raise unauthorized("a valid client module certificate is required")
        return await self._limits(request, KIM_152)

    async def _limits(self, request: Request, dialect: Dialect) -> Response:
        account = await basic_login(request, self.portal)
        own = self.defaults.of(account)
        used = await self.database.read(lambda tx: limits.used(tx, account))
        content = {
            "dataTimeToLive": own.days_to_live,
            "maxMailSize": own.max_mail_size,
            "quota": own.quota,
            "remainQuota": max(0, own.quota - used),
        }
        return dialect.json(200, content)

    async def _service(self, request: Request) -> Response:
        shortest = self.settings.min_password_length
        content = {
            "kimServiceVersion": "1.5.2;1.5.3",
            "passwordPolicyRegEx": passwords.policy_pattern(shortest),
            "passwordPolicyDisplay": passwords.policy_text(shortest),
            "jwtExpiration": self.settings.token_lifetime,
            "referenceIdRequired": True,
            "initialPasswordRequired": True,
        }
        return KIM_153.json(200, content)
