"""An app: one TLS connection to the gateway, through the standard library's client."""

import functools
import http.client
import socket

from twisted.internet.threads import deferToThread

from tests.support import authz, dsml
from tests.support.clients import TIMEOUT, tls_context
from tests.support.epa_client import AUTHN_PATH, Login, egk, envelope, headers
from tests.support.hosts import pki
from tests.support.web import Answer

GET_KEY_PATH = f"/authz/{authz.APP}"
DOCUMENTS = "/docv/I_Document_Management_Insurant"
SEARCH_PATH = "/avzd/I_Proxy_Directory_Query"
SEARCH = "http://ws.gematik.de/phr/dsml/v2#dsmlRequest"

NEW, AUTHENTICATED, AUTHORIZED = STATES = range(3)


class App:
    def __init__(self, port, context, resumes=None):
        """Blocks; see `connect`."""
        self.port, self.context = port, context
        plain = socket.create_connection(("127.0.0.1", port), TIMEOUT)
        self.socket = context.wrap_socket(plain, server_hostname="127.0.0.1", session=resumes)
        self.resumed = self.socket.session_reused
        self.tls_session = self.socket.session
        self.login = Login(functools.partial(self.post, AUTHN_PATH))

    @classmethod
    async def connect(cls, case, port, context, resumes=None):
        app = await deferToThread(cls, port, context, resumes)
        case.addCleanup(app.socket.close)
        return app

    def request(self, method, path, body=None, fields=None):
        def exchange():
            connection = http.client.HTTPConnection("127.0.0.1")
            connection.sock = _Unclosed(self.socket)
            connection.request(method, path, body, fields or {})
            return self._answer()

        return deferToThread(exchange)

    def post(self, path, body=b"", fields=None):
        return self.request("POST", path, body, fields)

    def raw(self, data):
        return deferToThread(lambda: (self.socket.sendall(data), self._answer())[1])

    async def log_in(self, card=None):
        self.token = await self.login.token(card or egk(authz.OWNER))

    def get_key(self, *parameters):
        parameters = parameters or (authz.record(), authz.device())
        request = envelope(authz.body("GetAuthorizationKey", *parameters), self.token)
        fields = headers(authz.action(authz.APP, "GetAuthorizationKey"))
        return self.post(GET_KEY_PATH, request, fields)

    def search(self):
        return self.post(SEARCH_PATH, dsml.request(), headers(SEARCH))

    def is_closed(self):
        """Waits for the gateway to close the connection."""

        def wait():
            try:
                return self.socket.recv(1) == b""
            except ConnectionError:
                return True

        return deferToThread(wait)

    def _answer(self):
        with http.client.HTTPResponse(self.socket) as response:
            response.begin()
            return Answer(response.status, response.headers, response.read())


class _Unclosed:
    def __init__(self, connected):
        self.sendall = connected.sendall

    def close(self):
        pass


class GatewayCase(authz.AuthzCase):
    async def begin(self, **sections):
        self.context = tls_context(pki().ca_bundle)
        self.seen = []
        await self.start(**sections)
        await self.open_record()

    async def behind(self, request):
        self.seen.append(request)
        return await super().behind(request)

    async def app(self, state=NEW, resumes=None):
        port, session = self.server.port("gateway"), resumes and resumes.tls_session
        app = await App.connect(self, port, self.context, session)
        if state >= AUTHENTICATED:
            await app.log_in()
        if state >= AUTHORIZED:
            self.assertEqual((await app.get_key()).status, 200)
        return app

    async def assertEnded(self, app):
        self.assertTrue(await app.is_closed())
        again = await self.app(resumes=app)
        self.assertEqual((await again.post(GET_KEY_PATH)).status, 403)
