"""The device pages through the gateway, with a plain HTTP client and with Chromium."""

import base64
import email
import email.policy
import hashlib
import os
import re
from urllib.parse import urlencode

from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait
from twisted.internet.threads import deferToThread

from kimfd.epa import audit
from kimfd.epa.devices import Status
from kimfd.epa.devices.service import PERMIT_TIME
from kimfd.pki.identity import Identity
from kimfd.sandbox import identities
from tests.support.epa import HOME_COMMUNITY_ID, INTERNET_NAME, TI_NAME, EPACase
from tests.support.hosts import eventually, pki, scratch
from tests.support.needs import program

ERIKA, MAX = "X110000001", "X110000002"
FORM = {"Content-Type": "application/x-www-form-urlencoded"}
ORIGIN = f"https://{INTERNET_NAME}"


class PageCase(EPACase):
    async def setUp(self):
        EPACase.setUp(self)
        await self.start()
        await self.add_record(ERIKA)
        self.devices = self.server.host.epa.devices

    def check(self, device_id=None, name="Handy", kvnr=ERIKA):
        now = int(self.clock.seconds())
        return self.server.write(lambda tx: self.devices.check(tx, kvnr, device_id, name, now))

    async def status(self, device_id):
        return (await self.check(device_id)).status

    def listing(self, kvnr=ERIKA):
        now = int(self.clock.seconds())
        return self.server.write(lambda tx: self.devices.listing(tx, kvnr, now))

    async def mailed_path(self):
        [file] = await eventually(lambda: list(self.outbox.glob("*.eml")))
        mail = email.message_from_bytes(file.read_bytes(), policy=email.policy.SMTP)
        file.unlink()
        [link] = re.findall(r"\S+://\S+", mail.get_content())
        self.assertStarts(link, f"{ORIGIN}/")
        return link.removeprefix(ORIGIN)

    def get(self, path):
        return self.http("gateway", "GET", path)

    def submit(self, path, headers=None, **form):
        return self.post("gateway", path, urlencode(form), {**FORM, **(headers or {})})

    async def activated(self, **device):
        verdict = await self.check(**device)
        await self.submit(await self.mailed_path(), action="confirm")
        return verdict.device_id

    async def management_path(self):
        await self.submit("/geraete", kvnr=ERIKA)
        return await self.mailed_path()


class ActivationTests(PageCase):
    async def test_only_the_form_confirms_and_only_once(self):
        verdict = await self.check(name='<a href="x">Mein\u202e Handy')
        path = await self.mailed_path()
        page = (await self.get(f"{path}?action=confirm")).body.decode()
        for shown in ("&lt;a href=&#34;x&#34;&gt;Mein Handy", ERIKA, HOME_COMMUNITY_ID, "Uhr"):
            self.assertIn(shown, page)
        self.assertEqual((await self.http("gateway", "HEAD", path)).status, 200)
        self.assertEqual(await self.status(verdict.device_id), Status.UNKNOWN)
        self.assertEqual((await self.submit(path, action="confirm")).status, 200)
        self.assertEqual(await self.status(verdict.device_id), Status.KNOWN)
        self.assertEqual((await self.submit(path, action="confirm")).status, 404)
        self.assertEqual((await self.get(path)).status, 404)
        self.assertEqual(self.logged(path[1:]) + self.logged(ERIKA), [])

    async def test_declining_ends_the_activation(self):
        await self.check()
        path = await self.mailed_path()
        self.assertIn("abgelehnt", (await self.submit(path, action="decline")).body.decode())
        self.assertEqual((await self.submit(path, action="confirm")).status, 404)
        self.assertEqual(await self.listing(), [])

    async def test_a_bad_request_gets_a_guarded_page_and_changes_nothing(self):
        await self.check()
        path, confirm = await self.mailed_path(), "action=confirm"
        for status, method, body, headers in [
            (403, "POST", confirm, {"Sec-Fetch-Site": "cross-site", "Origin": "null"}),
            (403, "POST", confirm, {"Sec-Fetch-Site": "same-site"}),
            (403, "POST", confirm, {"Origin": "https://other.example"}),
            (415, "POST", confirm, {"Content-Type": "text/plain"}),
            (413, "POST", f"{confirm}&x={'x' * 3000}", {}),
            (400, "POST", f"{confirm}&x=%ff", {}),
            (400, "POST", f"action=decline&{confirm}", {}),
            (400, "POST", "", {}),
            (405, "PUT", confirm, {}),
            (200, "GET", None, {}),
        ]:
            answer = await self.http("gateway", method, path, body, {**FORM, **headers})
            self.assertEqual(answer.status, status, (body, headers))
            self.assertEqual(answer.headers["Cache-Control"], "no-store")
            self.assertEqual(answer.headers["Referrer-Policy"], "no-referrer")
            policy = answer.headers["Content-Security-Policy"]
            self.assertRegex(policy, "^default-src 'none';.*frame-ancestors 'none'")
        self.assertEqual(await self.listing(), [])


