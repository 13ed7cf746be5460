"""Debian's Postfix and Dovecot, with their fast settings."""

import os
import pwd
import shutil
import subprocess

from tests.benchmarks.wire import CURVE, SUITE
from tests.benchmarks.world import Process, listens, scratch, wait_for
from tests.support import needs
from tests.support.processes import free_port, is_running

DOVECOT = """\
base_dir = {folder}/run
state_dir = {folder}/state
log_path = {folder}/dovecot.log
protocols = pop3 lmtp
listen = 127.0.0.1

ssl = required
ssl_cert = <{world.server[0]}
ssl_key = <{world.server[1]}
ssl_ca = <{world.ca}
ssl_verify_client_cert = yes
ssl_require_crl = no
ssl_cipher_list = {suite}
ssl_curve_list = {curve}
ssl_options = no_ticket
protocol pop3 {{
  auth_ssl_require_client_cert = yes
}}

# Plain passwords in memory: nothing is cheaper.
passdb {{
  driver = passwd-file
  args = scheme=PLAIN {folder}/passwords
}}
userdb {{
  driver = static
  args = uid={nobody.pw_uid} gid={nobody.pw_gid} home={folder}/mail/%n allow_all_users=yes
}}

mail_location = maildir:~/Maildir
# Syncs whatever a crash could otherwise lose.
mail_fsync = optimized
# Spares RETR the conversion of line ends.
mail_save_crlf = yes
maildir_very_dirty_syncs = yes
pop3_no_flag_updates = yes
pop3_fast_size_lookups = yes
mail_max_userip_connections = 0

# No process ends after a connection.
service pop3-login {{
  service_count = 0
  process_min_avail = 1
  inet_listener pop3 {{
    port = 0
  }}
  inet_listener pop3s {{
    port = {ports[pop3s]}
  }}
}}
service pop3 {{
  process_limit = 256
  service_count = 0
}}
service lmtp {{
  user = nobody
  unix_listener {folder}/lmtp {{
    user = postfix
  }}
}}
service auth {{
  unix_listener {folder}/sasl {{
    user = postfix
  }}
}}
service anvil {{
  unix_listener anvil-auth-penalty {{
    mode = 0
  }}
}}
"""

MAIN = """\
compatibility_level = 3.6
queue_directory = {folder}/queue
data_directory = {folder}/data
maillog_file = {folder}/postfix.log
maillog_file_prefixes = {folder}
myhostname = mail.{world.provider[domain]}
inet_interfaces = 127.0.0.1
inet_protocols = ipv4
mynetworks =
mydestination =
alias_maps =
notify_classes =
local_header_rewrite_clients =
message_size_limit = 734003200
mailbox_size_limit = 0
virtual_mailbox_limit = 0

in_flow_delay = 0
max_use = 1000000
smtpd_peername_lookup = no
smtp_dns_support_level = disabled
smtpd_client_connection_count_limit = 0
smtpd_client_event_limit_exceptions = static:all

smtpd_sasl_auth_enable = yes
smtpd_sasl_type = dovecot
smtpd_sasl_path = {folder}/sasl
smtpd_relay_restrictions = permit_sasl_authenticated, reject

virtual_mailbox_domains = {world.provider[domain]}
virtual_transport = lmtp:unix:{folder}/lmtp
transport_maps = inline:{{ {world.other[domain]}=smtp:[127.0.0.1]:{world.sink_port} }}
default_transport = error
relay_transport = error
local_transport = error

tls_eecdh_auto_curves = {curve}
tls_ssl_options = NO_TICKET
smtpd_tls_wrappermode = yes
smtpd_tls_security_level = encrypt
smtpd_tls_req_ccert = yes
smtpd_tls_CAfile = {world.ca}
smtpd_tls_chain_files = {world.server[1]} {world.server[0]}
smtpd_tls_always_issue_session_ids = no

smtp_tls_wrappermode = yes
smtp_tls_security_level = secure
smtp_tls_secure_cert_match = mail.{world.other[domain]}
smtp_tls_CAfile = {world.ca}
smtp_tls_chain_files = {world.client[1]} {world.client[0]}
smtp_tls_connection_reuse = yes
smtp_connection_cache_destinations = static:all
smtp_connection_cache_time_limit = 10s
connection_cache_ttl_limit = 10s
"""

