"""What the maker of a client can do about a refusal."""

from kimfd.ops.monitor import Refusal

_CLIENT_CERTIFICATE = "Show a client module's certificate (C.CM.TLS-CS) from the Account Manager."
_NEW_CERTIFICATE = "Have the Account Manager issue a new one."

# These come first, as they say more than a cause does.
_BY_WORDS = {
    "the token's certificate": (
        "The token's x5c must hold the AUT certificate of an SMC-B or HBA that is in date, not "
        "revoked, and issued by a CA in the trust list."
    ),
    "the token is refused": (
        "Send Authorization: Bearer with a JWT that the card has signed (PS256 for RSA, BP256R1 "
        "for ECC), with its AUT certificate in x5c and the present time in nbf (A_2187)."
    ),
    "the certificate is not accepted": (
        "Log in with the AUT certificate of an eGK, or an alternative identity, that is in date, "
        "not revoked, and issued by a CA in the trust list."
    ),
    "assertion": (
        "Put one assertion into wsse:Security, unchanged since it was signed, within its time, and "
        "issued for this record system."
    ),
    "the session is not": (
        "Log in, then get an authorization key, in one TLS session. Any error ends that session."
    ),
    "violates the schema": "Validate the request's body against gematik's XSD.",
    "did not return a certificate": f"This port needs mutual TLS. {_CLIENT_CERTIFICATE}",
    "wrong version number": "Begin with TLS at the first byte. There is no STARTTLS.",
    "http request": "Use https: this port speaks TLS only.",
    "unsupported protocol": "Offer TLS 1.2.",
    "no shared cipher": "Offer an ECDHE suite with AES-GCM, and a brainpool or NIST curve.",
    "unknown ca": "The client does not trust our certificate. Give it the CA that issued it.",
    "no handshake within": "The client connected and waited. It has to begin with TLS.",
}

_BY_CAUSE = {
    "handshake_failed": "TLS ended before any certificate was judged. The words are OpenSSL's.",
    "certificate_refused": _CLIENT_CERTIFICATE,
    "certificate_not_valid_time": f"The certificate is out of date. {_NEW_CERTIFICATE}",
    "cert_revoked": f"OCSP says that the certificate is revoked. {_NEW_CERTIFICATE}",
    "cert_unknown": f"The OCSP responder does not know the certificate. {_NEW_CERTIFICATE}",
    "ca_cert_missing": f"The issuer is not in the trust list. {_CLIENT_CERTIFICATE}",
    "cert_type_mismatch": f"This is another type of certificate. {_CLIENT_CERTIFICATE}",
    "ocsp_not_available": "Not the client's fault: without an OCSP answer, no one is admitted.",
    "wrong_password": "The user name is the whole KIM address. Three failures start a lock-out.",
    "locked_out": "Even the right password has to wait now (A_2167). Accounts has Unlock.",
    "not_logged_in": "Log in with AUTH, or in POP3 with USER and PASS, before anything else.",
    "too_large": "Put large content on the attachment service (KAS), and mail its link.",
    "profile_body": (
        "The body must be complete base64 of a CMS authEnvelopedData with the recipient-emails "
        "attribute (A_2146)."
    ),
    "profile_subject": "The outer Subject must be KOM-LE-Nachricht. The real one is encrypted.",
    "profile_version": "The outer header needs one X-KOM-LE-Version: 1.0, 1.5 or 1.5+.",
    "profile_content_type": (
        "The outer Content-Type must be application/pkcs7-mime; "
        "smime-type=authenticated-enveloped-data."
    ),
    "deregistered": "A deregistered account can only fetch (A_2150).",
    "sender": "The login, MAIL FROM and the From header must name one address (A_23421, A_23422).",
    "recipient": "Mail goes only to KIM addresses that this host can reach (A_2185).",
    "loop": "The mail has too many Received headers.",
    "bad_command": "The command is malformed, or comes at the wrong point of the dialogue.",
    "overload": "Too many passwords were waiting to be checked. It should try again later.",
    "store": "Not the client's fault. It should try again later.",
    "http_400": "The request is malformed, or fails a check of the interface.",
    "http_401": "The credentials are missing, wrong, or not good for this resource.",
    "http_403": "The caller may not do this, or has left out an earlier step.",
    "http_404": "Check the path, with its version.",
    "http_413": "The body is above the limit.",
    "http_429": "Wait as long as Retry-After says.",
}


def advice(refusal: Refusal) -> str:
    by_words = (text for words, text in _BY_WORDS.items() if words in refusal.words)
    return next(by_words, _BY_CAUSE.get(refusal.cause, ""))
