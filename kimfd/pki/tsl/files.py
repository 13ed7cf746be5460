"""The anchor and a list, as an operator hands them over."""

from pathlib import Path

from cryptography import x509

from kimfd.pki.certificates import read_certificates
from kimfd.pki.errors import Code, Refused
from kimfd.pki.tsl.reader import MAX_SIZE


def read_anchor(path: Path) -> x509.Certificate:
    try:
        anchor, *others = read_certificates(path)
    except Refused as refusal:
        raise Refused(Code.TSL_CA_NOT_LOADED, refusal.reason) from None
    if others:
        raise Refused(Code.TSL_CA_NOT_LOADED, f"{path} must hold the TSL signer CA and no more")
    return anchor


def read_source(path: Path) -> bytes:
    """A byte more than a list may have, so that the parser refuses a file that is too large."""
    try:
        with path.open("rb") as file:
            return file.read(MAX_SIZE + 1)
    except OSError as error:
        raise Refused(Code.TSL_INIT_ERROR, f"cannot read {path}: {error.strerror}") from None
