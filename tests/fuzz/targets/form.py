"""The form of an upload: refused with 400, or read the same however it is cut."""

import re

from kimfd.accounts.address import Address
from kimfd.kas.form import UploadForm
from kimfd.web.messages import HTTPError
from tests.fuzz.inputs import cuttings, however_cut, run_of, stretched
from tests.support.kas import BOUNDARY, FORM, multipart

_DELIMITER = f"\r\n--{BOUNDARY}".encode()
_LOST_PART = re.compile(re.escape(_DELIMITER[1:]) + rb"\r?\n(?i:content-)")
_ADDRESS = "bo@a.kim.telematik"
_FIELDS = [("messageID", "<1@x>"), ("recipients", _ADDRESS), ("expires", "1 Jan 2030 00:00 +0000")]

WATCHED = ("kimfd.kas.form", "multipart")
WORDS = (
    *(_DELIMITER, _DELIMITER[:-1], b"--\r\n", b"\r\n\r\n", b"Content-Length: 7\r\n", b"[]"),
    *(b"; filename=", b"; charset=", b"name*=", b'\\"', b"%22", run_of(b"x", 4096)),
)
OUTCOMES = {"read", "refused", "content kept", "type"}


def seeds():
    lists = [f'["{_ADDRESS}","x@example.org"]', f'"A, b" <{_ADDRESS}>; Müller, C <c{_ADDRESS}>']
    file = ("attachment", "content", "Content-Type: text/plain; charset=x", "Content-Length: 7")
    forms = [[*_FIELDS, file], [file, *_FIELDS], _FIELDS]
    forms += [[*_FIELDS, ("recipients[]", text), file] for text in lists]
    others = [b"\1a\r\n--b", b"\2" + FORM.encode(), *(b"\3" + text.encode() for text in lists)]
    return [b"\0" + multipart(form) for form in forms] + others


def check(data):
    mode, data = data[:1], stretched(data[1:])
    if mode == b"\2":
        _read([multipart([*_FIELDS, ("attachment", "x")])], data.decode("latin-1"))
        return "type"
    if mode == b"\1" and data and _DELIMITER not in b"\r\n" + data and not _LOST_PART.search(data):
        assert however_cut(_read, multipart([("attachment", data), *_FIELDS]))[0] == data
        return "content kept"
    if mode == b"\3":
        data = multipart([*_FIELDS, ("recipients", data), ("attachment", "x")])
    if _is_borderline(data):
        for blocks in cuttings(data):
            _read(blocks)
        return "borderline"
    if (found := however_cut(_read, data)) is None:
        return "refused"
    content, fields = found
    assert b"\r\n\r\n" + content + _DELIMITER in data
    assert 0 < len(fields.recipients) <= 3
    assert all(Address.parse(each.text) == each for each in fields.recipients)
    assert all(each.text.encode() in data for each in fields.recipients)
    return "read"


def _is_borderline(data):
    """The library sees junk at the first boundary and its line limit only at a cut."""
    preamble = data.partition(_DELIMITER[2:])[0]
    lines = data.split(b"\r\n")
    junk = preamble not in (b"", data) and not preamble.endswith(b"\r\n")
    return junk or any(len(line) == 4096 + 128 for line in lines)


def _read(blocks, content_type=FORM):
    try:
        form = UploadForm(content_type, 3)
        content = b"".join(map(form.feed, blocks))
        assert form.size == len(content)
        return content, form.finish()
    except HTTPError as error:
        assert error.status == 400
        return None
