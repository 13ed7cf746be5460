"""docs/configuration.md: keys, types and defaults from the code, and meanings from etc/."""

import enum
import json
import re
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import attrs

from kimfd import settings
from kimfd.config import Config
from kimfd.pki.identity import IdentityFiles
from kimfd.pki.plugins import find_plugins
from tests.support.needs import PROJECT

HEAD = """\
# Configuration reference

`make docs` writes this page from the code. [Running a provider](provider.md#configuration) has the
syntax. A section marked *optional* does nothing unless it is there. (Tab) marks the parameters of
Tab_Konfig_Parameter. An *identity* is `{ cert = "FILE", key = "FILE" }`.
"""

# For the keys that the examples' comments do not explain alone, by name or with their section.
MEANINGS = {
    "port": "The TCP port; 0 takes a free one.",
    "interface": "The address to listen on.",
    "verifier": "The name of the `[verifiers.NAME]` that judges the peers' certificates.",
    "max_connections": "Open connections of each worker.",
    "max_connections_per_peer": "Those from one address.",
    "handshake_timeout": "For the TLS handshake with its OCSP query.",
    "idle_timeout": "How long a peer may stay silent.",
    "max_failed_commands": "After so many, the connection is closed.",
    "organization": "Makes the subject C=DE, O, CN in place of the CN alone.",
    "store.postgres": "A libpq string or URL for [PostgreSQL](postgresql.md), in place of SQLite.",
    "store.blobs": "The files of mail and attachments, if not in `blobs/` below `folder`.",
    "store.redis": "Locks and rate limits of [several hosts](scaling.md#several-hosts).",
    "verifiers.ca-file.file": "The trusted CAs, as PEM. There is no revocation check.",
    "verifiers.tsl.anchor": "The TSL signer CA.",
    "verifiers.tsl.first_list": "A trust list to start from. Newer ones are fetched and kept.",
    "verifiers.tsl.update_interval": "(Tab) How often to ask for a new list; at most 1d.",
    "verifiers.tsl.ocsp_grace_period": "How long an OCSP answer is reused.",
    "verifiers.tsl.ocsp_timeout": "How long one may take.",
    "dns.ttl": "Of the printed records.",
    "accounts.min_password_length": "At least 8.",
    "accounts.first_lockout": "The wait after the third wrong password in a row.",
    "accounts.lockout_factor": "Its factor for each further one.",
    "accounts.longest_lockout": "Its cap.",
    "accounts.data_time_to_live": "How long attachments are kept, from 10d to 365d.",
    "accounts.quota": "How much room an account's attachments may take.",
    "mail.max_size": "(Tab) Of a mail or an attachment. KIM demands 700MB or more.",
    "mail.max_header_size": "Of a mail's header.",
    "mail.max_recipients": "Of a mail or an attachment.",
    "relay.connections_per_host": "To one host of another provider, for each worker.",
    "directory.ldap": "(Tab) Without it, the server is found by DNS-SD.",
    "directory.rest": "(Tab) In place of directory.vzd.telematik:9643.",
    "directory.timeout": "For a call, with the wait for its turn.",
    "directory.ldap_connections": "How many searches run at a time.",
    "issuer.local.cert": "The CA.",
    "issuer.local.key": "Its key.",
    "issuer.local.register": "A folder for an OCSP responder; needed for revoking.",
    "issuer.local.validity": "Of the certificates that it issues.",
    "issuer.cmp.url": "The CA's address.",
    "issuer.cmp.signers": "The certificates that may sign replies, if not those in `ca`.",
    "issuer.cmp.cert": "Requests are signed with this certificate.",
    "issuer.cmp.key": "Its key.",
    "issuer.cmp.secret_file": "In place of those two, a secret that we share with the CA.",
    "issuer.cmp.reference": "The name under which the CA knows the secret.",
    "issuer.cmp.timeout": "For one message.",
    "issuer.cmp.max_wait": "How long to poll for a certificate that is not ready.",
    "epa.home_community_id": "Of the record system, like urn:oid:1.2.3.",
    "notifications.sender": "The address that the mails come from.",
    "notifications.user": "For a login at the relay.",
    "notifications.password_file": "Holds its password, as one line of ASCII.",
    "notifications.give_up_after": "How long a mail is tried.",
    "gateway.backends.authn": "The login.",
    "gateway.backends.docv": "The document management.",
    "gateway.backends.sgd1": "The record system's SGD.",
    "gateway.backends.sgd2": "The TI's SGD.",
    "log.retention": "(Tab) How long logs and the message trace are kept.",
}

