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


class DNSRecordsTests(TestCase):
    def run_command(self, config, *options):
        file = scratch(self) / "kimfd.toml"
        file.write_text(config)
        arguments = ["--config", str(file), "dns-records", *options]
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    def lines(self, config, *options):
        result = self.run_command(config, *options)
        self.assertEqual(result.exit_code, 0, result.output)
        return [" ".join(line.split()) for line in result.output.splitlines()]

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
        zone = scratch(self) / "zone"
        zone.write_text(
            "$TTL 60\n@ SOA ns admin 1 3600 600 86400 60\n@ NS ns\nns A 10.0.0.53\n"
            + self.run_command(EVERYTHING, *OTHERS).output
            + "kas.x A 10.0.0.2\n"
        )
        strict = "-i", "local", "-k", "fail", "-m", "fail", "-M", "fail", "-S", "fail"
        command = [program("named-checkzone", "bind9-utils"), *strict, "kim.telematik", zone]
        result = subprocess.run(command, capture_output=True, text=True, timeout=30)
        self.assertEqual(result.stdout, "zone kim.telematik/IN: loaded serial 1\nOK\n")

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
            result = self.run_command(config, *options)
            self.assertNotEqual(result.exit_code, 0)
            self.assertIn(cause, result.stderr)
            self.assertEqual(result.stdout, "")
