"""The sandbox's record system: one host with gateway, login and authorization, and its people."""

import time
from contextlib import closing
from typing import Any

from kimfd import config
from kimfd.epa.authz import records
from kimfd.pki.identity import Identity
from kimfd.pki.oids import Role
from kimfd.sandbox import identities
from kimfd.sandbox.hostfile import HostFile
from kimfd.sandbox.mailsink import MailSink
from kimfd.sandbox.ports import LOOPBACK
from kimfd.sandbox.standins import host_name, stand_in
from kimfd.store.schema import migrate
from kimfd.ti.records import Record, address_records, epa_service

DOMAIN = "sandbox.epa.telematik"
HOME_COMMUNITY_ID = "urn:oid:1.2.276.0.76.3.1.91"

_INSURANTS = ("X110000013", "X110000025")
_INSTITUTION = "1-SANDBOX-A1"


class RecordProvider:
    def __init__(self, file: HostFile) -> None:
        self.file = file
        self._pki = file.pki
        self._ports = file.ports.of("epa")
        self._outbox = file.path.parent / "outbox"

    def prepare(self) -> None:
        self.file.write(DOMAIN, self._settings())
        self._outbox.mkdir(0o700, exist_ok=True)
        with closing(config.load(self.file.path).store.engine.connect()) as store:
            migrate(store)
            with store.writing() as tx:
                for kvnr in _INSURANTS:
                    if records.find(tx, kvnr) is None:
                        records.create(tx, kvnr, f"{kvnr.lower()}@example.org", int(time.time()))

    def neighbours(self, reactor: Any) -> list[object]:
        served = [Identity.load(identities.server(self._pki, DOMAIN, "rsa"))]
        ports = self.file.ports.of("stand-in")
        return [
            MailSink(reactor, self.file.ports["mail.sink"], served, self._outbox),
            *(stand_in(kind, self._pki, port, reactor) for kind, port in ports.items()),
        ]

    def neighbours_records(self) -> list[Record]:
        """The gateway finds the stand-ins by DNS-SD."""
        found = []
        for key in ("docv", "sgd1", "sgd2"):
            kind = key.rstrip("12")
            name, port = host_name(kind), self.file.ports[f"stand-in.{kind}"]
            found += epa_service(key, HOME_COMMUNITY_ID, name, port, f"/{key}/")
            found += address_records(name, [LOOPBACK])
        return list(dict.fromkeys(found))

    def describe(self) -> dict[str, Any]:
        card = identities.describe(identities.institution(self._pki, _INSTITUTION))
        return {
            "config": str(self.file.path),
            "ports": self._ports,
            "home_community_id": HOME_COMMUNITY_ID,
            "outbox": str(self._outbox),
            "insurants": [
                {"kvnr": kvnr, "card": identities.describe(identities.egk(self._pki, kvnr))}
                for kvnr in _INSURANTS
            ],
            "institution": {"telematik_id": _INSTITUTION, "card": card},
        }

    def _settings(self) -> dict[str, Any]:
        file, pki, ports = self.file, self._pki, self._ports
        return {
            "host": {"name": f"mail.{DOMAIN}"},
            "epa": {
                "environment": "RU/TU",
                "home_community_id": HOME_COMMUNITY_ID,
                "provider_name": "kimfd Sandbox",
                "internet_name": f"localhost:{ports['gateway']}",
                "ti_name": DOMAIN,
            },
            "authn": {"signer": file.files(identities.signer(pki, Role.EPA_AUTHN))},
            "authz": {
                "interface": LOOPBACK,
                "port": ports["ti"],
                "signer": file.files(identities.signer(pki, Role.EPA_AUTHZ)),
            },
            "admin": {"port": ports["admin"], "explain_refusals": True},
            "notifications": {
                "relay": f"{LOOPBACK}:{file.ports['mail.sink']}",
                "tls": "implicit",
                "ca": file.relative(pki.ca_bundle),
                "sender": "epa@example.org",
            },
            "gateway": {
                "interface": LOOPBACK,
                "port": ports["gateway"],
                "certificates": [file.files(identities.server(pki, DOMAIN, "rsa"))],
                "stapling": {
                    "url": file.trust.describe()["ocsp_url"],
                    "issuer": file.relative(pki.ca_bundle),
                },
            },
        }
