import subprocess

from click.testing import CliRunner
from twisted.trial.unittest import TestCase

from kimfd.cli import main
from tests.support.hosts import scratch
from tests.support.needs import program

HOST = '[host]\nname = "Mail.x.kim.telematik"\ndomains = ["X.kim.telematik"]\n'
ADDRESSES = '[dns]\naddresses = ["10.0.0.1", "fd00::1"]\nttl = "1h"\n'
EVERYTHING = HOST + ADDRESSES + "[smtp]\n[pop3]\nport = 1995\n"
OTHERS = "--account-manager", "mail.x.kim.telematik:8443", "--kas", "kas.x.kim.telematik"

EPA = """
[host]
name = "one.x.epa.telematik"
[epa]
environment = "PU"
home_community_id = "urn:oid:1.2.3"
provider_name = "Kasse"
internet_name = "ePA.example.org"
ti_name = "x.epa.telematik"
"""
GATEWAY = '[gateway]\ncertificates = [{cert = "c", key = "k"}]\n'
AUTHN, AUTHZ = (f'[{name}]\nsigner = {{cert = "c", key = "k"}}\n' for name in ("authn", "authz"))
WHOLE_EPA = EPA + ADDRESSES + GATEWAY + AUTHN + AUTHZ + "[behind_gateway]\nport = 8443\n"
INTERNET = "--internet-address", "192.0.2.10", "--internet-address", "2001:DB8::10"
PUBLIC = "; What follows belongs in the public DNS, not in the TI's."


class RecordsCase(TestCase):
    def run_command(self, config, *options):
        file = scratch(self) / "kimfd.toml"
        file.write_text(config)
        arguments = ["--config", str(file), "dns-records", *options]
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    def lines(self, config, *options):
        result = self.run_command(config, *options)
        self.assertEqual(result.exit_code, 0, result.output)
        return [" ".join(line.split()) for line in result.output.splitlines()]

    def assertBindAccepts(self, origin, text):
        zone = scratch(self) / "zone"
        zone.write_text(
            "$TTL 60\n@ SOA ns admin 1 3600 600 86400 60\n@ NS ns\nns A 10.0.0.53\n" + text
        )
        strict = "-i", "local", "-k", "fail", "-m", "fail", "-M", "fail", "-S", "fail"
        command = [program("named-checkzone", "bind9-utils"), *strict, origin, zone]
        result = subprocess.run(command, capture_output=True, text=True, timeout=30)
        self.assertEqual(result.stdout, f"zone {origin}/IN: loaded serial 1\nOK\n")

    def assertRefused(self, config, options, cause):
        result = self.run_command(config, *options)
        self.assertNotEqual(result.exit_code, 0)
        self.assertIn(cause, result.stderr)
        self.assertEqual(result.stdout, "")


class KIMRecordsTests(RecordsCase):
    def test_every_record(self):
        lines = self.lines(EVERYTHING, *OTHERS)
        self.assertEqual(
            [line.replace("kim.telematik.", "~") for line in lines],
            [
                "x.~ 3600 IN MX 10 mail.x.~",
                "_fdkimsmtp._tcp.~ 3600 IN PTR _fdkimsmtp._tcp.x.~",
                "_fdkimsmtp._tcp.x.~ 3600 IN SRV 5 10 465 mail.x.~",
                '_fdkimsmtp._tcp.x.~ 3600 IN TXT "txtvers=1"',
                "_fdkimpop._tcp.~ 3600 IN PTR _fdkimpop._tcp.x.~",
                "_fdkimpop._tcp.x.~ 3600 IN SRV 5 10 1995 mail.x.~",
                '_fdkimpop._tcp.x.~ 3600 IN TXT "txtvers=1"',
                "_accmgr._tcp.~ 3600 IN PTR _accmgr._tcp.x.~",
                "_accmgr._tcp.x.~ 3600 IN SRV 5 10 8443 mail.x.~",
                '_accmgr._tcp.x.~ 3600 IN TXT "txtvers=1" "path=/"',
                "_kas._tcp.~ 3600 IN PTR _kas._tcp.x.~",
                "_kas._tcp.x.~ 3600 IN SRV 5 10 443 kas.x.~",
                '_kas._tcp.x.~ 3600 IN TXT "txtvers=1" "path=/"',
                "mail.x.~ 3600 IN A 10.0.0.1",
                "mail.x.~ 3600 IN AAAA fd00::1",
                "; kas.x.kim.telematik is another host, and needs an A record of its own.",
            ],
        )

    def test_bind_accepts_them(self):
        output = self.run_command(EVERYTHING, *OTHERS).output
        self.assertBindAccepts("kim.telematik", output + "kas.x A 10.0.0.2\n")

    def test_each_domain_gets_an_mx_and_each_provider_one_srv(self):
        domains = ["praxis.x.kim.telematik", "x.kim.telematik", "x.kim.telematik-test"]
        host = f'[host]\nname = "mail.x.kim.telematik"\ndomains = {domains}\n'
        lines = self.lines(host + ADDRESSES + "[ti]\ntest_domains = true\n[smtp]\n")

        def names(kind):
            return [line.partition(". ")[0] for line in lines if f" IN {kind} " in line]

        self.assertEqual(names("MX"), domains)
        self.assertEqual(names("SRV"), [f"_fdkimsmtp._tcp.{domain}" for domain in domains[1:]])
        self.assertEqual(names("PTR")[1], "_fdkimsmtp._tcp.kim.telematik-test")

    def test_a_host_for_pop3_alone_with_its_interface_as_address(self):
        lines = self.lines(HOST + '[pop3]\ninterface = "10.0.0.7"\n')
        self.assertEqual([line.split()[3] for line in lines], ["PTR", "SRV", "TXT", "A"])
        self.assertEqual(lines[-1], "mail.x.kim.telematik. 86400 IN A 10.0.0.7")

    def test_what_is_lacking_is_named(self):
        for config, options, cause in [
            (HOST + "[smtp]\n", [], "kimfd.toml: dns.addresses: is missing, and [smtp] listens"),
            (HOST + '[pop3]\ninterface = "::"\n', [], "[pop3] listens on every interface"),
            (HOST, [], "dns.addresses: is missing"),
            (HOST + ADDRESSES + "[smtp]\nport = 0\n", [], "smtp.port: DNS records need a fixed"),
            (EVERYTHING.replace("Mail.x.kim.telematik", "mail"), [], "host.name"),
            (EVERYTHING.replace("1h", "99999d"), [], "dns.ttl"),
            (EVERYTHING, ["--kas", "10.0.0.2"], "needs a full host name"),
            (EVERYTHING, ["--kas", "kas.test:0"], "needs a port"),
            (EVERYTHING, ["--account-manager", "https://a.test/"], "expected a host"),
        ]:
            self.assertRefused(config, options, cause)


