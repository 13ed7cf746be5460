"""TLS contexts by gemSpec_Krypt, with RSA and brainpool side by side (A_17240).

These contexts let any peer certificate through. `kimfd.net.gate` has it judged before the
handshake ends, and they must not be used without it.
"""

import enum
from collections.abc import Callable, Sequence

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa
from OpenSSL import SSL
from twisted.internet.interfaces import (
    IOpenSSLClientConnectionCreator,
    IOpenSSLServerConnectionCreator,
    IReactorTime,
)
from zope.interface import implementer

from kimfd.pki import openssl
from kimfd.pki.identity import Identity
from kimfd.pki.names import is_ip_address

_SUITES = (
    b"ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-ECDSA-AES256-GCM-SHA384:"
    b"ECDHE-RSA-AES128-GCM-SHA256:ECDHE-RSA-AES256-GCM-SHA384"
)
_GROUPS = b"P-256:brainpoolP256r1:P-384:brainpoolP384r1"
_SIGNATURES = b":".join(
    scheme % bits
    for scheme in (b"ECDSA+SHA%d", b"rsa_pss_rsae_sha%d", b"RSA+SHA%d")
    for bits in (256, 384, 512)
)

SESSION_LIFETIME = 6 * 3600
"""How long a session can be resumed; gemSpec_Krypt allows 24 hours."""


def is_rsa(identity: Identity) -> bool:
    return isinstance(identity.key, rsa.RSAPrivateKey)


def make_context(identities: Sequence[Identity], verify: int) -> SSL.Context:
    context = SSL.Context(SSL.TLS_METHOD)
    # Not 1.3: there, common clients cannot use a brainpool certificate and send none, and a
    # client counts the handshake as done before its certificate has been judged.
    context.set_min_proto_version(SSL.TLS1_2_VERSION)
    context.set_max_proto_version(SSL.TLS1_2_VERSION)
    # A renegotiation could swap the certificate after the verdict.
    context.set_options(SSL.OP_NO_RENEGOTIATION | SSL.OP_NO_COMPRESSION)
    context.set_mode(SSL.MODE_RELEASE_BUFFERS)
    context.set_cipher_list(_SUITES)
    openssl.configure(context, _GROUPS, _SIGNATURES, verify)
    for identity in identities:
        context.use_certificate(identity.certificate)
        context.use_privatekey(identity.key)
    for issuer in dict.fromkeys(c for identity in identities for c in identity.chain):
        context.add_extra_chain_cert(issuer)
    return context


class ClientCertificate(enum.IntEnum):
    REQUIRED = SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT
    OPTIONAL = SSL.VERIFY_PEER
    UNWANTED = SSL.VERIFY_NONE


@implementer(IOpenSSLServerConnectionCreator)
class ServerTLS:
    def __init__(
        self,
        identities: Sequence[Identity],
        clock: IReactorTime,
        client_certificate: ClientCertificate = ClientCertificate.REQUIRED,
        staple: Callable[[x509.Certificate], bytes] | None = None,
    ) -> None:
        """`staple` gives the OCSP answer for one of our certificates at once; empty for none."""
        self.client_certificate = client_certificate
        self._clock = clock
        self._staple = staple
        self.use(identities)

    def use(self, identities: Sequence[Identity]) -> None:
        """For the connections from now on."""
        self._identities = identities
        self._renew()

    def serverConnectionForTLS(self, tlsProtocol: object) -> SSL.Connection:
        if self._clock.seconds() >= self._renew_at:
            self._renew()
        return SSL.Connection(self._context, None)

    def _renew(self) -> None:
        # Sessions live in tickets and cost no memory here. A new context has a new ticket key.
        context = make_context(self._identities, self.client_certificate)
        context.set_session_id(b"kimfd")
        context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
        context.set_timeout(SESSION_LIFETIME)
        if self._staple:
            context.set_ocsp_server_callback(_stapled_answer, self._staple)
        self._context = context
        self._renew_at = self._clock.seconds() + SESSION_LIFETIME


def _stapled_answer(
    connection: SSL.Connection, staple: Callable[[x509.Certificate], bytes] | None
) -> bytes:
    # A_15888. By now OpenSSL has chosen between the RSA and the ECC certificate.
    certificate = connection.get_certificate(as_cryptography=True)
    return staple(certificate) if staple and certificate else b""


def client_contexts(identities: Sequence[Identity]) -> list[SSL.Context]:
    """One for each of our certificates, ECC first; a TLS 1.2 client can hold only one."""
    choices = [[identity] for identity in sorted(identities, key=is_rsa)] or [[]]
    return [make_context(choice, SSL.VERIFY_PEER) for choice in choices]


@implementer(IOpenSSLClientConnectionCreator)
class ClientTLS:
    def __init__(self, context: SSL.Context, host: str) -> None:
        self._context = context
        self._host = host

    def clientConnectionForTLS(self, tlsProtocol: object) -> SSL.Connection:
        connection = SSL.Connection(self._context, None)
        if not is_ip_address(self._host):
            connection.set_tlsext_host_name(self._host.encode("ascii"))
        return connection
