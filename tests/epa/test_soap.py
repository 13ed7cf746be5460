import threading

from lxml import etree
from twisted.trial.unittest import SynchronousTestCase

from kimfd.epa.soap.faults import Error, TelematikFault
from kimfd.epa.soap.isolation import isolated
from kimfd.epa.soap.media import action_of
from kimfd.epa.soap.schemas import load_schema
from kimfd.epa.soap.service import Operation, Service
from kimfd.settings import SettingError
from kimfd.store.errors import StoreError
from kimfd.web.messages import HTTPError
from tests.support.epa_client import (
    NAMES,
    content,
    envelope,
    error_text,
    fault,
    headers,
    official_schema,
    text,
    xmlns,
)
from tests.support.epa_system import SystemCase, call, request

SCHEMA = """<schema xmlns="http://www.w3.org/2001/XMLSchema">
<element name="Ping" type="int"/><element name="Other"/></schema>"""
PING = "<Ping>1</Ping>"
SOAP_XML = "application/soap+xml"


def wsa(name, value):
    return f'<wsa:{name} {xmlns("wsa")} soap:mustUnderstand="1">{value}</wsa:{name}>'


class ActionTests(SynchronousTestCase):
    def action(self, parameters, **more):
        return action_of(request(b"", {"Content-Type": SOAP_XML + parameters, **more}))

    def test_spellings(self):
        for parameters in (
            '; action="urn:a#b"; charset=UTF-8',
            ';charset=utf-8;action="urn:a#b"',
            "; Action=urn:a#b",
            '; x="; action=urn:c"; action="urn:a#b"',
        ):
            self.assertEqual(self.action(parameters), "urn:a#b", parameters)

    def test_soapaction_is_the_fallback(self):
        for value in ("urn:a", '"urn:a"'):
            self.assertEqual(self.action("", SOAPAction=value), "urn:a")
            self.assertEqual(self.action('; action="urn:a"', SOAPAction=value), "urn:a")
        self.assertIsNone(self.action("", SOAPAction='""'))
        self.assertIsNone(action_of(request(b"", {})))

    def test_ambiguity_is_refused(self):
        self.assertRaises(HTTPError, self.action, '; action="urn:a"', SOAPAction="urn:b")
        for parameters in ('; action="a"; action="b"', "; action*=utf-8''b", ";" * 2000):
            self.assertRaises(HTTPError, self.action, parameters)


class IsolationTests(SynchronousTestCase):
    def test_the_thread_ends_with_its_work(self):
        self.assertFalse(isolated(threading.current_thread).is_alive())


