"""Keeps a logged-in user from writing under another name (A_23422).

The address parsers of the `email` package guess at malformed lists, and a reader's software may
guess otherwise. This one refuses whatever has more than one reading.
"""

import re
from itertools import chain

from kimfd.accounts.address import Address, AddressError, Domains
from kimfd.mail.envelope import Envelope
from kimfd.mail.headers import Headers

MAX_ADDRESS_FIELDS = 8192
"""The characters that From, Sender and Reply-To may each take up."""

_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_ENCODED_WORD = re.compile(r"=\?[^?]*\?[^?]*\?[^?]*\?=")
_TOKEN = re.compile(r'\\.?|["()]|[^\\"()]+')

# RFC 5322, 3.4, once comments and the insides of quoted strings are gone.
_NAME = r"[^<>\[\]:;@\\,]*"
_GROUP = re.compile(rf"(^|,){_NAME}:([^:;]*);[ \t]*(?=,|$)")
_NAME_AND_ADDRESS = re.compile(rf"{_NAME}<([^<>]*)>")
# Malformed, but some mail programs write it, and either reading gives the same address.
_ADDRESS_TWICE = re.compile(r"([^\s<>]+)[ \t]*<\1>", re.I | re.A)


class _Unreadable(ValueError):
    """Not an address list, or not with certainty."""


def forged_sender(envelope: Envelope, headers: Headers, domains: Domains) -> str | None:
    """Why the header may not go out with this envelope, as an ASCII clause; None if it may."""
    sender = envelope.sender
    # Users forward mail that they cannot decrypt to themselves, with its original header.
    if {recipient.address for recipient in envelope.recipients} == {sender}:
        return None
    if headers.get("From") is None:
        return "the From header is missing"
    for name in ("From", "Sender", "Reply-To"):
        try:
            lists = _address_lists(headers.get_all(name))
        except _Unreadable:
            return f"the {name} header is not a well-formed address list"
        if name == "Reply-To":
            if not all(address and domains.is_inside_ti(address) for address in chain(*lists)):
                return "the Reply-To header names an address outside the TI"
        elif sender is None or any(addresses != {sender} for addresses in lists):
            return f"the {name} header does not match MAIL FROM"
    return None


def _address_lists(values: list[str]) -> list[set[Address | None]]:
    """The addresses of each field. None stands for one that is no KIM address."""
    if sum(map(len, values)) > MAX_ADDRESS_FIELDS:
        raise _Unreadable
    return [{_address(mailbox) for mailbox in _mailboxes(value)} for value in values]


def _mailboxes(value: str) -> list[str]:
    if _CONTROL.search(value):
        raise _Unreadable
    # RFC 2047, 5: readers disagree on a quote or comment that reaches out of an encoded word.
    for word in _ENCODED_WORD.findall(value):
        if '"' in word or "\\" in word:
            raise _Unreadable
        _skeleton(word)
    ungrouped = _GROUP.sub(r"\1\2", _skeleton(value))
    # RFC 5322, 4.4 allows empty members.
    return [mailbox for member in ungrouped.split(",") if (mailbox := member.strip(" \t"))]


def _skeleton(value: str) -> str:
    """`value` with each comment turned into a space and each quoted string emptied."""
    kept = []
    quoted = False
    depth = 0
    for token in _TOKEN.findall(value):
        if quoted:
            quoted = token != '"'
        elif depth:
            depth += (token == "(") - (token == ")")
        elif token == '"':
            quoted = True
            kept.append('""')
        elif token == "(":
            depth = 1
            kept.append(" ")
        elif token == ")":
            raise _Unreadable
        else:
            kept.append(token)
    if quoted or depth:
        raise _Unreadable
    return "".join(kept)


def _address(mailbox: str) -> Address | None:
    named = _NAME_AND_ADDRESS.fullmatch(mailbox) or _ADDRESS_TWICE.fullmatch(mailbox)
    text = named[1].strip(" \t") if named else mailbox
    if text.count("@") != 1 or re.search(r"[\s<>]", text):
        raise _Unreadable
    try:
        return Address.parse(text)
    except AddressError:
        return None