MASTER = """\
127.0.0.1:{ports[smtps]} inet n - n - - smtpd
cleanup  unix       n - n -    0 cleanup
qmgr     unix       n - n 300  1 qmgr
tlsmgr   unix       - - n 300? 1 tlsmgr
tlsproxy unix       - - n -    0 tlsproxy
rewrite  unix       - - n -    - trivial-rewrite
bounce   unix       - - n -    0 bounce
defer    unix       - - n -    0 bounce
trace    unix       - - n -    0 bounce
proxymap unix       - - n -    - proxymap
smtp     unix       - - n -    - smtp
lmtp     unix       - - n -    - lmtp
error    unix       - - n -    - error
retry    unix       - - n -    - error
anvil    unix       - - n -    1 anvil
scache   unix       - - n -    1 scache
postlog  unix-dgram n - n -    1 postlogd
"""


def require():
    if os.geteuid() != 0:
        needs.missing("Postfix and Dovecot start only as root")
    needs.program("postfix")
    needs.program("dovecot", "dovecot-pop3d")
    for name, package in {"pop3": "dovecot-pop3d", "lmtp": "dovecot-lmtpd"}.items():
        needs.program(f"/usr/lib/dovecot/{name}", package)


class PostfixDovecot:
    name = "peer"

    def __init__(self, stack, world):
        require()
        self.world, self.folder = world, scratch(stack, world.folder)
        self.ports = {"smtps": free_port(), "pop3s": free_port()}
        owners = {"etc": "root", "queue": "root", "data": "postfix", "mail": "nobody"}
        for name, owner in owners.items():
            (self.folder / name).mkdir(0o755)
            shutil.chown(self.folder / name, owner)
        self.pop3_roots = [self._start_dovecot(stack)]
        self.roots = [*self.pop3_roots, self._start_postfix(stack)]

    def holds(self):
        """How many mails are in mailboxes, and how many in the queue."""
        queues = ("incoming", "active", "deferred")
        return (
            sum(_files(self.folder.glob(f"mail/*/Maildir/{name}")) for name in ("new", "cur")),
            _files(self.folder / "queue" / name for name in queues),
        )

    def _start_dovecot(self, stack):
        users = (f"{each['address']}:{each['password']}\n" for each in self.world.accounts)
        (self.folder / "passwords").write_text("".join(users))
        file = self._write("dovecot.conf", DOVECOT)
        process = Process(stack, self.folder, needs.program("dovecot"), "-F", "-c", file)
        return process.wait_until(lambda: listens(self.ports["pop3s"])).pid

    def _start_postfix(self, stack):
        for name, template in {"main.cf": MAIN, "master.cf": MASTER}.items():
            os.utime(self._write(name, template), (0, 0))  # Postfix waits for a fresh file
        self._control("start")
        master = int((self.folder / "queue/pid/master.pid").read_text())
        stack.callback(wait_for, lambda: not is_running(master), "the end of Postfix")
        stack.callback(self._control, "abort")
        return master

    def _control(self, verb):
        command = [needs.program("postfix"), "-c", self.folder / "etc", verb]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert result.returncode == 0, f"postfix {verb} has failed: {result.stderr}"

    def _write(self, name, template):
        file = self.folder / "etc" / name
        nobody = pwd.getpwnam("nobody")
        file.write_text(template.format(**vars(self), nobody=nobody, suite=SUITE, curve=CURVE))
        return file


def _files(folders):
    return sum(len(files) for folder in folders for _, _, files in os.walk(folder))