_TYPES = {
    str: "text",
    Any: "text",
    bool: "true or false",
    int: "number",
    float: "number",
    Path: "path",
    IdentityFiles: "identity",
    settings.Server: "host[:port]",
    settings.Size: "size",
    settings.Duration: "time",
    settings.Port: "port",
    settings.IPAddress: "IP address",
    settings.Workers: 'number or "auto"',
}


def render():
    meanings = {**_comments("epa.toml"), **_comments("kimfd.toml")}
    return HEAD + "".join(_sections(Config, "", False, meanings))


def _sections(kind, name, optional, meanings):
    rows, below, hints = [], [], get_type_hints(kind)
    for field in (each for each in attrs.fields(kind) if each.init):
        key, hint = f"{name}.{field.name}".lstrip("."), hints[field.name]
        inner = get_args(hint)[0] if isinstance(hint, types.UnionType) else hint
        if key == "verifiers":
            own = [(n, p) for n, p in sorted(find_plugins().items()) if n in ("tsl", "ca-file")]
            below += [(plugin.settings, f"{key}.{each}", True) for each, plugin in own]
        elif attrs.has(inner) and inner not in _TYPES and not hasattr(inner, "from_setting"):
            below.append((inner, key, field.default is None))
        else:
            meaning = MEANINGS.get(key) or meanings.get(key) or ""
            meaning = f"{MEANINGS.get(field.name, '')} {meaning}".strip().replace("|", "\\|")
            rows.append(
                f"| `{field.name}` | {_type(inner)} | {_default(field, inner)} | {meaning} |\n"
            )
    if rows:
        about = " ".join(filter(None, ["*Optional.*" * optional, meanings.get(name)]))
        yield f"\n## `[{name}]`\n\n" + (about and f"{about}\n\n")
        yield "| Key | Type | Default | Meaning |\n|---|---|---|---|\n" + "".join(rows)
    for each in below:
        yield from _sections(*each, meanings)


def _type(hint):
    if get_origin(hint) is tuple:
        return f"list of {_type(get_args(hint)[0])}"
    return "table" if get_origin(hint) is Mapping else _TYPES.get(hint, "text")


def _default(field, hint):
    value = field.default
    if value is attrs.NOTHING:
        return "required"
    if value in (None, (), "") or isinstance(value, attrs.Factory):
        return ""
    units = {settings.Size: settings.SIZE_UNITS, settings.Duration: settings.TIME_UNITS}.get(hint)
    if units:
        unit = [unit for unit, factor in units.items() if value % factor == 0][-1]
        value = f"{value // units[unit]}{unit}"
    return f"`{json.dumps(value.value if isinstance(value, enum.Enum) else value, default=str)}`"


def _comments(example):
    """What stands right above each section and key."""
    found, section, comment = {}, "", []
    for line in (PROJECT / "etc" / example).read_text().splitlines():
        if header := re.fullmatch(r"\[(.*)\]", line):
            name = section = header[1]
        elif key := re.match(r"(?:# e\.g\. |#)?(\w+) = ", line):
            name = f"{section}.{key[1]}"
        else:
            comment = [*comment, line[2:]] if line.startswith("# ") else []
            continue
        if comment:
            found[name], comment = " ".join(comment), []
    return found
