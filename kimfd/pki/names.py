"""Whether a server's certificate is for the host that we meant to reach (GS-A_5077)."""

from cryptography import x509
from service_identity import CertificateError, VerificationError
from service_identity.cryptography import (
    verify_certificate_hostname,
    verify_certificate_ip_address,
)
from twisted.internet.abstract import isIPAddress, isIPv6Address

from kimfd.pki.errors import Refused


def is_ip_address(host: str) -> bool:
    return isIPAddress(host) or isIPv6Address(host)


def check_host_name(certificate: x509.Certificate, host: str) -> None:
    verify = verify_certificate_ip_address if is_ip_address(host) else verify_certificate_hostname
    try:
        verify(certificate, host)
    except (VerificationError, CertificateError, ValueError):
        raise Refused(None, f"the certificate is not for the host {host}") from None