class ManagementTests(PageCase):
    async def test_the_reply_does_not_tell_whether_a_record_exists(self):
        answers = [await self.submit("/geraete", kvnr=k) for k in (MAX, ERIKA, " x110 000 001")]
        self.assertEqual({(a.status, a.body) for a in answers}, {(200, answers[0].body)})
        self.assertEqual((await self.get(await self.mailed_path())).status, 200)
        self.assertEqual(await self.server.query("SELECT kvnr FROM epa_mails"), [(ERIKA,)])

    async def test_a_mistyped_number_is_shown_again(self):
        answer = await self.submit("/geraete", kvnr='"><b>')
        self.assertEqual(answer.status, 400)
        self.assertIn('value="&#34;&gt;&lt;b&gt;"', answer.body.decode())

    async def test_each_change_takes_effect_and_is_audited(self):
        device_id = await self.activated()
        path, [device] = await self.management_path(), await self.listing()
        for action, name, notice, status in [
            ("lock", "", "ist gesperrt", Status.LOCKED),
            ("lock", "", "ist gesperrt", Status.LOCKED),
            ("unlock", "", "ist entsperrt", Status.KNOWN),
            ("rename", " \u200b", "nicht leer", Status.KNOWN),
            ("rename", "<b>\nAlt", "<bdi>&lt;b&gt; Alt</bdi>", Status.KNOWN),
            ("remove", "", "wurde entfernt", Status.UNKNOWN),
            ("unlock", "", "gibt es nicht mehr", Status.UNKNOWN),
        ]:
            answer = await self.submit(path, action=action, device=device.digest, name=name)
            self.assertIn(notice, (await self.get(answer.headers["Location"])).body.decode())
            self.assertEqual(await self.status(device_id), status)
        events = await self.server.write(lambda tx: audit.of(tx, ERIKA, audit.Component.AUTHZ))
        self.assertEqual([e.device_name for e in events], ["Handy"] * 3 + ["<b> Alt"] * 2)

    async def test_a_link_reaches_no_other_record(self):
        await self.add_record(MAX)
        await self.activated(name="Tablet", kvnr=MAX)
        path, [device] = await self.management_path(), await self.listing(MAX)
        self.assertNotIn(b"Tablet", (await self.get(path)).body)
        for action in ("lock", "rename", "remove"):
            await self.submit(path, action=action, device=device.digest, name="Meins")
        self.assertEqual(await self.listing(MAX), [device])

    async def test_neither_kind_of_link_serves_as_the_other(self):
        await self.check()
        activation, management = await self.mailed_path(), await self.management_path()
        self.assertEqual((await self.get(f"/geraete{activation}")).status, 404)
        self.assertEqual((await self.get(management.removeprefix("/geraete"))).status, 404)

    async def test_a_link_ends_on_request_or_on_time(self):
        await self.activated()
        ended, [device] = await self.management_path(), await self.listing()
        await self.submit(ended, action="end")
        self.assertEqual((await self.get(ended)).status, 404)
        expired = await self.management_path()
        self.clock.advance(PERMIT_TIME)
        answer = await self.submit(expired, action="remove", device=device.digest)
        self.assertEqual((answer.status, await self.listing()), (404, [device]))


