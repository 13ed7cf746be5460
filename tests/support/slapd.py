"""Debian's slapd on a free loopback port, with a schema like the directory's."""

import base64
import socket
import subprocess

from kimfd.pki.identity import IdentityFiles
from kimfd.sandbox.ports import free_port
from kimfd.ti.directory.query import BASE
from tests.support import needs
from tests.support.directory import usual_identities
from tests.support.hosts import eventually, scratch

# The OIDs are below the enterprise number that RFC 5612 keeps for examples.
_TEXT = """\
attributetype ( 1.3.6.1.4.1.32473.3.{number} NAME '{name}' EQUALITY caseIgnoreMatch
  SUBSTR caseIgnoreSubstringsMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.15 )
"""
_TEXTS = (
    *("telematikID", "usage", "entryType", "professionOID", "specialization", "displayName"),
    *("otherName", "countryCode", "domainID", "personalEntry", "dataFromAuthority"),
    *("changeDateTime", "komLeData"),
)

_CONFIG = """\
include /etc/ldap/schema/core.schema
{texts}
attributetype ( 1.3.6.1.4.1.32473.1.2 NAME 'blob' EQUALITY octetStringMatch
  SYNTAX 1.3.6.1.4.1.1466.115.121.1.40 )
objectclass ( 1.3.6.1.4.1.32473.2.1 NAME 'participant' SUP top STRUCTURAL
  MUST ( uid $ telematikID ) MAY ( cn $ mail $ blob ) )

TLSCertificateFile {identity.cert}
TLSCertificateKeyFile {identity.key}
pidfile {folder}/pid
sizelimit 100

database ldif
suffix {base}
directory {folder}/data
"""

_ROOT = f"""\
dn: {BASE}
objectClass: organization
objectClass: dcObject
dc: data
o: VZD

"""


def ldif(entries):
    """Of the sandbox's kind of entries. The Telematik-ID is the uid, unless `details` has one."""
    lines = []
    for entry in entries:
        texts = {
            "uid": [entry.telematik_id],
            "cn": [entry.name],
            "telematikID": [entry.telematik_id],
            "entryType": [str(entry.entry_type)],
            "professionOID": [entry.profession_oid],
            "usage": entry.usage,
            "mail": entry.mail,
            **entry.details,
        }
        lines += [f"dn: uid={texts['uid'][0]},{BASE}"]
        lines += ["objectClass: participant", "objectClass: extensibleObject"]
        for name, values in texts.items():
            lines += [f"{name}:: {base64.b64encode(value.encode()).decode()}" for value in values]
        if entry.certificate:
            lines += [f"userCertificate;binary:: {entry.certificate}"]
        lines += [""]
    return "\n".join(lines) + "\n"


class Slapd:
    """`entries` is the LDIF of what is below the root."""

    def __init__(self, case, entries):
        folder, self.port, self._case = scratch(case), free_port(), case
        identity = IdentityFiles(folder / "cert.pem", folder / "key.pem")
        usual_identities()[0].save(identity)
        (folder / "data").mkdir()
        texts = "".join(_TEXT.format(number=n, name=name) for n, name in enumerate(_TEXTS, 1))
        self._config = folder / "slapd.conf"
        self._config.write_text(
            _CONFIG.format(folder=folder, identity=identity, base=BASE, texts=texts)
        )
        subprocess.run(
            [needs.program("slapadd", "slapd"), "-f", self._config],
            input=(_ROOT + entries).encode(),
            check=True,
            timeout=60,
        )

    @property
    def settings(self):
        """A [directory] section."""
        return {"fad": "a", "ldap": f"127.0.0.1:{self.port}"}

    async def start(self):
        url = f"ldaps://127.0.0.1:{self.port}"
        command = [needs.program("slapd"), "-d0", "-f", self._config, "-h", url]
        self._process = subprocess.Popen(command)
        self._case.addCleanup(self.stop)
        await eventually(self._listens)
        return self

    def stop(self):
        self._process.kill()
        self._process.wait(60)

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
