"""An insured person's app at kimfd's gateway."""

import base64
import sys
from pathlib import Path

from kimfd.pki.identity import Identity
from tests.benchmarks.clients import HTTP
from tests.benchmarks.wire import check
from tests.support import authz, needs
from tests.support import epa_client as soap
from tests.support.gateway import GET_KEY_PATH
from tests.support.sandboxes import identity

sys.path.insert(0, str(Path(needs.PROJECT, "docs")))
import epa_client as example


class Insurant:
    """Has a device activated when made."""

    def __init__(self, world):
        self._world, epa = world, world.manifest["epa"]
        described, outbox = epa["insurants"][0], Path(epa["outbox"])
        self._card = Identity.load(identity(described["card"]))
        self._record = authz.record(described["kvnr"])
        old_mails = set(outbox.glob("*.eml"))
        with self.connect() as app:
            self._device = base64.b64decode(soap.error_text(self._get_key(app, b"")))
        example.confirm(world.manifest, example.await_link(outbox, old_mails))

    def connect(self):
        return HTTP.to(self._world.manifest["epa"]["ports"]["gateway"], self._world.app_tls)

    def log_in(self, app):
        """Returns the token."""
        request = soap.envelope(soap.trust_request("Issue"))
        answer = app.post(soap.AUTHN_PATH, request, soap.headers(soap.ISSUE))
        check(answer.status == 200, answer)
        response = soap.envelope(soap.challenge_response(soap.text(answer, "wst:Challenge")))
        signed = soap.sign_body(response, self._card)
        return soap.token_in(app.post(soap.AUTHN_PATH, signed, soap.headers(soap.ANSWER)))

    def authorized(self):
        """A connection that may reach documents and the directory."""
        app = self.connect()
        answer = self._get_key(app, self._device)
        check(answer.status == 200, answer)
        return app

    def _get_key(self, app, device):
        body = authz.body("GetAuthorizationKey", self._record, authz.device(device))
        fields = soap.headers(authz.action(authz.APP, "GetAuthorizationKey"))
        return app.post(GET_KEY_PATH, soap.envelope(body, self.log_in(app)), fields)
