"""The trust list and the OCSP forwarder, with a download point and a responder on loopback."""

import hashlib
from datetime import timedelta

import asn1crypto.ocsp
import attrs
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp
from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults, succeed
from twisted.internet.endpoints import TCP4ClientEndpoint

from kimfd.epa.gateway import trust
from kimfd.fetch import Fetcher
from kimfd.pki.issuer import KeyType, generate_key
from kimfd.pki.ocsp.client import OCSPClient
from kimfd.pki.tsl.keeper import Keeper
from kimfd.pki.tsl.settings import TSLSettings
from kimfd.sandbox.trust.ocsp import response_data, sign_response, single_response
from kimfd.services import Threads
from kimfd.settings import read
from kimfd.web.messages import Request
from tests.support.clients import run
from tests.support.hosts import HostCase, client_module, eventually, scratch
from tests.support.needs import program
from tests.support.trust import DAY, TrustWorld, certificate_of

HOUR = 3600
FORWARDER = "I_OCSP_Status_Information"
Outcome = ocsp.OCSPResponseStatus


def outcome(answer):
    return ocsp.load_der_ocsp_response(answer).response_status


def edited(question, change):
    parsed = asn1crypto.ocsp.OCSPRequest.load(question)
    change(parsed["tbs_request"]["request_list"])
    return parsed.dump(force=True)


class TrustCase(HostCase):
    def setUp(self):
        HostCase.setUp(self)
        self.world = world = TrustWorld(self)
        self.certificate = certificate_of(client_module())
        world.know(self.certificate)
        threads = Threads(reactor, "pki", 1)
        threads.startService()
        self.addCleanup(threads.stopService)
        fetcher = Fetcher(reactor, self.clock, self.dial)
        folder = scratch(self)
        settings = read(TSLSettings, world.settings(), folder)
        self.keeper = Keeper(settings, folder, OCSPClient(fetcher, threads, self.clock, 10))
        self.trust = trust.AppTrust(self.keeper, fetcher, self.clock)

    def dial(self, tls, host, port):
        self.assertEqual(f"http://{host}:{port}", self.world.url)
        return TCP4ClientEndpoint(reactor, host, port)

    async def call(self, interface, method="GET", body=b""):
        blocks = iter([body, b""])
        request = Request(method, "/", "", [], len(body), None, lambda: succeed(next(blocks)))
        return await self.trust.interfaces[interface](request)

    def question(self, certificate=None, issuer=None, algorithm=hashes.SHA1, nonce=None):
        builder = ocsp.OCSPRequestBuilder().add_certificate(
            certificate or self.certificate, issuer or self.world.ca, algorithm()
        )
        if nonce:
            builder = builder.add_extension(x509.OCSPNonce(nonce), critical=False)
        return builder.build().public_bytes(Encoding.DER)

    async def ask(self, question=None):
        response = await self.call(
            FORWARDER, "POST", self.question() if question is None else question
        )
        self.assertEqual(response.status, 200)
        self.assertEqual(response.fields, [("Content-Type", "application/ocsp-response")])
        return response.body

    async def is_forwarded(self, question=None):
        del self.world.requests[:]
        await self.ask(question)
        return self.world.requests == ["/ocsp"]

    async def next_list(self, **changes):
        self.world.publish(**changes)
        await self.keeper.update()
        self.assertEqual(self.keeper.state.source, self.world.list)


class ListTests(TrustCase):
    async def blocks(self):
        return [block async for block in (await self.call("TSL.xml")).body.blocks]

    async def test_the_list_in_use_and_its_hash(self):
        for _ in range(2):
            listed, hashed = await self.call("TSL.xml"), await self.call("TSL.sha2")
            self.assertEqual(listed.fields, [("Content-Type", "text/xml")])
            self.assertEqual(listed.body.length, len(self.world.list))
            self.assertEqual(b"".join(await self.blocks()), self.world.list)
            self.assertEqual(hashed.fields, [("Content-Type", "text/plain")])
            self.assertEqual(
                hashed.body, f"{hashlib.sha256(self.world.list).hexdigest()}\n".encode()
            )
            await self.next_list()

    async def test_requests_share_the_blocks_and_the_hash(self):
        self.patch(trust, "_BLOCK_SIZE", 1000)
        await self.next_list()
        first, second = await self.blocks(), await self.blocks()
        self.assertGreater(len(first), 2)
        self.assertEqual(b"".join(first), self.world.list)
        self.assertEqual(list(map(id, first)), list(map(id, second)))
        self.assertIs((await self.call("TSL.sha2")).body, (await self.call("TSL.sha2")).body)

    async def test_other_methods(self):
        for interface, method, allowed in [
            ("TSL.xml", "POST", "GET, HEAD"),
            ("TSL.sha2", "DELETE", "GET, HEAD"),
            (FORWARDER, "GET", "POST"),
        ]:
            response = await self.call(interface, method)
            self.assertEqual((response.status, response.fields), (405, [("Allow", allowed)]))


