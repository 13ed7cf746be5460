"""The JSON Web Token by which a client module shows that it has a card at hand (A_2187).

Anyone may send one, and a cause is logged, so no cause repeats anything from the token.
"""

import json
import math
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from jwt import InvalidSignatureError, PyJWS, PyJWTError
from jwt.algorithms import ECAlgorithm

from kimfd.pki.certificates import decode_certificate
from kimfd.pki.errors import Refused, about
from kimfd.pki.identity import PublicKey
from kimfd.pki.profiles import C_HCI_AUT, C_HP_AUT
from kimfd.pki.verifier import ICertificateVerifier, Party, Roles, identify

MAX_LENGTH = 16 * 1024
CLOCK_SKEW = 30
"""Seconds by which a client's clock may be ahead of ours."""

# A_2187: the AUT certificate of an SMC-B or an HBA, whatever the profession.
CARDS = (Party("SMC-B", C_HCI_AUT, Roles.ANY), Party("HBA", C_HP_AUT, Roles.ANY))

_RSA_ALGORITHMS = ("PS256",)
_BRAINPOOL_ALGORITHMS = ("BP256R1", "ES256")

# The upper bounds limit the work that a key of a stranger's own making can cause.
_RSA_BITS = range(2048, 4096 + 1)
_RSA_EXPONENTS = range(2**16 + 1, 2**256)

JWS = PyJWS(algorithms=_RSA_ALGORITHMS)
"""Knows only what cards sign with. ES256 stands for brainpoolP256r1 here, and not for P-256."""
for _name in _BRAINPOOL_ALGORITHMS:
    JWS.register_algorithm(_name, ECAlgorithm(ECAlgorithm.SHA256, ec.BrainpoolP256R1))


class BadToken(Exception):
    def __init__(self, cause: str) -> None:
        self.cause = "".join(c if c.isprintable() else "?" for c in cause)
        super().__init__(self.cause)


async def card_holder(token: str, verifier: ICertificateVerifier, now: float, lifetime: int) -> str:
    """The Telematik-ID of the card that signed the token. Raises `BadToken` unless cancelled."""
    header, claims = _read(token)
    _check_time(claims, now, lifetime)
    try:
        with about("the token's certificate"):
            certificate = _certificate(header)
            _check_signature(token, header, _key(certificate))
            # Last, because it may ask an OCSP responder.
            holder = (await identify(verifier, certificate, CARDS)).holder
    except Refused as refusal:
        raise BadToken(str(refusal)) from None
    if not holder.telematik_id:
        raise BadToken("the token's certificate has no Telematik-ID")
    return holder.telematik_id


def _read(token: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the claims, neither of them verified yet."""
    if len(token) > MAX_LENGTH:
        raise BadToken(f"the token is longer than {MAX_LENGTH} characters")
    try:
        parts = JWS.decode_complete(token, options={"verify_signature": False})
        header, claims = parts["header"], json.loads(parts["payload"])
    except (PyJWTError, ValueError, RecursionError):
        raise BadToken("the token is not a plain JWT of three parts in base64url") from None
    # RFC 7515, 4.1.11. PyJWT refuses the extensions that it does not know; we use none at all.
    if "crit" in header:
        raise BadToken("the token's header has a critical extension")
    if not isinstance(claims, dict):
        raise BadToken("the token's payload is not a JSON object")
    return header, claims


def _check_time(claims: dict[str, Any], now: float, lifetime: int) -> None:
    # A_2187: from nbf until nbf plus the configured span.
    start = _time(claims, "nbf")
    if start > now + CLOCK_SKEW:
        raise BadToken("the token is not valid yet; check the clock, and that nbf is in seconds")
    if start < now - lifetime:
        raise BadToken(f"the token has expired; it counts for {lifetime} seconds from nbf")
    # RFC 7519, 4.1.4. KIM asks for no exp, so it can only shorten the span.
    if "exp" in claims and _time(claims, "exp") <= now - CLOCK_SKEW:
        raise BadToken("the token has expired by its own exp")


def _time(claims: dict[str, Any], name: str) -> float:
    value = claims.get(name)
    if type(value) is int or (type(value) is float and math.isfinite(value)):
        return value
    raise BadToken(f"the token's {name} is missing or not a finite number")


def _certificate(header: dict[str, Any]) -> x509.Certificate:
    # RFC 7515, 4.1.6 has an array, which gematik's table can be read to leave out. The rest of a
    # chain is of no use: the verifier knows the CAs.
    match header.get("x5c"):
        case str(text) | [str(text), *_]:
            return decode_certificate(text)
    raise BadToken("the token's header has no certificate in x5c")


def _key(certificate: x509.Certificate) -> PublicKey:
    key = certificate.public_key()
    if isinstance(key, rsa.RSAPublicKey):
        if key.key_size in _RSA_BITS and key.public_numbers().e in _RSA_EXPONENTS:
            return key
        raise BadToken("the token's RSA key needs 2048 to 4096 bits and an exponent like 65537")
    if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.BrainpoolP256R1):
        return key
    raise BadToken("the token's key is neither RSA nor on brainpoolP256r1")


def _check_signature(token: str, header: dict[str, Any], key: PublicKey) -> None:
    fitting = _RSA_ALGORITHMS if isinstance(key, rsa.RSAPublicKey) else _BRAINPOOL_ALGORITHMS
    if header.get("alg") not in fitting:
        raise BadToken(f"the token's alg must be {' or '.join(fitting)} for this key")
    try:
        JWS.decode(token, key, fitting)
    except InvalidSignatureError:
        raise BadToken("the token's signature does not fit its certificate") from None
