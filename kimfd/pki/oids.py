"""Object identifiers of the TI (gemSpec_OID). Those of certificate types are in `profiles`."""

import enum

GENERAL_POLICY = "1.2.276.0.76.4.163"
"""Named beside the type in a certificate's policies; not a type itself."""

RECIPIENT_EMAILS = "1.2.276.0.76.4.173"
"""The CMS attribute that ties each address of a KIM mail to a certificate."""


class Role(enum.StrEnum):
    """A professionOID in the Admission extension. Certificates may carry others."""

    # Technical roles
    DIRECTORY = "1.2.276.0.76.4.171"  # oid_vzd_ti
    FACHDIENST = "1.2.276.0.76.4.172"  # oid_komle
    CLIENT_MODULE = "1.2.276.0.76.4.174"  # oid_cmfd
    TSL_SERVICE = "1.2.276.0.76.4.189"  # oid_tsl_ti
    EPA_AUTHN = "1.2.276.0.76.4.204"
    EPA_AUTHZ = "1.2.276.0.76.4.205"
    EPA_DVW = "1.2.276.0.76.4.206"
    EPA_MGMT = "1.2.276.0.76.4.207"
    EPA_RECOVERY = "1.2.276.0.76.4.208"
    EPA_VAU = "1.2.276.0.76.4.209"
    SGD1_HSM = "1.2.276.0.76.4.219"
    SGD2_HSM = "1.2.276.0.76.4.220"
    SGD = "1.2.276.0.76.4.221"
    IDPD = "1.2.276.0.76.4.260"

    # Institutions
    PRAXIS_ARZT = "1.2.276.0.76.4.50"
    ZAHNARZTPRAXIS = "1.2.276.0.76.4.51"
    PRAXIS_PSYCHOTHERAPEUT = "1.2.276.0.76.4.52"
    KRANKENHAUS = "1.2.276.0.76.4.53"
    OEFFENTLICHE_APOTHEKE = "1.2.276.0.76.4.54"
    KRANKENHAUSAPOTHEKE = "1.2.276.0.76.4.55"
    BUNDESWEHRAPOTHEKE = "1.2.276.0.76.4.56"
    MOBILE_EINRICHTUNG_RETTUNGSDIENST = "1.2.276.0.76.4.57"
    KOSTENTRAEGER = "1.2.276.0.76.4.59"
    EPA_KTR = "1.2.276.0.76.4.273"
    KIM_ANBIETER = "1.2.276.0.76.4.286"

    # Persons
    ARZT = "1.2.276.0.76.4.30"
    ZAHNARZT = "1.2.276.0.76.4.31"
    APOTHEKER = "1.2.276.0.76.4.32"
    VERSICHERTER = "1.2.276.0.76.4.49"


class Purpose(enum.StrEnum):
    """An extended key usage."""

    SERVER_AUTH = "1.3.6.1.5.5.7.3.1"
    CLIENT_AUTH = "1.3.6.1.5.5.7.3.2"
    EMAIL_PROTECTION = "1.3.6.1.5.5.7.3.4"
    TSL_SIGNING = "0.4.0.2231.3.0"
