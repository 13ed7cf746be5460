"""The structures of CMP (RFC 4210, appendix F) and CRMF (RFC 4211, appendix B) that we use.

asn1crypto has neither module. What we never look into is left as a bare `Sequence`.
"""

from typing import Any

from asn1crypto import algos, core, crl, keys, x509


def _sequence(name: str, *fields: tuple[Any, ...]) -> Any:
    return type(name, (core.Sequence,), {"_fields": list(fields)})


def _choice(name: str, *alternatives: tuple[Any, ...]) -> Any:
    return type(name, (core.Choice,), {"_alternatives": list(alternatives)})


def _list_of(item: Any) -> Any:
    return type(f"ListOf{item.__name__}", (core.SequenceOf,), {"_child_spec": item})


def _optional(**tag: int) -> dict[str, Any]:
    return {"optional": True, **tag}


Algorithm = _sequence(
    "Algorithm", ("algorithm", core.ObjectIdentifier), ("parameters", core.Any, _optional())
)
FreeText = _list_of(core.UTF8String)
Certificates = _list_of(x509.Certificate)

# RFC 4211: requests.

CertTemplate = _sequence(
    "CertTemplate",
    ("serial_number", core.Integer, _optional(implicit=1)),
    ("issuer", x509.Name, _optional(explicit=3)),
    ("subject", x509.Name, _optional(explicit=5)),
    ("public_key", keys.PublicKeyInfo, _optional(implicit=6)),
)
CertRequest = _sequence("CertRequest", ("id", core.Integer), ("template", CertTemplate))
POPOSigningKey = _sequence(
    "POPOSigningKey", ("algorithm", algos.SignedDigestAlgorithm), ("signature", core.OctetBitString)
)
CertReqMsg = _sequence(
    "CertReqMsg", ("request", CertRequest), ("proof", POPOSigningKey, {"implicit": 1})
)

# RFC 4210, 5.2.3: verdicts.

STATUSES = (
    *("accepted", "grantedWithMods", "rejection", "waiting", "revocationWarning"),
    *("revocationNotification", "keyUpdateWarning"),
)
FAILURES = (
    *("badAlg", "badMessageCheck", "badRequest", "badTime", "badCertId", "badDataFormat"),
    *("wrongAuthority", "incorrectData", "missingTimeStamp", "badPOP", "certRevoked"),
    *("certConfirmed", "wrongIntegrity", "badRecipientNonce", "timeNotAvailable"),
    *("unacceptedPolicy", "unacceptedExtension", "addInfoNotAvailable", "badSenderNonce"),
    *("badCertTemplate", "signerNotTrusted", "transactionIdInUse", "unsupportedVersion"),
    *("notAuthorized", "systemUnavail", "systemFailure", "duplicateCertReq"),
)
PKIStatusInfo = _sequence(
    "PKIStatusInfo",
    ("status", core.Integer),
    ("text", FreeText, _optional()),
    ("failures", core.BitString, _optional()),
)

# RFC 4210, 5.3: bodies.

CertifiedKeyPair = _sequence(
    "CertifiedKeyPair",
    ("certificate", x509.Certificate, {"explicit": 0}),
    ("private_key", core.Sequence, _optional(explicit=0)),
    ("publication", core.Sequence, _optional(explicit=1)),
)
CertResponse = _sequence(
    "CertResponse",
    ("id", core.Integer),
    ("status", PKIStatusInfo),
    ("key_pair", CertifiedKeyPair, _optional()),
    ("info", core.OctetString, _optional()),
)
CertRepMessage = _sequence(
    "CertRepMessage",
    ("ca_pubs", Certificates, _optional(explicit=1)),
    ("responses", _list_of(CertResponse)),
)
RevDetails = _sequence(
    "RevDetails", ("template", CertTemplate), ("extensions", crl.CRLEntryExtensions, _optional())
)
RevRepContent = _sequence(
    "RevRepContent",
    ("statuses", _list_of(PKIStatusInfo)),
    ("certificates", core.Sequence, _optional(explicit=0)),
    ("crls", core.Sequence, _optional(explicit=1)),
)
ErrorMsgContent = _sequence(
    "ErrorMsgContent",
    ("status", PKIStatusInfo),
    ("code", core.Integer, _optional()),
    ("details", FreeText, _optional()),
)
CertStatus = _sequence(
    "CertStatus",
    ("hash", core.OctetString),
    ("id", core.Integer),
    ("status", PKIStatusInfo, _optional()),
)
PollRequest = _sequence("PollRequest", ("id", core.Integer))
PollResponse = _sequence(
    "PollResponse",
    ("id", core.Integer),
    ("check_after", core.Integer),
    ("reason", FreeText, _optional()),
)
PKIBody = _choice(
    "PKIBody",
    ("cr", _list_of(CertReqMsg), {"explicit": 2}),
    ("cp", CertRepMessage, {"explicit": 3}),
    ("rr", _list_of(RevDetails), {"explicit": 11}),
    ("rp", RevRepContent, {"explicit": 12}),
    ("pkiconf", core.Null, {"explicit": 19}),
    ("error", ErrorMsgContent, {"explicit": 23}),
    ("certConf", _list_of(CertStatus), {"explicit": 24}),
    ("pollReq", _list_of(PollRequest), {"explicit": 25}),
    ("pollRep", _list_of(PollResponse), {"explicit": 26}),
)

# RFC 4210, 5.1: the message.

InfoTypeAndValue = _sequence(
    "InfoTypeAndValue", ("type", core.ObjectIdentifier), ("value", core.Any, _optional())
)
PBMParameter = _sequence(
    "PBMParameter",
    ("salt", core.OctetString),
    ("owf", Algorithm),
    ("iterations", core.Integer),
    ("mac", Algorithm),
)
PKIHeader = _sequence(
    "PKIHeader",
    ("version", core.Integer),
    ("sender", x509.GeneralName),
    ("recipient", x509.GeneralName),
    ("time", core.GeneralizedTime, _optional(explicit=0)),
    ("algorithm", Algorithm, _optional(explicit=1)),
    ("sender_key_id", core.OctetString, _optional(explicit=2)),
    ("recipient_key_id", core.OctetString, _optional(explicit=3)),
    ("transaction_id", core.OctetString, _optional(explicit=4)),
    ("sender_nonce", core.OctetString, _optional(explicit=5)),
    ("recipient_nonce", core.OctetString, _optional(explicit=6)),
    ("text", FreeText, _optional(explicit=7)),
    ("general_info", _list_of(InfoTypeAndValue), _optional(explicit=8)),
)
PKIMessage = _sequence(
    "PKIMessage",
    ("header", PKIHeader),
    ("body", PKIBody),
    ("protection", core.OctetBitString, _optional(explicit=0)),
    ("extra_certs", Certificates, _optional(explicit=1)),
)