class EPARecordsTests(RecordsCase):
    def test_every_record(self):
        self.assertEqual(
            [line.replace("epa.telematik.", "~") for line in self.lines(WHOLE_EPA, *INTERNET)],
            [
                "one.x.~ 3600 IN A 10.0.0.1",
                "one.x.~ 3600 IN AAAA fd00::1",
                "_authn._tcp.~ 3600 IN PTR _1-2-3._authn._tcp.~",
                "_1-2-3._authn._tcp.~ 3600 IN SRV 5 10 443 x.~",
                '_1-2-3._authn._tcp.~ 3600 IN TXT "txtvers=1" "hcid=1.2.3" "path=/authn/"',
                "_authz._tcp.~ 3600 IN PTR _1-2-3._authz._tcp.~",
                "_1-2-3._authz._tcp.~ 3600 IN SRV 5 10 443 x.~",
                '_1-2-3._authz._tcp.~ 3600 IN TXT "txtvers=1" "hcid=1.2.3" "path=/authz/"',
                "x.~ 3600 IN A 10.0.0.1",
                "x.~ 3600 IN AAAA fd00::1",
                PUBLIC,
                "epa.example.org. 3600 IN A 192.0.2.10",
                "epa.example.org. 3600 IN AAAA 2001:db8::10",
                'epa.example.org. 3600 IN TXT "txtvers=1" "hcid=1.2.3" "authn=/authn/" '
                '"authz=/authz/" "avzd=/avzd/" "docv=/docv/" "ocspf=/ocspf/" "sgd1=/sgd1/" '
                '"sgd2=/sgd2/"',
            ],
        )

    def test_bind_accepts_each_part_in_its_zone(self):
        in_ti, public = self.run_command(WHOLE_EPA, *INTERNET).output.split(PUBLIC)
        self.assertBindAccepts("epa.telematik", in_ti)
        self.assertBindAccepts("example.org", public)

    def test_a_gateway_alone_publishes_no_address_of_the_ti(self):
        for config in (EPA + GATEWAY, EPA + ADDRESSES + GATEWAY + 'interface = "10.0.0.7"\n'):
            heading, text, advice = self.lines(config)
            self.assertEqual((heading, text.split()[3]), (PUBLIC, "TXT"))
            self.assertIn("give --internet-address", advice)

    def test_a_public_interface_is_the_internet_address(self):
        lines = self.lines(EPA + GATEWAY + 'interface = "64:ff9b::192.0.2.10"\n')
        self.assertEqual(lines[1], "epa.example.org. 86400 IN AAAA 64:ff9b::c000:20a")

    def test_a_login_without_authorization_is_announced_for_gateways(self):
        start = EPA + ADDRESSES + "[behind_gateway]\nport = 8443\n"
        self.assertIn("SRV 5 10 8443 one.x.", "".join(self.lines(start + AUTHN)))
        self.assertNotIn("_authn", "".join(self.lines(start + AUTHZ)))

    def test_the_test_environment_with_the_interface_as_address(self):
        lines = self.lines(EPA + "[ti]\ntest_domains = true\n" + AUTHZ + 'interface = "10.0.0.7"\n')
        self.assertEqual(lines[0].split()[0], "_authz._tcp.epa.telematik-test.")
        self.assertEqual(lines[3:], ["x.epa.telematik. 86400 IN A 10.0.0.7"])

    def test_what_is_lacking_is_named(self):
        for config, options, cause in [
            (EPA + AUTHZ, [], "dns.addresses: is missing, and [authz] listens"),
            (WHOLE_EPA.replace("8443", "0"), [], "behind_gateway.port"),
            (WHOLE_EPA.replace("ePA.example.org", "localhost"), [], "epa.internet_name"),
            (WHOLE_EPA.replace('"x.epa.telematik"', '"x"'), [], "epa.ti_name"),
            (WHOLE_EPA.replace("1.2.3", "1" + ".2" * 31), [], "epa.home_community_id"),
            (WHOLE_EPA, ["--internet-address", "epa"], "IPv4 or IPv6 address"),
            (EVERYTHING, INTERNET, "for a host with a [gateway]"),
        ]:
            self.assertRefused(config, options, cause)
