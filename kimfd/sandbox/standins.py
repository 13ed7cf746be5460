"""What the gateway finds where document management and the SGDs would be. They keep nothing."""

import functools
import hashlib
from typing import Any

from kimfd.epa.gateway.backends import GATEWAY
from kimfd.net.conversation import Timing
from kimfd.net.gate import Handshake
from kimfd.net.listener import Listener, ListenerSettings
from kimfd.pki.cafile import CaFileVerifier
from kimfd.pki.identity import Identity
from kimfd.pki.issuer import KeyType
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_FD_TLS_S
from kimfd.pki.tls import ServerTLS
from kimfd.pki.verifier import identify
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.ports import LOOPBACK
from kimfd.settings import IPAddress, Port
from kimfd.web.messages import Handler, HTTPError, Request, Response, json_response
from kimfd.web.server import Site

ROLES = {"docv": Role.EPA_DVW, "sgd": Role.SGD}

_NAMES = {"docv": "document management", "sgd1": "SGD 1", "sgd2": "SGD 2"}


def host_name(kind: str) -> str:
    return f"{kind}.sandbox.epa.telematik"


def stand_in(
    kind: str, pki: SandboxPKI, port: int, reactor: Any, handler: Handler | None = None
) -> Listener:
    name = host_name(kind)
    files = pki.identity(
        name,
        C_FD_TLS_S,
        KeyType.BRAINPOOL,
        common_name=name,
        role=ROLES[kind],
        hosts=[name, LOOPBACK],
    )
    settings = ListenerSettings(port=Port(port), interface=IPAddress(LOOPBACK))
    verifier = CaFileVerifier.load(pki.ca_bundle, reactor)
    judge = functools.partial(identify, verifier, parties=[GATEWAY])
    tls = ServerTLS([Identity.load(files)], reactor)
    handshake = Handshake(tls, judge, settings.handshake_timeout, reactor, reactor)
    site = Site(handler or describe_call, Timing(reactor, reactor, 60), 2**20)
    return Listener(reactor, f"the stand-in for {kind}", settings, handshake, site)


async def describe_call(request: Request) -> Response:
    name = _NAMES.get(request.path.strip("/").partition("/")[0])
    if name is None or request.method != "POST":
        return json_response(404, {"message": "a stand-in of the kimfd sandbox; it takes POST"})
    digest, size = hashlib.sha256(), 0
    try:
        while block := await request.next_block():
            digest.update(block)
            size += len(block)
        session = request.header("session")
    except HTTPError as error:
        return json_response(error.status, {"message": str(error)})
    content = {
        "message": f"This is the kimfd sandbox's stand-in for {name}. It stores nothing.",
        "path": request.path,
        "session": session,
        "bytes": size,
        "sha256": digest.hexdigest(),
    }
    return json_response(200, content)
