"""Sessions and proxies, as an app and the back ends see them."""

import socket
from http.client import IncompleteRead

from twisted.internet import reactor
from twisted.internet.defer import Deferred, succeed
from twisted.internet.task import deferLater

from kimfd.epa.gateway import health
from kimfd.sandbox.standins import stand_in
from kimfd.web.messages import BodyFailed, Response, Streamed
from tests.conformance.marks import shows
from tests.support import authz
from tests.support.authz import APP, APP_MANAGEMENT, OWNER
from tests.support.epa import EPACase
from tests.support.epa_client import AUTHN_PATH, ISSUE, egk, envelope, headers, trust_request
from tests.support.gateway import (
    AUTHENTICATED,
    AUTHORIZED,
    DOCUMENTS,
    GET_KEY_PATH,
    NEW,
    SEARCH,
    SEARCH_PATH,
    STATES,
    GatewayCase,
)
from tests.support.hosts import pki

MANAGEMENT_PATH = f"/authz/{APP_MANAGEMENT}"
LIST_KEYS = authz.action(APP_MANAGEMENT, "GetAuthorizationList")

# From A_14359 and A_17495, not from the gateway's own table.
NEEDS = [
    ("POST", AUTHN_PATH, ISSUE, NEW),
    ("POST", GET_KEY_PATH, authz.action(APP, "GetAuthorizationKey"), AUTHENTICATED),
    ("POST", MANAGEMENT_PATH, LIST_KEYS, AUTHENTICATED),
    ("POST", SEARCH_PATH, SEARCH, AUTHORIZED),
    ("POST", "/docv/I_Document_Management_Connect", None, AUTHORIZED),
    ("POST", DOCUMENTS, None, AUTHORIZED),
    ("POST", "/docv/I_Account_Management_Insurant", None, AUTHORIZED),
    ("POST", "/ocspf/I_OCSP_Status_Information", None, NEW),
    ("POST", "/SGD1", None, NEW),
    ("POST", "/SGD2", None, NEW),
    ("GET", "/TSL.xml", None, NEW),
    ("GET", "/TSL.sha2", None, NEW),
]


def closed_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class SessionTests(GatewayCase):
    @shows("A_14359", "A_14300", "A_14301")
    async def test_every_route_in_every_state(self):
        await self.begin()
        for method, path, action, needs in NEEDS:
            for state in STATES:
                app = await self.app(state)
                answer = await app.request(method, path, b"", headers(action) if action else {})
                self.assertEqual(answer.status == 403, state < needs, (path, state, answer))
                self.assertNotIn(answer.status, (404, 405), (path, state))
                if state < needs:
                    await self.assertEnded(app)
        self.assertEqual(len(self.seen), 3 + 2 * len(STATES))

    @shows("A_15198", "A_14040")
    async def test_a_resumed_session_keeps_its_state_and_another_gains_nothing(self):
        await self.begin()
        app = await self.app(AUTHORIZED)
        first = (await app.post(DOCUMENTS)).json["session"]
        app.socket.close()
        again = await self.app(resumes=app)
        self.assertTrue(again.resumed)
        self.assertEqual((await again.post(DOCUMENTS)).json["session"], first)
        stranger = await self.app()
        stranger.token = app.token
        self.assertEqual((await stranger.get_key()).status, 403)
        other = await self.app(AUTHORIZED)
        self.assertNotEqual((await other.post(DOCUMENTS)).json["session"], first)

    async def test_logout_closes_every_connection_of_the_session(self):
        await self.begin()
        app = await self.app(AUTHORIZED)
        second = await self.app(resumes=app)
        self.assertEqual((await second.post(DOCUMENTS)).status, 200)
        self.assertEqual((await app.login.log_out(app.token)).status, 200)
        self.assertTrue(await second.is_closed())
        await self.assertEnded(app)

    @shows("A_14358")
    async def test_twenty_idle_minutes_end_it(self):
        await self.begin()
        app = await self.app(AUTHORIZED)
        for _ in range(2):
            self.clock.advance(20 * 60 - 1)
            self.assertEqual((await app.post(DOCUMENTS)).status, 200)
        self.clock.advance(20 * 60)
        await self.assertEnded(app)

    @shows("A_14416")
    async def test_a_missing_or_wrong_action_ends_it(self):
        await self.begin()
        for fields in {"Content-Type": "application/soap+xml"}, headers(LIST_KEYS), headers("x"):
            app = await self.app(AUTHORIZED)
            answer = await app.post(AUTHN_PATH, envelope(trust_request("Issue")), fields)
            self.assertEqual(answer.status, 400)
            await self.assertEnded(app)

    @shows("A_14357")
    async def test_a_fault_is_passed_on_and_ends_it(self):
        await self.begin()
        app = await self.app(AUTHENTICATED)
        answer = await app.get_key(authz.record(), authz.device(b""))
        self.assertEqual(authz.outcome(answer), "DEVICE_UNKNOWN")
        await self.assertEnded(app)

    @shows("A_15197")
    async def test_a_new_login_starts_afresh(self):
        await self.begin()
        app = await self.app(AUTHORIZED)
        await app.log_in(egk(authz.STRANGER))
        self.assertEqual((await app.post(DOCUMENTS)).status, 403)
        app = await self.app(AUTHORIZED)
        await app.login.challenge()
        self.assertEqual((await app.get_key()).status, 403)

    @shows("A_14301")
    async def test_other_successes_raise_no_state(self):
        await self.begin()
        app = await self.app(AUTHENTICATED)
        request = authz.body(
            "PutAuthorizationKey", authz.key(OWNER), authz.record(), authz.device()
        )
        fields = headers(authz.action(APP_MANAGEMENT, "PutAuthorizationKey"))
        answer = await app.post(MANAGEMENT_PATH, envelope(request, app.token), fields)
        self.assertEqual(answer.status, 200)
        self.assertEqual((await app.post(DOCUMENTS)).status, 403)
        other = await self.app()
        self.assertEqual((await other.login.renew(app.token)).status, 200)
        self.assertEqual((await other.post(GET_KEY_PATH)).status, 403)


