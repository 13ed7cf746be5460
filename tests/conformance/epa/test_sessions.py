"""What the answers of the back ends do to a session, and what reaches them."""

import hashlib

from kimfd.pki.oids import Role
from kimfd.sandbox import standins
from kimfd.web.messages import Response
from tests.conformance.marks import shows
from tests.support import authz
from tests.support.epa_client import ANSWER, AUTHN_PATH, egk, envelope, fault, headers, xmlns
from tests.support.gateway import (
    AUTHENTICATED,
    AUTHORIZED,
    DOCUMENTS,
    GET_KEY_PATH,
    GatewayCase,
)

GET_KEY = authz.action(authz.APP, "GetAuthorizationKey")
FAULT = envelope("<soap:Fault/>")


def login_reply(token):
    return envelope(
        f"<wst:RequestSecurityTokenResponseCollection {xmlns('wst', 'saml2')}>"
        f"<wst:RequestSecurityTokenResponse><wst:RequestedSecurityToken>{token}"
        "</wst:RequestedSecurityToken></wst:RequestSecurityTokenResponse>"
        "</wst:RequestSecurityTokenResponseCollection>"
    )


def key_reply(content):
    return envelope(authz.body("GetAuthorizationKeyResponse", content))


TOKEN = login_reply("<saml2:Assertion>unsigned</saml2:Assertion>")
GRANT = key_reply("<AuthorizationAssertion>AAAA</AuthorizationAssertion>")


class IssuerTests(GatewayCase):
    """Login and authorization are played by the test."""

    async def begin(self):
        self.patch(standins, "ROLES", {**standins.ROLES, "access": Role.EPA_AUTHZ})
        self.reply = b""

        async def answer(request):
            return Response(200, [], self.reply)

        url = f"https://127.0.0.1:{self.stand_in('access', answer).port}"
        documents = f"https://127.0.0.1:{self.stand_in('docv').port}/docv/"
        backends = {"authn": f"{url}/authn/", "authz": f"{url}/authz/", "docv": documents}
        await super().begin(gateway={"backends": backends})

    async def answered(self, app, path, action, reply):
        self.reply = reply
        answer = await app.post(path, b"", headers(action))
        self.assertEqual((answer.status, answer.body), (200, reply))

    @shows("A_14356")
    async def test_the_issue_of_each_token_raises_the_state(self):
        await self.begin()
        app = await self.app()
        await self.answered(app, AUTHN_PATH, ANSWER, TOKEN)
        await self.answered(app, GET_KEY_PATH, GET_KEY, GRANT)
        self.assertEqual((await app.post(DOCUMENTS)).status, 200)

    @shows("A_14356", "A_14357")
    async def test_an_answer_without_a_token_arrives_and_ends_the_session(self):
        await self.begin()
        for reply in login_reply(""), FAULT, b"no XML":
            app = await self.app()
            await self.answered(app, AUTHN_PATH, ANSWER, reply)
            await self.assertEnded(app)
        for reply in key_reply(""), key_reply("<AuthorizationAssertion/>"), TOKEN, FAULT:
            app = await self.app()
            await self.answered(app, AUTHN_PATH, ANSWER, TOKEN)
            await self.answered(app, GET_KEY_PATH, GET_KEY, reply)
            await self.assertEnded(app)


class SessionTests(GatewayCase):
    @shows("A_15197")
    async def test_a_login_makes_a_session_that_the_server_keeps(self):
        await self.begin()
        app = await self.app(AUTHENTICATED)
        app.socket.close()
        again, other = await self.app(resumes=app), await self.app()
        again.token = other.token = app.token
        self.assertEqual([(await each.get_key()).status for each in (again, other)], [200, 403])

    @shows("A_14357")
    async def test_a_refused_login_gets_its_fault_and_is_closed(self):
        await self.begin()
        app = await self.app()
        answer = await app.login.answer("never-issued", egk(authz.OWNER))
        self.assertEqual(fault(answer), (400, "wst:InvalidRequest"))
        await self.assertEnded(app)

    @shows("A_15599")
    async def test_an_error_behind_the_gateway_ends_the_session(self):
        async def answer(request):
            return Response(int(await request.read(3)), [], b"the cause")

        self.behind = answer
        await self.begin()
        for path, status in (DOCUMENTS, 500), (DOCUMENTS, 403), ("/SGD1", 503):
            app = await self.app(AUTHORIZED)
            reply = await app.post(path, b"%d" % status)
            self.assertEqual((reply.status, reply.body), (status, b"the cause"))
            await self.assertEnded(app)
        app = await self.app(AUTHORIZED)
        await self.sgd.stopService()
        self.assertEqual((await app.post("/SGD2")).status, 502)
        await self.assertEnded(app)


class ForwardingTests(GatewayCase):
    @shows("A_17495")
    async def test_both_key_services_answer_without_a_login(self):
        await self.begin()
        app = await self.app()
        for number in 1, 2:
            found = (await app.post(f"/SGD{number}", b"{}")).json
            self.assertEqual((found["path"], found["bytes"]), (f"/sgd{number}", 2))

    @shows("A_15518")
    async def test_a_call_arrives_as_it_was_sent(self):
        await self.begin()
        app, body = await self.app(AUTHORIZED), bytes(range(256)) * 500
        fields = {"Content-Type": "application/octet-stream"}
        found = (await app.post(f"{DOCUMENTS}?a=%2F", body, fields)).json
        self.assertEqual(found["sha256"], hashlib.sha256(body).hexdigest())
        [seen] = self.seen
        self.assertEqual(
            (seen.path, seen.query, seen.header("content-type")),
            (DOCUMENTS, "a=%2F", "application/octet-stream"),
        )

    @shows("A_13876")
    async def test_an_app_cannot_choose_where_its_call_goes(self):
        await self.begin()
        inner = f"127.0.0.1:{self.documents.port}"
        for method, target in ("CONNECT", inner), ("POST", f"https://{inner}/docv/"):
            self.assertEqual((await (await self.app()).request(method, target)).status, 404)
        self.assertEqual(self.seen, [])
        answer = await (await self.app()).post(f"https://{inner}/SGD1", b"", {"Host": inner})
        self.assertEqual(answer.status, 200)
        self.assertEqual(self.seen[0].header("host"), f"127.0.0.1:{self.sgd.port}")
