"""The console, in a browser and as pages."""

import os
from urllib.parse import quote

from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait
from twisted.internet.threads import deferToThread

from kimfd.ops.console import pages
from tests.ops.admin import AdminCase, get, page, rows
from tests.support.hosts import ALICE, BOB, CAROL, DORA, OTHER_DOMAIN, eventually, scratch
from tests.support.mails import kim_mail
from tests.support.needs import program
from tests.support.peers import Peer

HOSTILE = "\"'></samp><script>document.title='run'</script><img src=x>"


class Browser:
    """Headless Chromium with JavaScript on, for which no name resolves but one, to loopback."""

    def __init__(self, profile):
        options = webdriver.ChromeOptions()
        options.binary_location = program("chromium")
        for flag in [
            *("--headless", "--disable-gpu", "--no-first-run", "--no-proxy-server"),
            *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
            f"--user-data-dir={profile}",
            "--host-resolver-rules=MAP other.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
        ]:
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        service = webdriver.ChromeService(program("chromedriver", "chromium-driver"))
        self.driver = webdriver.Chrome(options, service)

    def open(self, url):
        return deferToThread(self.driver.get, url)

    def press(self, text, then):
        def press():
            self._find(f"//*[self::a or self::button][normalize-space() = '{text}']").click()
            shown = f"//body[contains(normalize-space(), '{then}')]"
            WebDriverWait(self.driver, 20, 0.02).until(lambda _: self._find(shown))

        return deferToThread(press)

    def type(self, text):
        return deferToThread(lambda: self._find("//input[@name='q']").send_keys(text))

    def evaluate(self, expression):
        return deferToThread(self.driver.execute_script, f"return {expression}")

    def _find(self, path):
        return self.driver.find_element(By.XPATH, path)


class BrowserTests(AdminCase):
    async def assertStaysText(self, browser):
        self.assertIn(HOSTILE, await browser.evaluate("document.body.innerText"))
        self.assertEqual(await browser.evaluate("document.querySelector('script, img')"), None)

    async def test_an_operator_at_work(self):
        peer = Peer(self)
        peer.replies["RCPT"] = f"451 4.2.0 {HOSTILE}"
        await self.start(relay={"routes": {OTHER_DOMAIN: peer.route}})
        await self.server.send(kim_mail(ALICE, BOB), ALICE, BOB, DORA)
        await self.guess(CAROL)
        await eventually(lambda: self.logged("delayed"))
        browser = await deferToThread(Browser, scratch(self))
        self.addCleanup(deferToThread, browser.driver.quit)

        await browser.open(f"http://127.0.0.1:{self.port}/")
        self.assertIn("2 accepted", await browser.evaluate("document.body.innerText"))
        bar = "document.querySelector('rect')"
        self.assertGreater(await browser.evaluate(f"{bar}.getBoundingClientRect().height"), 50)
        self.assertEqual(
            await browser.evaluate(f"getComputedStyle({bar}).fill"), "rgb(37, 99, 201)"
        )

        await browser.press("Trace", then="Where is my mail?")
        await browser.type(f"{DORA}\n")
        await eventually(lambda: browser.evaluate("document.querySelector('samp') !== null"))
        await self.assertStaysText(browser)
        await browser.open(f"http://127.0.0.1:{self.port}/trace?q={quote(HOSTILE)}")
        await self.assertStaysText(browser)

        await browser.press("Queue", then="Retry all")
        await self.assertStaysText(browser)
        peer.replies.clear()
        await browser.press("Retry", then="starts now")
        self.server.host.relay.poll.wake()
        await eventually(lambda: peer.recipients == [DORA])

        await browser.press("Accounts", then="Locked for")
        await browser.press("Unlock", then="is unlocked")
        await self.server.pop3(CAROL)
        complaints = await deferToThread(browser.driver.get_log, "browser")
        self.assertEqual([c for c in complaints if "favicon" not in c["message"]], [])

        await browser.open(f"http://other.test:{self.port}/accounts")
        self.assertIn("use the name localhost", await browser.evaluate("document.body.innerText"))


class PageTests(AdminCase):
    async def test_accounts_are_searched_and_paged(self):
        self.patch(pages, "PAGE_SIZE", 2)
        await self.start()
        await self.server.send(kim_mail(ALICE, BOB), ALICE, BOB)
        await self.server.deregister(CAROL)
        first = await page(self.port, "/accounts")
        self.assertEqual(
            rows(first), [[ALICE, "", "0", "Active", ""], [BOB, "", "1", "Active", ""]]
        )
        [link] = first.xpath("//a[. = 'Next page']/@href")
        self.assertEqual(
            rows(await page(self.port, f"/{link}")), [[CAROL, "", "0", "Deregistered", ""]]
        )
        for text, found in ("LIC", [ALICE]), ("%25", []), ("b_b", []), ("!", []), ("%00%ff", []):
            shown = await page(self.port, f"/accounts?q={text}")
            self.assertEqual([row[0] for row in rows(shown)], found)

    async def test_traffic_moves_out_of_the_charts(self):
        await self.start()
        await self.server.send(kim_mail(ALICE, BOB), ALICE, BOB)
        await page(self.port, "/")
        self.clock.advance(1200)
        for span, accepted in ("10m", "0"), ("1h", "1"), ("nonsense", "1"):
            shown = await page(self.port, f"/?span={span}")
            self.assertEqual(shown.xpath("//figcaption//b/text()")[0], accepted)

    async def test_refusals_are_explained_only_on_request(self):
        await self.start()
        self.assertEqual((await get(self.port, "/refusals"))[0], 404)
