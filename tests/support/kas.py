"""A host with an attachment service, and uploads as clients build them."""

from urllib.parse import urlsplit

from kimfd.accounts import limits, records
from kimfd.accounts.address import Address
from kimfd.dates import format_date
from tests.support.clients import tls_context
from tests.support.hosts import ALICE, DORA, PASSWORD, HostCase, client_module, pki
from tests.support.web import basic, request

BOUNDARY = "kimfd-boundary"
FORM = f"multipart/form-data; boundary={BOUNDARY}"
DAY = 86400


def multipart(parts):
    """From (name, content) or (name, content, further header lines)."""
    body = b""
    for name, content, *more in parts:
        head = [f"--{BOUNDARY}", f'Content-Disposition: form-data; name="{name}"', *more, "", ""]
        content = content.encode() if isinstance(content, str) else content
        body += "\r\n".join(head).encode() + content + b"\r\n"
    return body + f"--{BOUNDARY}--\r\n".encode()


class KASCase(HostCase):
    version = "v2.4"

    async def start(self, kas=None, **sections):
        section = {"interface": "127.0.0.1", "port": 0, "verifier": "ca-file", **(kas or {})}
        self.server = await self.provider(kas=section, **sections)

    def form(self, content=b"content", **changes):
        """A None leaves a field out."""
        expires = format_date(self.clock.seconds() + 20 * DAY)
        fields = {
            "messageID": "<1@x>",
            "recipients": DORA,
            "expires": expires,
            "attachment": content,
        }
        return multipart([field for field in {**fields, **changes}.items() if field[1] is not None])

    def http(self, method, path, body=None, headers=None):
        context = tls_context(pki().ca_bundle, client_module())
        return request(self.server.port("kas"), context, method, path, body, headers)

    def post(self, body, user=ALICE, password=PASSWORD, tail="/", **headers):
        headers = {"Content-Type": FORM, **basic(user, password), **headers}
        return self.http("POST", f"/attachments/{self.version}/attachment{tail}", body, headers)

    async def upload(self, body=None, **options):
        """The path of the link."""
        answer = await self.post(self.form() if body is None else body, **options)
        self.assertEqual(answer.status, 201, answer)
        return urlsplit(answer.json["sharedLink"]).path

    def get(self, path, recipient=DORA, method="GET", **headers):
        return self.http(method, path, None, {"recipient": recipient, **headers})

    def used(self, user=ALICE):
        database = self.server.host.store.database
        return database.read(lambda tx: limits.used(tx, records.find(tx, Address(user))))