class ForwarderTests(TrustCase):
    async def test_openssl_accepts_the_answer_to_its_question(self):
        folder = scratch(self)
        for name, certificate in ("ca", self.world.ca), ("signer", self.world._ocsp.certificate):
            (folder / name).write_bytes(certificate.public_bytes(Encoding.PEM))
        command = program("openssl"), "ocsp"
        about = "-issuer", folder / "ca", "-sha256", "-cert", client_module().cert
        await run(*command, *about, "-reqout", folder / "question")
        (folder / "answer").write_bytes(await self.ask((folder / "question").read_bytes()))
        files = "-respin", folder / "answer", "-VAfile", folder / "signer"
        with_nonce = await run(*command, *files, "-reqin", folder / "question")
        self.assertEqual(with_nonce.stdout, b"Response verify OK\n")
        self.assertIn(b": good", (await run(*command, *files, *about, "-no_nonce")).stdout)

    async def test_question_and_answer_are_unchanged(self):
        self.world.overrides["/ocsp"] = lambda request: b"to " + request.content.read()
        several = edited(self.question(), lambda ids: ids.append(ids[0].copy()))
        for question in (self.question(), self.question(nonce=b"1234"), several):
            self.assertEqual(await self.ask(question), b"to " + question)

    async def test_any_hash_algorithm_finds_the_issuer(self):
        for algorithm in (hashes.SHA1, hashes.SHA224, hashes.SHA256, hashes.SHA384, hashes.SHA512):
            answer = ocsp.load_der_ocsp_response(await self.ask(self.question(algorithm=algorithm)))
            self.assertEqual(answer.certificate_status, ocsp.OCSPCertStatus.GOOD)

    async def test_an_issuer_that_is_not_on_the_list(self):
        other = self.world.next_anchor
        foreign = self.question(other.signer.certificate, other.certificate)
        its_id = asn1crypto.ocsp.OCSPRequest.load(foreign)["tbs_request"]["request_list"][0]

        def unknown_hash(ids):
            ids[0]["req_cert"]["hash_algorithm"] = {"algorithm": "1.2.3.4"}

        mixed = edited(self.question(), lambda ids: ids.append(its_id))
        for question in (foreign, mixed, edited(self.question(), unknown_hash)):
            self.assertEqual(outcome(await self.ask(question)), Outcome.UNAUTHORIZED)
        self.assertEqual(self.world.requests, [])

    async def test_an_issuer_that_has_left_the_list(self):
        self.assertEqual(outcome(await self.ask()), Outcome.SUCCESSFUL)
        await self.next_list(authorities=[self.world.next_anchor.certificate])
        self.assertEqual(outcome(await self.ask()), Outcome.UNAUTHORIZED)

    async def test_malformed_questions(self):
        good, about_nothing = self.question(), bytes.fromhex("300430023000")
        for question in (b"", b"hello", good[:-1], good + b"\0", about_nothing):
            self.assertEqual(outcome(await self.ask(question)), Outcome.MALFORMED_REQUEST)
        self.assertEqual((await self.call(FORWARDER, "POST", bytes(9000))).status, 413)
        self.assertEqual(self.world.requests, [])

    async def test_every_damaged_question_gets_an_ocsp_answer(self):
        self.world.overrides["/ocsp"] = 503
        good, outcomes = self.question(nonce=b"1234"), set()
        for at in range(len(good)):
            damaged = good[:at] + bytes([good[at] ^ 0x81]) + good[at + 1 :]
            outcomes.add(outcome(await self.ask(damaged)))
        refusals = {Outcome.MALFORMED_REQUEST, Outcome.UNAUTHORIZED, Outcome.TRY_LATER}
        self.assertEqual(outcomes, refusals)

    async def test_a_responder_that_is_down_is_logged_once(self):
        for failure in (503, 302, bytes(70000), b""):
            self.world.overrides["/ocsp"] = failure
            self.assertEqual(outcome(await self.ask()), Outcome.TRY_LATER)
        self.assertEqual(len(self.logged("is down")), 1)
        self.world.overrides.clear()
        self.assertEqual(outcome(await self.ask()), Outcome.SUCCESSFUL)

    async def test_a_silent_responder_gets_only_so_many_questions(self):
        self.patch(trust, "MAX_QUERIES", 2)
        self.world.overrides["/ocsp"] = self.world.hold
        waiting = [Deferred.fromCoroutine(self.ask()) for _ in range(2)]
        await eventually(lambda: len(self.world.held) == 2)
        self.assertEqual(outcome(await self.ask()), Outcome.TRY_LATER)
        self.clock.advance(trust.TIMEOUT)
        self.assertEqual(set(map(outcome, await gatherResults(waiting))), {Outcome.TRY_LATER})
        self.world.overrides.clear()
        self.assertEqual(outcome(await self.ask()), Outcome.SUCCESSFUL)


