"""The content of replies. Signing and long lists take time, so this is work for a thread."""

import base64
from collections.abc import Iterable, Mapping
from datetime import date

import attrs

from kimfd.epa import audit
from kimfd.epa.authz.calls import PHRS
from kimfd.epa.authz.keys import Key
from kimfd.epa.authz.operations import Grant
from kimfd.epa.authz.records import State
from kimfd.epa.saml import builder
from kimfd.epa.saml.claims import Kind, issuer_name
from kimfd.epa.settings import EPASettings, Side
from kimfd.epa.soap.names import PHR, SAML, Namespace
from kimfd.pki.identity import Identity
from kimfd.safexml import Element

ASSERTION_LIFETIME = 15 * 60

_RESOURCE = "urn:oasis:names:tc:xacml:1.0:resource:resource-id"
_STATUS = "urn:gematik:fa:phr:1.0:status:status-id"
_DEVICE = "urn:gematik:fa:phr:1.0:device:device-id"
_ACTIONS = "http://ws.gematik.de/fa/phr/v1.0"


@attrs.frozen
class Replies:
    settings: EPASettings
    signer: Identity

    def grant(self, grant: Grant) -> list[Element]:
        assertion = PHRS("AuthorizationAssertion", _base64(self._assertion(grant)))
        return [assertion] if grant.key is None else [_key(grant.key), assertion]

    def keys(self, keys: Iterable[Key]) -> list[Element]:
        return [_key(key) for key in keys]

    def events(self, events: Iterable[audit.Event]) -> list[Element]:
        return audit.render(events, self.settings)

    def state(self, state: State) -> list[Element]:
        return [PHRS("RecordState", PHRS(state.value))]

    def records(self, last_days: Mapping[str, date]) -> list[Element]:
        return [
            PHRS("AuthorizationInfo", _insurant_id(PHRS, kvnr), PHRS("validTo", day.isoformat()))
            for kvnr, day in last_days.items()
        ]

    def _assertion(self, grant: Grant) -> bytes:
        """A_14491"""
        call, settings = grant.call, self.settings
        community = PHR("HomeCommunityId", settings.home_community_id)
        attributes: dict[str, str | Element] = {
            _RESOURCE: PHR("RecordIdentifier", _insurant_id(PHR, call.kvnr), community),
            _STATUS: grant.state.value,
        }
        if call.device is not None:
            value = PHR("Device", _base64(call.device.value))
            attributes[_DEVICE] = PHR("DeviceId", value, DisplayName=call.device.name)
        action = SAML("Action", grant.type.value, Namespace=_ACTIONS)
        decision = SAML(
            "AuthzDecisionStatement", action, Decision="Permit", Resource=call.caller.actor_id
        )
        return builder.build(
            self.signer,
            call.caller,
            builder.Edition(call.now, call.now + ASSERTION_LIFETIME),
            issuer=issuer_name(settings, "authz"),
            audience=settings.name_on(Side.TI if call.device is None else Side.INTERNET),
            attributes=attributes,
            statements=[decision],
        )


def _key(key: Key) -> Element:
    container = PHRS(
        "EncryptedKeyContainer",
        PHRS("Ciphertext", _base64(key.ciphertext)),
        PHRS("AssociatedData", key.associated_data),
        algorithm=key.algorithm,
    )
    return PHRS(
        "AuthorizationKey",
        container,
        PHRS("AuthorizationType", key.type.value),
        validTo=key.valid_to.isoformat(),
        actorID=key.actor_id,
        DisplayName=key.display_name,
    )


def _insurant_id(space: Namespace, kvnr: str) -> Element:
    return space("InsurantId", root=Kind.INSURANT.root, extension=kvnr)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