class ProxyTests(GatewayCase):
    @shows("A_14040", "A_15518")
    async def test_headers_in_both_directions(self):
        async def answer(request):
            self.seen.append(request)
            fields = [("Connection", "x-inner"), ("X-Inner", "1"), ("X-Kept", "2")]
            return Response(201, fields, b"made")

        self.behind = answer
        await self.begin()
        app = await self.app(AUTHORIZED)
        dropped = {"X-Hop": "1", "Keep-Alive": "5", "X-Forwarded-For": "::1", "TE": "trailers"}
        fields = {**dropped, "Connection": "x-hop, session", "Session": "mine", "X-Kept": "1"}
        reply = await app.post(DOCUMENTS, b"", fields)
        self.assertEqual((reply.status, reply.body, reply.headers["X-Kept"]), (201, b"made", "2"))
        self.assertNotIn("X-Inner", reply.headers)
        await app.post("/SGD1", b"", fields)
        documents, sgd = self.seen
        self.assertRegex(documents.header("session"), "^[0-9a-f]{64}$")
        self.assertEqual((documents.header("x-kept"), sgd.header("session")), ("1", None))
        self.assertEqual([documents.header(name.lower()) for name in dropped], [None] * 4)

    @shows("A_13876")
    async def test_no_spelling_leads_elsewhere(self):
        await self.begin()
        for path in [
            "/authz/I_Authorization",
            "/authz/I_Authorization_Management",
            "/docv/I_Document_Management",
            f"{DOCUMENTS}/../I_Document_Management",
            f"{DOCUMENTS}%2f..%2fI_Document_Management",
            f"{DOCUMENTS};x",
            "/SGD1/../docv/I_Document_Management",
            f"//127.0.0.1{DOCUMENTS}",
        ]:
            app = await self.app(AUTHORIZED)
            self.assertEqual((await app.post(path)).status, 404, path)
        self.assertEqual(self.seen, [])

    async def test_ambiguous_framing_reaches_no_back_end(self):
        await self.begin()
        for framing in [
            b"Content-Length: 5\r\nTransfer-Encoding: chunked",
            b"Content-Length: 5\r\nContent-Length: 0",
            b"Transfer-Encoding: gzip, chunked",
        ]:
            app = await self.app()
            answer = await app.raw(
                b"POST /SGD1 HTTP/1.1\r\nHost: x\r\n%s\r\n\r\n0\r\n\r\n" % framing
            )
            self.assertIn(answer.status, (400, 501), framing)
        self.assertEqual(self.seen, [])

    @shows("A_14016")
    async def test_a_body_past_the_limit(self):
        await self.begin(gateway={"max_document_size": "4KB"})
        for body in b"x" * 5000, iter([b"x" * 2500] * 2):
            app = await self.app(AUTHORIZED)
            self.assertEqual((await app.post(DOCUMENTS, b"x" * 4000)).json["bytes"], 4000)
            self.assertEqual((await app.post(DOCUMENTS, body)).status, 413)

    async def test_a_silent_back_end_times_out(self):
        reached, never = Deferred(), Deferred()

        async def answer(request):
            reached.callback(None)
            return await never

        self.behind = answer
        await self.begin(gateway={"backend_timeout": "5s"})
        self.addCleanup(never.callback, Response(200, [], b""))
        waiting = (await self.app()).post("/SGD1")
        await reached
        self.clock.advance(5)
        self.assertEqual((await waiting).status, 504)

    async def test_an_answer_cut_short_never_looks_whole(self):
        async def blocks():
            yield b"the first half"
            await deferLater(reactor, 0.3)
            raise BodyFailed("gone")

        async def answer(request):
            return Response(200, [], Streamed(None, blocks(), lambda: succeed(None)))

        self.behind = answer
        await self.begin()
        app = await self.app(AUTHORIZED)
        with self.assertRaises((IncompleteRead, ConnectionError)):
            await app.post(DOCUMENTS)
        await self.assertEnded(app)

    async def test_an_app_that_does_not_read_holds_the_back_end_up(self):
        made = []

        async def blocks():
            for number in range(100):
                made.append(number)
                yield bytes(2**20)

        async def answer(request):
            return Response(200, [], Streamed(100 * 2**20, blocks(), lambda: succeed(None)))

        self.behind = answer
        await self.begin()
        app = await self.app(AUTHORIZED)
        app.socket.sendall(f"POST {DOCUMENTS} HTTP/1.1\r\nHost: x\r\n\r\n".encode())
        await deferLater(reactor, 1)
        self.assertIn(len(made), range(1, 40))  # the sockets' buffers take some
        self.assertEqual(len((await app.raw(b"")).body), 100 * 2**20)

    async def test_a_back_end_in_the_wrong_role_gets_nothing(self):
        await self.begin()
        url = f"https://127.0.0.1:{self.documents.port}/sgd1"
        await self.begin(gateway={"backends": {**self.backends, "sgd1": url}})
        answer = await (await self.app()).post("/SGD1")
        self.assertEqual(answer.refusal, (502, "the record system is not available"))
        self.assertEqual(self.seen, [])

    async def test_login_and_authorization_on_another_host(self):
        await self.begin(gateway=None)
        url = f"https://127.0.0.1:{self.server.port('behind_gateway')}"
        backends = {**self.backends, "authn": f"{url}/authn/", "authz": f"{url}/authz/"}
        elsewhere = dict.fromkeys(["authn", "authz", "notifications", "behind_gateway"])
        await EPACase.start(self, gateway={"backends": backends}, **elsewhere)
        app = await self.app(AUTHORIZED)
        self.assertEqual((await app.post(DOCUMENTS)).status, 200)
        self.assertIn(b"<form", (await app.request("GET", "/geraete")).body)


