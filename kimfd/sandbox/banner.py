"""What the sandbox prints once it is ready."""

import shlex
from pathlib import Path
from typing import Any

from kimfd.sandbox.ports import LOOPBACK

LAST_WORDS = "All of this, for programs:"


def banner(manifest: dict[str, Any], file: Path) -> str:
    lines = ["", f"The kimfd sandbox is ready on {LOOPBACK}. Ctrl-C stops it.", ""]
    for provider in manifest["providers"]:
        lines.append(f"{provider['domain']}: {_ports(provider)}")
        lines += [f"  {a['address']}  {a['password']}" for a in provider["accounts"]]
        lines.append("")
    trust = manifest["trust"]
    lines += [f"Trust list: {trust['tsl_url']}", f"OCSP: {trust['ocsp_url']}"]
    lines.append(f"DNS: {LOOPBACK} port {manifest['dns']['port']}")
    for key, title in (("directory", "Directory"), ("epa", "ePA")):
        lines.append(f"{title}: {_ports(manifest[key])}")
    lines.append("")
    home, away = manifest["providers"]
    lines.append("Consoles, which trace each mail and explain each refusal:")
    for title, host in (home["domain"], home), (away["domain"], away), ("ePA", manifest["epa"]):
        lines.append(f"  http://{LOOPBACK}:{host['ports']['admin']}/  {title}")
    lines.append("")
    neighbour, stranger = home["accounts"][1], away["accounts"][0]
    for title, command in [
        ("Send the sample mail", _send(manifest, neighbour)),
        ("Fetch it", _curl(manifest, neighbour, f"pop3s://{LOOPBACK}:{home['ports']['pop3s']}/1")),
        ("Send it to the other provider", _send(manifest, stranger)),
    ]:
        lines += [f"{title}:", f"  {command}", ""]
    lines += [f"{LAST_WORDS} {file}", "", ""]
    return "\n".join(lines)


def _ports(part: dict[str, Any]) -> str:
    return ", ".join(f"{name} {port}" for name, port in part["ports"].items())


def _send(manifest: dict[str, Any], recipient: dict[str, Any]) -> str:
    provider = manifest["providers"][0]
    sender = provider["accounts"][0]
    return _curl(
        manifest,
        sender,
        *("--mail-from", sender["address"], "--mail-rcpt", recipient["address"]),
        *("--upload-file", manifest["sample_mail"]),
        f"smtps://{LOOPBACK}:{provider['ports']['smtps']}",
    )


def _curl(manifest: dict[str, Any], account: dict[str, Any], *arguments: str) -> str:
    module = manifest["client_module"]["rsa"]
    return shlex.join(
        [
            *("curl", "-sS", "--cacert", manifest["ca"]),
            *("--cert", module["cert"], "--key", module["key"]),
            *("--user", f"{account['address']}:{account['password']}", *arguments),
        ]
    )
