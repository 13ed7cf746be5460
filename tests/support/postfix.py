"""Debian's Postfix as another provider, with folders of its own and only loopback to talk to."""

import os
import pwd
import shutil
import subprocess

from kimfd.sandbox import identities
from kimfd.sandbox.ports import free_port
from tests.support import needs
from tests.support.clients import SMTPClient, tls_context
from tests.support.hosts import DOMAIN, DORA, OTHER_DOMAIN, client_module, eventually, pki, scratch

MAIN = """\
compatibility_level = 3.6
queue_directory = {folder}/queue
data_directory = {folder}/data
maillog_file = {folder}/log
maillog_file_prefixes = {folder}
myhostname = mail.{domain}
inet_interfaces = 127.0.0.1
inet_protocols = ipv4
mynetworks = 127.0.0.1
mydestination =
alias_maps =
notify_classes =
local_header_rewrite_clients =

virtual_mailbox_domains = {domain}
virtual_mailbox_base = {folder}/mail
virtual_mailbox_maps = inline:{{ {user}=./ }}
virtual_uid_maps = static:{nobody.pw_uid}
virtual_gid_maps = static:{nobody.pw_gid}
# As in KIM, an unknown recipient is accepted and then reported.
smtpd_reject_unlisted_recipient = no

transport_maps = inline:{{ {peer}=smtp:[127.0.0.1]:{peer_port} }}
default_transport = error
relay_transport = error
local_transport = error
smtp_dns_support_level = disabled
smtpd_peername_lookup = no

smtpd_tls_wrappermode = yes
smtpd_tls_security_level = encrypt
smtpd_tls_req_ccert = yes
smtpd_tls_CAfile = {ca}
smtpd_tls_chain_files = {server.key} {server.cert}
smtpd_tls_loglevel = 1

smtp_tls_wrappermode = yes
smtp_tls_security_level = secure
smtp_tls_secure_cert_match = mail.{peer}
smtp_tls_CAfile = {ca}
smtp_tls_chain_files = {client.key} {client.cert}
smtp_tls_loglevel = 1
"""

MASTER = """\
127.0.0.1:{port} inet n - n - - smtpd
cleanup  unix       n - n -    0 cleanup
qmgr     unix       n - n 300  1 qmgr
tlsmgr   unix       - - n 300? 1 tlsmgr
rewrite  unix       - - n -    - trivial-rewrite
bounce   unix       - - n -    0 bounce
defer    unix       - - n -    0 bounce
trace    unix       - - n -    0 bounce
proxymap unix       - - n -    - proxymap
smtp     unix       - - n -    - smtp
error    unix       - - n -    - error
retry    unix       - - n -    - error
virtual  unix       - n n -    - virtual
anvil    unix       - - n -    1 anvil
scache   unix       - - n -    1 scache
postlog  unix-dgram n - n -    1 postlogd
"""


class Postfix:
    """Serves OTHER_DOMAIN, where only DORA has a mailbox."""

    def __init__(self, case):
        self._program = needs.program("postfix")
        if os.geteuid() != 0:
            needs.missing("Postfix starts only as root")
        self._case = case
        self._folder = scratch(case)
        self.port = free_port()

    def start(self, peer_port):
        """Mail for DOMAIN goes to `peer_port`."""
        folder = self._folder
        folder.chmod(0o755)
        owners = {"etc": "root", "queue": "root", "data": "postfix", "mail": "nobody"}
        for name, owner in owners.items():
            (folder / name).mkdir(0o755)
            shutil.chown(folder / name, owner)
        main = MAIN.format(
            folder=folder,
            domain=OTHER_DOMAIN,
            user=DORA,
            nobody=pwd.getpwnam("nobody"),
            peer=DOMAIN,
            peer_port=peer_port,
            ca=pki().ca_bundle,
            server=identities.server(pki(), OTHER_DOMAIN, "rsa"),
            client=identities.client(pki(), OTHER_DOMAIN, "rsa"),
        )
        for name, text in {"main.cf": main, "master.cf": MASTER.format(port=self.port)}.items():
            (folder / "etc" / name).write_text(text)
            os.utime(folder / "etc" / name, (0, 0))  # Postfix waits for a fresh file to settle
        self._control("start")
        self._case.addCleanup(self._control, "stop")

    def log(self):
        file = self._folder / "log"
        return file.read_text() if file.exists() else ""

    async def smtp(self):
        """A user's connection, after EHLO."""
        client = await SMTPClient.connect(self.port, tls_context(pki().ca_bundle, client_module()))
        self._case.addCleanup(client.close)
        await client.reply()
        await client.expect("EHLO desk", "250")
        return client

    async def delivered(self):
        """Wait for the one mail in DORA's mailbox."""
        (file,) = await eventually(lambda: list(self._folder.glob("mail/new/*")))
        return file.read_bytes().replace(b"\n", b"\r\n")

    def _control(self, verb):
        command = [self._program, "-c", self._folder / "etc", verb]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert result.returncode == 0, result.stderr + self.log()