class ServiceTests(SystemCase):
    def setUp(self):
        super().setUp()
        self.calls, self.error = 0, None
        ours = self.folder / "ping.xsd"
        ours.write_text(SCHEMA)
        schema = load_schema(self.system.settings, ours, "unused.xsd")
        self.service = Service(
            self.system, {"urn:ping": Operation("Ping", self.ping)}, schema, 4096
        )

    async def ping(self, message):
        self.calls += 1
        if self.error:
            raise self.error
        return etree.Element("Pong")

    def post(self, body, fields=None, method="POST"):
        return call(self.service, body, fields or headers("urn:ping"), method)

    async def assertRefused(self, expected, *request):
        self.assertEqual(fault(await self.post(*request)), expected, request)
        self.assertEqual(self.calls, 0)

    async def test_a_plain_request_gets_a_plain_reply(self):
        answer = await self.post(envelope(PING))
        self.assertEqual((answer.status, content(answer).tag), (200, "Pong"))
        self.assertEqual(answer.headers["Content-Type"], f"{SOAP_XML}; charset=UTF-8")
        self.assertIsNone(text(answer, "soap:Header"))

    async def test_addressing_is_answered_also_in_a_fault(self):
        header = wsa("Action", "urn:ping") + wsa("MessageID", "urn:7")
        for body, action in (
            (PING, "urn:pingResponse"),
            ("<Ping/>", f"{NAMES['wsa']}/soap/fault"),
        ):
            answer = await self.post(envelope(body, header=header))
            self.assertEqual(text(answer, "wsa:Action"), action)
            self.assertEqual(text(answer, "wsa:RelatesTo"), "urn:7")

    async def test_bad_addressing(self):
        for header in (
            wsa("Action", "urn:other"),
            wsa("ReplyTo", "<wsa:Address>urn:elsewhere</wsa:Address>"),
        ):
            expected = (400, "wsa:InvalidAddressingHeader")
            await self.assertRefused(expected, envelope(PING, header=header))

    async def test_a_subcode_has_its_prefix_declared(self):
        answer = await self.post(envelope(PING), headers("urn:other"))
        self.assertEqual(fault(answer), (400, "wsa:ActionNotSupported"))
        value = content(answer).find(".//soap:Subcode/soap:Value", NAMES)
        self.assertEqual(value.nsmap["wsa"], NAMES["wsa"])

    async def test_must_understand(self):
        block = '<x xmlns="urn:x" soap:mustUnderstand="{}" {}/>'
        request = envelope(PING, header=block.format("true", ""))
        await self.assertRefused((500, "soap:MustUnderstand"), request)
        for header in (block.format("0", ""), block.format("1", 'soap:role="urn:proxy"')):
            self.assertEqual((await self.post(envelope(PING, header=header))).status, 200)

    async def test_method_size_and_version(self):
        self.assertEqual((await self.post(b"", None, "GET")).headers["Allow"], "POST")
        await self.assertRefused((405, "soap:Sender"), envelope(PING), None, "PUT")
        await self.assertRefused((413, "soap:Sender"), envelope(PING) + b" " * 4096)
        await self.assertRefused((400, "soap:VersionMismatch"), PING.encode())

    async def test_only_soap_in_utf8(self):
        refused, good = (415, "soap:Sender"), envelope(PING)
        for content_type in ("text/xml", f"{SOAP_XML}; charset=ISO-8859-1"):
            fields = {"Content-Type": content_type, "SOAPAction": "urn:ping"}
            await self.assertRefused(refused, good, fields)
        for body in (
            b'<?xml version="1.0" encoding="UTF-7"?>' + good,
            good.decode().encode("utf-16"),
            good.decode().encode("utf-16-be"),
            good.replace(b">1<", b">\xe4<"),
        ):
            await self.assertRefused(refused, body)
        declared = b"\xef\xbb\xbf<?xml version='1.0' encoding='utf-8'?>" + good
        self.assertEqual((await self.post(declared)).status, 200)

    async def test_invalid_requests(self):
        for body in (
            b"",
            b'<!DOCTYPE x [<!ENTITY e "1">]>' + envelope("<Ping>&e;</Ping>"),
            envelope(PING, header="<a>" * 50 + "</a>" * 50),
            envelope(PING, header=wsa("MessageID", "x" * 300)),
            envelope(""),
            envelope(PING * 2),
            envelope(f"{PING}</soap:Body><soap:Body>{PING}"),
            envelope("<Other/>"),
            envelope("<Ping>X110000001</Ping>"),
        ):
            await self.assertRefused((500, "TECHNICAL_ERROR"), body)
        self.assertEqual(self.logged("X110000001"), [])

    async def test_only_the_log_has_the_cause_of_a_technical_error(self):
        numbers = set()
        for self.error in (StoreError("disk on fire"), KeyError("disk")):
            answer = await self.post(envelope(PING))
            self.assertEqual(fault(answer), (500, "TECHNICAL_ERROR"))
            self.assertNotIn(b"disk", answer.body)
            self.assertEqual(len(self.logged(error_text(answer))), 1)
            numbers.add(int(error_text(answer)))
        self.assertEqual((len(numbers), len(self.flushLoggedErrors(KeyError))), (2, 1))

    async def test_a_telematik_error_is_valid_and_its_text_is_not_logged(self):
        self.error = TelematikFault(Error("DEVICE_UNKNOWN", 7950, "secret"))
        answer = await self.post(envelope(PING))
        self.assertEqual((text(answer, "tel:Code"), error_text(answer)), ("7950", "secret"))
        self.assertEqual(self.logged("secret"), [])
        error = content(answer).find("soap:Detail/tel:Error", NAMES)
        official_schema("AuthenticationService.xsd").assertValid(error)

    def test_unusable_official_schemas(self):
        settings = self.new_system(schemas=self.folder).settings
        (self.folder / "broken.xsd").write_text("<schema/>")
        for name in ("missing.xsd", "broken.xsd"):
            error = self.assertRaises(SettingError, load_schema, settings, None, name)
            self.assertEqual(error.key, "schemas")