class CacheTests(TrustCase):
    def answer(self, *, age=0, lifetime=None, signer=None, question=None):
        signer, now = signer or self.world._ocsp, self.world.now(-age)
        request = ocsp.load_der_ocsp_request(question or self.question())
        single = single_response(request, self.certificate, now)
        if lifetime:
            single["next_update"] = now + timedelta(seconds=lifetime)
        return sign_response(response_data(single, signer.certificate, now), signer)

    async def test_how_long_an_answer_is_kept(self):
        for options, kept in [
            ({}, 4 * HOUR),
            ({"lifetime": DAY}, 4 * HOUR),
            ({"lifetime": 600}, 600),
            ({"age": 3 * HOUR}, HOUR),
            ({"age": -HOUR}, 4 * HOUR),
        ]:
            self.clock.advance(DAY)
            answer = self.answer(**options)
            self.world.overrides["/ocsp"] = answer
            await self.ask()
            self.world.overrides["/ocsp"] = 503
            self.clock.advance(kept - 1)
            self.assertEqual(await self.ask(), answer, options)
            self.clock.advance(1)
            self.assertEqual(outcome(await self.ask()), Outcome.TRY_LATER, options)

    async def test_a_nonce_neither_reads_nor_fills_the_cache(self):
        with_nonce = self.question(nonce=b"1234")
        for question in (with_nonce, with_nonce, self.question(), with_nonce):
            self.assertTrue(await self.is_forwarded(question))
        self.assertFalse(await self.is_forwarded())

    async def test_asking_early_does_not_keep_a_certificate_unknown(self):
        self.world.forget(self.certificate)
        for status in (ocsp.OCSPCertStatus.UNKNOWN, ocsp.OCSPCertStatus.GOOD):
            answer = ocsp.load_der_ocsp_response(await self.ask())
            self.assertEqual(answer.certificate_status, status)
            self.world.know(self.certificate)

    async def test_only_authentic_answers_to_the_question_are_kept(self):
        listed = self.world._ocsp
        key = generate_key(KeyType.P256)
        for answer in [
            self.answer(signer=self.world.anchor.signer),
            self.answer(signer=attrs.evolve(listed, key=key)),
            self.answer(question=self.question(certificate_of(client_module("ecc")))),
            ocsp.OCSPResponseBuilder.build_unsuccessful(Outcome.INTERNAL_ERROR).public_bytes(
                Encoding.DER
            ),
            b"<html>",
        ]:
            self.world.overrides["/ocsp"] = answer
            self.assertEqual(await self.ask(), answer)
            self.assertTrue(await self.is_forwarded())

    async def test_the_least_used_answer_makes_room(self):
        self.patch(trust, "CACHE_SIZE", 2)
        a, b, c = (self.question(algorithm=h) for h in (hashes.SHA1, hashes.SHA256, hashes.SHA384))
        forwarded = [await self.is_forwarded(question) for question in (a, b, a, c, a, b)]
        self.assertEqual(forwarded, [True, True, False, True, False, True])
