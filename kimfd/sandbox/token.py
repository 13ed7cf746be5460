"""Tokens for the Account Manager, as a client module has a card sign them (A_19457)."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding

from kimfd.accountmanager.tokens import JWS
from kimfd.pki.identity import Identity, IdentityFiles

_NAMES = ("address", "telematik_id", "reference_id")


def make_token(card: Identity, now: float) -> str:
    """The card's key is RSA or on brainpoolP256r1."""
    algorithm = "PS256" if isinstance(card.key, rsa.RSAPrivateKey) else "BP256R1"
    certificate = base64.b64encode(card.certificate.public_bytes(Encoding.DER)).decode()
    claims = json.dumps({"nbf": int(now)}).encode()
    return JWS.encode(claims, card.key, algorithm, {"x5c": [certificate]})


def find_card(manifest: Mapping[str, Any], name: str) -> IdentityFiles | None:
    """The card in sandbox.json for an address, a Telematik-ID or a voucher's reference id."""
    for provider in manifest["providers"]:
        for owner in (*provider["accounts"], provider.get("voucher", {})):
            if name.lower() in (owner[key].lower() for key in _NAMES if key in owner):
                return IdentityFiles(Path(owner["card"]["cert"]), Path(owner["card"]["key"]))
    return None
