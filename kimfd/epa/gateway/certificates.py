"""What the gateway's own certificates must be (A_14776, A_13879)."""

from cryptography import x509

_EXTENDED_VALIDATION = x509.ObjectIdentifier("2.23.140.1.1")
"""The CA/Browser Forum's policy."""


def is_extended_validation(certificate: x509.Certificate) -> bool:
    try:
        policies = certificate.extensions.get_extension_for_class(x509.CertificatePolicies).value
    except (x509.ExtensionNotFound, x509.DuplicateExtension, ValueError):
        return False
    return any(policy.policy_identifier == _EXTENDED_VALIDATION for policy in policies)
