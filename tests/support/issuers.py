"""Issuers made from settings, and OpenSSL's mock CMP server as a CA for them."""

import functools
import re
import subprocess
from datetime import UTC, datetime, timedelta

from cryptography.hazmat.primitives.serialization import Encoding
from twisted.internet import reactor

from kimfd import settings
from kimfd.fetch import Fetcher
from kimfd.net.dialer import Dialer
from kimfd.pki.identity import Identity, IdentityFiles
from kimfd.pki.issuer import CertificateAuthority, KeyType, distinguished_name, generate_key
from kimfd.pki.issuing import IssuerError, IssuerSettings, make_issuer
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CM_TLS_CS
from kimfd.services import Threads
from tests.support.hosts import HostCase, eventually, pki, provider_identity, scratch
from tests.support.needs import program

SECRET = "known to the CA and to us"


def ca_files():
    return IdentityFiles(pki().ca_bundle, pki().ca_bundle.with_suffix(".key"))


def local_section(**more):
    return {"cert": str(ca_files().cert), "key": str(ca_files().key), **more}


@functools.cache
def some_key(key_type=KeyType.P256):
    return generate_key(key_type)


def days(first, last):
    now = datetime.now(UTC)
    return now + timedelta(days=first), now + timedelta(days=last)


def certify(key, profile=C_CM_TLS_CS, role=Role.CLIENT_MODULE, validity=None, authority=None):
    authority = authority or CertificateAuthority(Identity.load(ca_files()))
    subject = distinguished_name("Praxis#CM", "TEST-ONLY")
    return authority.issue(
        key.public_key(), profile, subject=subject, validity=validity or days(-1, 30), role=role
    )


def another_authority(validity=None):
    name = distinguished_name("another CA", "TEST-ONLY")
    return CertificateAuthority.create(name, KeyType.P256, validity or days(-1, 30))


class IssuerCase(HostCase):
    def setUp(self):
        HostCase.setUp(self)
        self.folder = scratch(self)
        (self.folder / "secret").write_text(SECRET + "\n")
        self.threads = Threads(reactor, "test", 2)
        self.threads.startService()
        self.addCleanup(self.threads.stopService)
        dialer = Dialer(reactor, reactor, [])
        self.fetcher = Fetcher(reactor, reactor, lambda _, host, port: dialer.plain(host, port))

    def issuer(self, **table):
        section = settings.read(IssuerSettings, table, self.folder)
        return make_issuer(section, fetcher=self.fetcher, threads=self.threads, clock=self.clock)

    def cmp_section(self, url, signed=False, **more):
        if signed:
            own = {"cert": str(provider_identity().cert), "key": str(provider_identity().key)}
        else:
            own = {"secret_file": str(self.folder / "secret"), "reference": "kimfd"}
        return {"url": url, "ca": str(pki().ca_bundle), **own, **more}

    async def mock_ca(self, certificate, *options, signer=None):
        """The URL of a CA that hands out `certificate`, and revokes none but that.

        OpenSSL cannot bind it to one interface, so it ends with the test, or else by `timeout`.
        """
        folder = scratch(self)
        (folder / "issued.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
        if signer:
            own = ["-srv_cert", signer.cert, "-srv_key", signer.key]
        else:
            own = ["-srv_ref", "mock", "-srv_secret", f"pass:{SECRET}"]
        command = [program("timeout", "coreutils"), "20", program("openssl"), "cmp", "-port", "0"]
        command += ["-config", "", "-srv_trusted", pki().ca_bundle, "-rsp_cert", "issued.pem"]
        output = folder / "output"
        with output.open("w") as file:
            server = subprocess.Popen(
                [*command, *own, *options], cwd=folder, stdout=file, stderr=file
            )
        self.addCleanup(server.wait)
        self.addCleanup(server.terminate)
        port = await eventually(lambda: re.search(r"ACCEPT \S+:(\d+) ", output.read_text()))
        return f"http://127.0.0.1:{port[1]}/pkix/"

    async def assertFails(self, work, cause):
        with self.assertRaises(IssuerError) as caught:
            await work
        self.assertIn(cause, str(caught.exception))