class OverloadTests(GatewayCase):
    @shows("A_14016")
    async def test_too_many_requests_wait_and_keep_their_session(self):
        await self.begin(gateway={"requests_per_minute": 4})
        app = await self.app(AUTHORIZED)
        self.assertEqual((await app.post(DOCUMENTS)).status, 200)
        answer = await app.post(DOCUMENTS)
        self.assertEqual(answer.status, 429)
        self.clock.advance(int(answer.headers["Retry-After"]))
        self.assertEqual((await app.post(DOCUMENTS)).status, 200)

    @shows("A_14467")
    async def test_the_eleventh_search_of_a_minute_waits(self):
        await self.begin(directory={"ldap": f"127.0.0.1:{closed_port()}", "verifier": "ca-file"})
        app = await self.app(AUTHORIZED)
        statuses = [(await app.search()).status for _ in range(11)]
        self.assertEqual(statuses, [200] * 10 + [429])
        self.clock.advance(60)
        self.assertEqual((await app.search()).status, 200)

    async def test_unfinished_requests_of_strangers_hold_no_link(self):
        await self.begin()
        for _ in range(5):
            slow = await self.app()
            slow.socket.sendall(b"POST /SGD1 HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nx")
        self.assertEqual((await (await self.app()).post("/SGD1", b"whole")).json["bytes"], 5)
        self.assertEqual((len(self.seen), self.sgd.connections), (1, 1))

    @shows("A_14016")
    async def test_only_a_login_keeps_a_connection_for_long(self):
        await self.begin(gateway={"idle_timeout": "1m"})
        stranger, owner = await self.app(), await self.app(AUTHORIZED)
        await stranger.post("/SGD1")
        self.clock.advance(61)
        self.assertTrue(await stranger.is_closed())
        self.assertEqual((await owner.post(DOCUMENTS)).status, 200)

    @shows("A_14028")
    async def test_it_closes_while_a_back_end_is_down(self):
        async def check(times):
            for _ in range(times):
                self.clock.advance(health.INTERVAL)
                await self.server.host.access.health.idle()

        await self.begin()
        app, port = await self.app(AUTHORIZED), self.documents.port
        await self.documents.stopService()
        await check(2)
        self.assertTrue(await app.is_closed())
        with self.assertRaises(OSError):
            await self.app()
        self.running(stand_in("docv", pki(), port, reactor))
        await check(1)
        await self.assertEnded(app)
        self.assertEqual((await (await self.app(AUTHORIZED)).post(DOCUMENTS)).status, 200)
