"""Why a certificate, a trust list or an OCSP response is refused, in gematik's terms."""

import enum
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime


class Code(enum.IntEnum):
    """The errors and warnings of TUC_PKI_001, TUC_PKI_006 and TUC_PKI_018 (gemSpec_PKI)."""

    TSL_INIT_ERROR = 1001
    TSL_CERT_EXTRACTION_ERROR = 1002
    MULTIPLE_TRUST_ANCHOR = 1003
    TSL_SIG_CERT_EXTRACTION_ERROR = 1004
    TSL_DOWNLOAD_ADDRESS_ERROR = 1005
    TSL_DOWNLOAD_ERROR = 1006
    TSL_ID_INCORRECT = 1007
    VALIDITY_WARNING_1 = 1008
    VALIDITY_WARNING_2 = 1009
    TSL_NOT_WELLFORMED = 1011
    TSL_SCHEMA_NOT_VALID = 1012
    XML_SIGNATURE_ERROR = 1013
    WRONG_KEYUSAGE = 1016
    WRONG_EXTENDEDKEYUSAGE = 1017
    CERT_TYPE_MISMATCH = 1018
    CERT_READ_ERROR = 1019
    CERTIFICATE_NOT_VALID_TIME = 1021
    AUTHORITYKEYID_DIFFERENT = 1023
    CERTIFICATE_NOT_VALID_MATH = 1024
    SERVICESUPPLYPOINT_MISSING = 1026
    CA_CERT_MISSING = 1027
    OCSP_CHECK_REVOCATION_FAILED = 1028
    OCSP_CHECK_REVOCATION_ERROR = 1029
    OCSP_CERT_MISSING = 1030
    OCSP_SIGNATURE_ERROR = 1031
    OCSP_NOT_AVAILABLE = 1032
    CERT_TYPE_INFO_MISSING = 1033
    CA_CERTIFICATE_REVOKED_IN_TSL = 1036
    NO_OCSP_CHECK = 1039
    CERTHASH_EXTENSION_MISSING = 1040
    CERTHASH_MISMATCH = 1041
    TSL_CA_NOT_LOADED = 1042
    CERT_UNKNOWN = 1044
    CERT_REVOKED = 1047
    PROVIDED_OCSP_RESPONSE_NOT_VALID = 1050
    OCSP_STATUS_ERROR = 1058
    CERT_TYPE_CA_NOT_AUTHORIZED = 1061


class Refused(Exception):
    """A negative verdict. `code` is None where gematik gives the rule no number.

    Refusals are logged, so a reason never quotes a name or an identifier of the holder (A_2135).
    """

    def __init__(self, code: Code | None, reason: str) -> None:
        super().__init__(code, reason)
        self.code = code
        self.reason = " ".join(reason.split())

    def __str__(self) -> str:
        if self.code is None:
            return self.reason
        return f"{self.code.value} {self.code.name}: {self.reason}"


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put `subject` in front of the reason of any refusal from inside."""
    try:
        yield
    except Refused as refusal:
        raise Refused(refusal.code, f"{subject}: {refusal.reason}") from None


def utc(moment: datetime) -> str:
    """A time as reasons give it."""
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
