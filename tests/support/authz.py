"""Calls on the authorization component, whose every reply is held against gematik's schemas."""

import base64
import functools
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

from lxml import etree

from kimfd.epa.authz import records
from kimfd.epa.devices import registry
from tests.support import epa_client, needs
from tests.support.epa import HOME_COMMUNITY_ID, EPACase
from tests.support.epa_client import content, envelope, fault, headers

OWNER, STRANGER = "X110000001", "X110000002"
PRACTICE, PHARMACY = "1-20000001", "3-20000002"
DEVICE = b"d" * 32

PHRS = "http://ws.gematik.de/fd/phrs/AuthorizationService/v1.1"
NAMES = {**epa_client.NAMES, "phrs": PHRS}

APP, APP_MANAGEMENT = "I_Authorization_Insurant", "I_Authorization_Management_Insurant"
TI, TI_MANAGEMENT = "I_Authorization", "I_Authorization_Management"

TABLES = ("epa_records", "epa_keys", "epa_cards", "epa_devices", "epa_activations")


def corrected(path):
    """The bytes of one of gematik's files, with the errata of AuthorizationService.xsd."""
    if Path(path).name == "AuthorizationService.xsd":
        path = needs.shared("epa", "data", "errata-3.1.3-H9", "fd", "phr", Path(path).name)
    return Path(path).read_bytes()


@functools.cache
def official_schema():
    path = epa_client.official("fd", "phr", "AuthorizationService.xsd")
    parser = etree.XMLParser(resolve_entities=False, no_network=True)
    return etree.XMLSchema(etree.fromstring(corrected(path), parser, base_url=str(path)))


def validate(answer):
    reply = content(answer)
    for part in [reply] if answer.status == 200 else reply.findall("soap:Detail/*", NAMES):
        official_schema().assertValid(part)


def record(kvnr=OWNER, community=HOME_COMMUNITY_ID):
    named = "" if community is None else f"<phr:HomeCommunityId>{community}</phr:HomeCommunityId>"
    insurant = f'<phr:InsurantId root="1.2.276.0.76.4.8" extension="{kvnr}"/>'
    return f"<RecordIdentifier>{insurant}{named}</RecordIdentifier>"


def device(value=DEVICE, name="Erikas Handy"):
    value = base64.b64encode(value).decode()
    return f"<DeviceID DisplayName={quoteattr(name)}><phr:Device>{value}</phr:Device></DeviceID>"


def key(actor, valid_to="2999-12-31", kind="DOCUMENT", secret=b"secret", name="Name", data="data"):
    return (
        f'<AuthorizationKey actorID="{actor}" validTo="{valid_to}" DisplayName="{name}">'
        '<EncryptedKeyContainer algorithm="urn:example:cipher">'
        f"<Ciphertext>{base64.b64encode(secret).decode()}</Ciphertext>"
        f"<AssociatedData>{data}</AssociatedData></EncryptedKeyContainer>"
        f"<AuthorizationType>{kind}_AUTHORIZATION</AuthorizationType></AuthorizationKey>"
    )


def parameter(name, value):
    return f"<{name}>{escape(value)}</{name}>"


def kvnr_parameter(kvnr=OWNER):
    return f'<KVNR root="1.2.276.0.76.4.8" extension="{kvnr}"/>'


def body(operation, *parameters):
    spaces = f'xmlns="{PHRS}" {epa_client.xmlns("phr")}'
    return f"<{operation} {spaces}>{''.join(parameters)}</{operation}>"


def action(interface, operation):
    service = "AuthorizationInsurantService" if interface == APP else "AuthorizationService"
    return f"http://ws.gematik.de/fd/phrs/{service}/v1.0#{operation}"


def outcome(answer):
    return "OK" if answer.status == 200 else fault(answer)[1]


def assertion_in(answer):
    assert answer.status == 200, answer
    return base64.b64decode(content(answer).findtext("phrs:AuthorizationAssertion", None, NAMES))


class AuthzCase(EPACase):
    async def begin(self, **sections):
        """A REGISTERED record with an activated device, and its owner's token."""
        await self.start(**sections)
        await self.open_record()
        self.token = await epa_client.log_in(self, OWNER)

    async def open_record(self):
        await self.server.write(lambda tx: records.remove(tx, OWNER))
        await self.add_record(OWNER)
        known = registry.Device(registry.digest(DEVICE), "Erikas Handy", self.now, self.now, False)
        await self.server.write(lambda tx: registry.add(tx, OWNER, known))

    @property
    def now(self):
        return int(self.clock.seconds())

    def institution(self, telematik_id=PRACTICE, **options):
        return epa_client.institution_token(telematik_id, self.now, **options)

    async def send(self, interface, request, fields):
        listener = "behind_gateway" if interface in (APP, APP_MANAGEMENT) else "authz"
        answer = await self.post(listener, f"/authz/{interface}", request, fields)
        validate(answer)
        return answer

    async def call(self, interface, operation, token, *parameters):
        request = envelope(body(operation, *parameters), token)
        return await self.send(interface, request, headers(action(interface, operation)))

    async def manage(self, operation, *parameters):
        return await self.call(APP_MANAGEMENT, operation, self.token, *parameters)

    async def fetch(self, *parameters):
        """The owner's GetAuthorizationKey."""
        parameters = parameters or (record(), device())
        return await self.call(APP, "GetAuthorizationKey", self.token, *parameters)

    async def fetch_as(self, token):
        return await self.call(TI, "GetAuthorizationKey", token, record())

    async def put(self, *keys):
        for each in keys:
            answer = await self.manage("PutAuthorizationKey", each, record(), device())
            self.assertEqual(outcome(answer), "OK")

    async def snapshot(self):
        """All that a refused call must leave alone."""
        mails = await self.server.query("SELECT id FROM epa_mails")
        return mails, [await self.server.query(f"SELECT * FROM {table}") for table in TABLES]

    def entries(self, columns="code, outcome"):
        sql = f"SELECT {columns} FROM epa_audit WHERE component = 'authz' ORDER BY happened_at, id"
        return self.server.query(sql)
