"""etc/nftables.conf. `nft` only ever runs in a network namespace that the test has made."""

import fcntl
import json
import os
import select
import struct
import subprocess
import sys
from ipaddress import ip_address
from pathlib import Path

from twisted.trial.unittest import SkipTest, TestCase

from tests.conformance.marks import shows
from tests.support.needs import PROJECT, program

RULES = PROJECT / "etc" / "nftables.conf"
SYN, ACK, ECN = 0x02, 0x10, 0xC0
HOSTS = {
    4: {"app": "198.51.100.7", "gateway": "192.0.2.10", "other": "192.0.2.11"},
    6: {"app": "2001:db8:1::7", "gateway": "2001:db8::10", "other": "2001:db8::11"},
}
LINKS = {
    "wan0": ["198.51.100.1/24", "2001:db8:1::1/64"],
    "dmz0": ["192.0.2.1/24", "2001:db8::1/64"],
}
NEEDED = [
    "HTTPS set-up inwards",
    "HTTPS set-up answered",
    "HTTPS data inwards",
    "HTTPS data outwards",
    "path MTU inwards",
]


def tcp(source, target, flags):
    return 6, struct.pack("!HHIIBBHHH", source, target, 1, 1, 0x50, flags, 1000, 0, 0)


def traffic(version):
    def icmp(v4, v6):
        return (1, bytes(v4) + bytes(6)) if version == 4 else (58, bytes(v6) + bytes(6))

    return {
        "HTTPS set-up inwards": ("app", "gateway", tcp(50000, 443, SYN)),
        "HTTPS set-up answered": ("gateway", "app", tcp(443, 50000, SYN | ACK)),
        "HTTPS data inwards": ("app", "gateway", tcp(50000, 443, ACK)),
        "HTTPS data outwards": ("gateway", "app", tcp(443, 50000, ACK)),
        "path MTU inwards": ("app", "gateway", icmp([3, 4], [2, 0])),
        "HTTP inwards": ("app", "gateway", tcp(50000, 80, SYN)),
        "SSH inwards from port 443": ("app", "gateway", tcp(443, 22, ACK)),
        "UDP inwards": ("app", "gateway", (17, struct.pack("!HHHH", 50000, 443, 8, 0))),
        "ping inwards": ("app", "gateway", icmp([8, 0], [128, 0])),
        "HTTPS to another host": ("app", "other", tcp(50000, 443, SYN)),
        "HTTPS from another host": ("other", "app", tcp(443, 50000, ACK)),
        "set-up outwards": ("gateway", "app", tcp(50000, 443, SYN)),
        "set-up outwards from port 443": ("gateway", "app", tcp(443, 443, SYN)),
        "set-up outwards with ECN": ("gateway", "app", tcp(443, 443, SYN | ECN)),
    }


def packet(version, source, target, protocol, body):
    ends = b"".join(ip_address(HOSTS[version][host]).packed for host in (source, target))
    if version == 6:
        return struct.pack("!IHBB", 6 << 28, len(body), protocol, 64) + ends + body
    start = struct.pack("!BBHIBB", 0x45, 0, 20 + len(body), 0, 64, protocol)
    checksum = -int.from_bytes(start + ends, "big") % 0xFFFF
    return start + checksum.to_bytes(2, "big") + ends + body


def make_link(name):
    """A TUN device: what is written to it arrives at the router, and what is read has left it."""
    link = os.open("/dev/net/tun", os.O_RDWR)
    set_interface, bare_ip_packets = 0x400454CA, 0x1001
    fcntl.ioctl(link, set_interface, struct.pack("16sH22x", name.encode(), bare_ip_packets))
    subprocess.run([program("ip"), "link", "set", name, "up"], check=True)
    for address in LINKS[name]:
        subprocess.run([program("ip"), "address", "add", address, "dev", name], check=True)
    return link


def forwarded(wan, dmz):
    sent = {}
    for version in HOSTS:
        for title, (source, target, (protocol, header)) in traffic(version).items():
            body = header + title.encode()
            sent[version, body] = f"IPv{version} {title}"
            os.write(
                wan if source == "app" else dmz, packet(version, source, target, protocol, body)
            )
    passed = []
    while ready := select.select([wan, dmz], [], [], 0.3)[0]:
        data = os.read(ready[0], 2000)
        version = data[0] >> 4
        passed.append(sent.get((version, data[20 if version == 4 else 40 :])))
    return sorted(filter(None, passed))


def be_the_router(outer_namespace):
    assert os.readlink("/proc/self/ns/net") != outer_namespace
    for switch in ("ipv4/ip_forward", "ipv6/conf/all/forwarding"):
        Path("/proc/sys/net", switch).write_text("1")
    links = [make_link(name) for name in LINKS]
    unfiltered = forwarded(*links)
    for _ in ("load", "reload"):
        subprocess.run([program("nft"), "-f", RULES], check=True)
    json.dump([unfiltered, forwarded(*links)], sys.stdout)


class RuleSetTests(TestCase):
    def isolated(self, *command):
        def run(*command):
            unshare = [program("unshare", "util-linux"), "--map-root-user", "--net"]
            return subprocess.run(
                [*unshare, *command], capture_output=True, text=True, timeout=60, cwd=PROJECT
            )

        if run(program("nft", "nftables"), "list", "ruleset").returncode:
            raise SkipTest("needs a kernel that gives a network namespace with nftables")
        return run(*command)

    def test_nft_accepts_it(self):
        result = self.isolated(program("nft", "nftables"), "-c", "-f", RULES)
        self.assertEqual((result.returncode, result.stderr), (0, ""))

    @shows("A_14017")
    def test_it_is_stateless(self):
        words = {w for line in RULES.read_text().splitlines() for w in line.split("#")[0].split()}
        self.assertEqual(words & {"ct", "flowtable", "synproxy", "nat"}, set())

    @shows("A_14017", "A_14019")
    def test_only_https_and_path_mtu_cross_the_router(self):
        program("ip", "iproute2")
        if not os.access("/dev/net/tun", os.R_OK | os.W_OK):
            raise SkipTest("needs /dev/net/tun")
        result = self.isolated(sys.executable, "-m", __name__, os.readlink("/proc/self/ns/net"))
        self.assertEqual(result.returncode, 0, result.stderr)
        unfiltered, filtered = json.loads(result.stdout)
        self.assertEqual(unfiltered, sorted(f"IPv{v} {t}" for v in HOSTS for t in traffic(v)))
        self.assertEqual(filtered, sorted(f"IPv{v} {t}" for v in HOSTS for t in NEEDED))


if __name__ == "__main__":
    be_the_router(sys.argv[1])