class Phone:
    """Headless Chromium without JavaScript, for which only the gateway's name resolves."""

    def __init__(self, port, profile):
        key = Identity.load(identities.server(pki(), TI_NAME, "rsa")).key.public_key()
        pin = hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))
        options = webdriver.ChromeOptions()
        options.binary_location = program("chromium")
        for flag in [
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--no-proxy-server",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            f"--user-data-dir={profile}",
            f"--host-resolver-rules=MAP {INTERNET_NAME} 127.0.0.1:{port}, MAP * ~NOTFOUND",
            f"--ignore-certificate-errors-spki-list={base64.b64encode(pin.digest()).decode()}",
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
        ]:
            options.add_argument(flag)
        scripts_off = {"profile.managed_default_content_settings.javascript": 2}
        options.add_experimental_option("prefs", scripts_off)
        service = webdriver.ChromeService(program("chromedriver", "chromium-driver"))
        self.driver = webdriver.Chrome(options, service)
        screen = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": True}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)

    def open(self, path):
        return deferToThread(self.driver.get, ORIGIN + path)

    def press(self, text, then):
        def press():
            self._find(f"//*[self::a or self::button or self::summary][{_says(text)}]").click()
            shown = f"//main[contains(normalize-space(), '{then}')]"
            WebDriverWait(self.driver, 20, 0.02).until(lambda _: self._find(shown))

        return deferToThread(press)

    def fill(self, label, text):
        def fill():
            field = self._find(f"//input[@id = //label[{_says(label)}]/@for]")
            field.clear()
            field.send_keys(text)

        return deferToThread(fill)

    def looks(self):
        """The width of the page, and a colour that only the style sheet can have given."""

        def looks():
            size = self.driver.execute_cdp_cmd("Page.getLayoutMetrics", {})["cssContentSize"]
            return size["width"], self._find("//header").value_of_css_property("color")

        return deferToThread(looks)

    def _find(self, path):
        return self.driver.find_element(By.XPATH, path)


def _says(text):
    return f"normalize-space() = '{text}'"


class BrowserTests(PageCase):
    async def test_an_owner_activates_and_manages_a_device(self):
        phone = await deferToThread(Phone, self.server.port("gateway"), scratch(self))
        self.addCleanup(deferToThread, phone.driver.quit)
        fits = 360, "rgba(255, 255, 255, 1)"
        device_id = (await self.check(name="W" * 64)).device_id

        await phone.open(await self.mailed_path())
        self.assertEqual(await phone.looks(), fits)
        await phone.press("Gerät freischalten", then="Gerät freigeschaltet")
        self.assertEqual(await self.status(device_id), Status.KNOWN)

        await phone.press("Geräte verwalten", then="Versichertennummer")
        await phone.fill("Versichertennummer", ERIKA)
        await phone.press("Link anfordern", then="Postfach")
        await phone.open(await self.mailed_path())
        self.assertEqual(await phone.looks(), fits)
        await phone.press("Sperren", then="ist gesperrt")
        self.assertEqual(await self.status(device_id), Status.LOCKED)
        await phone.press("Entsperren", then="ist entsperrt")

        await phone.press("Umbenennen", then="Neuer Name")
        await phone.fill("Neuer Name", "Jürgens <Handy>")
        await phone.press("Namen speichern", then="Jürgens <Handy>")
        await phone.press("Entfernen", then="neuen Freischaltung")
        await phone.press("Gerät entfernen", then="kein Gerät")
        self.assertEqual(await self.listing(), [])
