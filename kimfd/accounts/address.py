"""KIM addresses and domains (A_21455, A_21456)."""

import re

import attrs

PRODUCTION_SUFFIX = ".kim.telematik"
TEST_SUFFIX = ".kim.telematik-test"

MAX_LOCAL_PART = 64
MAX_DOMAIN = 189

_LOCAL_PART = re.compile(r"[A-Za-z0-9._-]+")
# A_21456-01 strikes the underscore, yet its own example still has one.
_DOMAIN = re.compile(r"[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})+")


class AddressError(ValueError):
    """Not a KIM address or domain. The message names the rule and never repeats the input."""


def parse_domain(text: str) -> str:
    """A KIM domain of any environment, in lower case."""
    if len(text) > MAX_DOMAIN:
        raise AddressError(f"the domain is longer than {MAX_DOMAIN} characters")
    if not _DOMAIN.fullmatch(text):
        raise AddressError("the domain is not made of letters, digits, '-' and '_' between dots")
    domain = text.lower()
    if not domain.endswith((PRODUCTION_SUFFIX, TEST_SUFFIX)):
        raise AddressError(f"the domain does not end in {PRODUCTION_SUFFIX}")
    return domain


def parse_telematik_id(text: str) -> str:
    """gemSpec_PKI 4.7: a sector's prefix, a dash, and the rest."""
    if not re.fullmatch(r"(?=.{,128}$)[0-9]+-[ -~]+", text):
        raise ValueError("a Telematik-ID is like 1-20123456, of up to 128 characters")
    return text


@attrs.frozen
class Address:
    """A KIM address. It keeps its spelling, and compares without regard to letter case."""

    text: str = attrs.field(eq=str.lower)

    @classmethod
    def parse(cls, text: str) -> "Address":
        local_part, at, domain = text.rpartition("@")
        if not at:
            raise AddressError("the address has no '@'")
        if len(local_part) > MAX_LOCAL_PART:
            raise AddressError(f"the local part is longer than {MAX_LOCAL_PART} characters")
        if not _LOCAL_PART.fullmatch(local_part):
            raise AddressError("the local part is not made of letters, digits, '.', '-' and '_'")
        parse_domain(domain)
        return cls(text)

    @property
    def key(self) -> str:
        """The form under which the address is looked up."""
        return self.text.lower()

    @property
    def domain(self) -> str:
        return self.key.rpartition("@")[2]

    def __str__(self) -> str:
        return self.text


@attrs.frozen
class Domains:
    """Which domains are ours, and which are within reach."""

    own: frozenset[str]
    test_domains: bool = False

    def is_own(self, address: Address) -> bool:
        return address.domain in self.own

    def is_inside_ti(self, address: Address) -> bool:
        return self.test_domains or address.domain.endswith(PRODUCTION_SUFFIX)
