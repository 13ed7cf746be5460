"""Who may do what with a record. Each rule raises `Refusal`, or returns what the caller gets."""

from collections.abc import Collection, Mapping
from datetime import date

import attrs

from kimfd.epa.authz.errors import (
    ACCESS_DENIED,
    ASSERTION_INVALID,
    AUTHORIZATION_ERROR,
    KEY_ERROR,
    Refusal,
)
from kimfd.epa.authz.keys import AuthorizationType, Key
from kimfd.epa.authz.records import State
from kimfd.epa.saml.claims import Claims
from kimfd.epa.soap.faults import TECHNICAL_ERROR
from kimfd.pki.oids import Role

MAX_KEYS = 200
"""Per record, with the owner's."""

# A_17839. Payers have no part under the transitional rules.
RECIPIENT_ROLES = frozenset(
    {
        Role.PRAXIS_ARZT,
        Role.ZAHNARZTPRAXIS,
        Role.PRAXIS_PSYCHOTHERAPEUT,
        Role.KRANKENHAUS,
        Role.OEFFENTLICHE_APOTHEKE,
        Role.KRANKENHAUSAPOTHEKE,
        Role.BUNDESWEHRAPOTHEKE,
        Role.MOBILE_EINRICHTUNG_RETTUNGSDIENST,
    }
)

Chain = Mapping[str, Key]
"""A record's valid keys, by actor."""


def insurants_only(caller: Claims) -> None:
    if not caller.is_insurant:  # 2.6.1.3 of the addendum: no institution manages keys
        raise Refusal(ACCESS_DENIED, "the operation is for insured people")


def institutions_only(caller: Claims) -> None:
    if caller.is_insurant:
        raise Refusal(ACCESS_DENIED, "the operation is for institutions")


def check_caller(caller: Claims, owner: str) -> None:
    """What can be told without the record, so that the answer does not give its existence away."""
    if caller.is_insurant:
        if caller.actor_id != owner:  # A_18014
            raise Refusal(TECHNICAL_ERROR, "the insured person does not own the record")
    elif not caller.roles & RECIPIENT_ROLES:  # A_17839
        raise Refusal(AUTHORIZATION_ERROR, "the institution has no admitted role")
    elif caller.actor_id == owner:  # Tabelle 1: organization-id != OwnerKVNR
        raise Refusal(ACCESS_DENIED, "the institution goes by the owner's KVNR")


def card_of(insurant: Claims) -> str:
    if not insurant.authreference:  # A_17840 cannot be kept without it
        raise Refusal(ASSERTION_INVALID, "the assertion names no certificate")
    return insurant.authreference


def check_community(named: str | None, ours: str) -> None:
    if named not in (None, ours):  # A_14768
        raise Refusal(ACCESS_DENIED, "the HomeCommunityId is another provider's")


def check_no_representative(notification_info: str) -> None:
    if notification_info:  # A_18039
        raise Refusal(TECHNICAL_ERROR, "there are no representatives")


def granted(caller: Claims, key: Key | None) -> AuthorizationType:
    """What the assertion permits, given the caller's own key."""
    if key is not None:
        return key.type
    if caller.is_insurant:  # the owner, who has yet to store a key
        return AuthorizationType.ACCOUNT
    raise Refusal(ACCESS_DENIED, "the institution has no key")  # A_14768


def key_to_put(owner: str, chain: Chain, key: Key) -> Key:
    """The key as it is to be stored."""
    if owner not in chain and key.actor_id != owner:  # A_14441
        raise Refusal(ACCESS_DENIED, "the first key must be the owner's")
    if key.actor_id not in chain and len(chain) >= MAX_KEYS:
        raise Refusal(KEY_ERROR, f"the record has {MAX_KEYS} keys")
    return _as_stored(owner, key)


def key_to_add(owner: str, chain: Chain, key: Key) -> Key:
    if key.actor_id in chain:  # A_14446
        raise Refusal(KEY_ERROR, "the actor has a key already")
    return key_to_put(owner, chain, key)


def key_to_replace(owner: str, chain: Chain, key: Key) -> Key:
    _existing(chain, key.actor_id)
    return _as_stored(owner, key)


def key_to_delete(owner: str, chain: Chain, actor_id: str) -> Key:
    if actor_id == owner:  # 2.1 of the addendum
        raise Refusal(ACCESS_DENIED, "the owner's key cannot be deleted")
    return _existing(chain, actor_id)


def keys_to_list(owner: str, chain: Chain) -> list[Key]:
    if owner not in chain:
        raise Refusal(ACCESS_DENIED, "the owner has no key")
    return [key for key in chain.values() if key.actor_id != owner]  # A_17114


def state_in_use(owner: str, actors: Collection[str]) -> State:
    """Of a record that is not dismissed and has keys for `actors`."""
    return State.ACTIVATED if owner in actors else State.REGISTERED


def state_after_put(state: State) -> State:
    """The first key activates a record, but does not take back a notice."""
    return State.ACTIVATED if state is State.REGISTERED else state


def _existing(chain: Chain, actor_id: str) -> Key:
    if actor_id not in chain:
        raise Refusal(KEY_ERROR, "the actor has no key")
    return chain[actor_id]


def _as_stored(owner: str, key: Key) -> Key:
    # A_14736, A_14737, A_17102: the owner's key opens everything, for ever.
    if key.actor_id == owner:
        return attrs.evolve(key, valid_to=date.max, type=AuthorizationType.DOCUMENT)
    return key
