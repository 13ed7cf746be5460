import re
from itertools import combinations, pairwise

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from kimfd.accounts.address import Address
from kimfd.kas.form import Fields, UploadForm
from kimfd.web.messages import HTTPError
from tests.support.hosts import DORA, EMIL
from tests.support.kas import BOUNDARY, FORM, multipart
from tests.support.mails import cut_at, in_blocks

DELIMITER = f"\r\n--{BOUNDARY}".encode()
FIELDS = [("messageID", "x"), ("recipients", DORA), ("expires", "1 Jan 2030 00:00 +0000")]

pieces = st.one_of(
    st.sampled_from(
        [b"\r", b"\n", b"\r\n", b"-", b"--", b"x", DELIMITER[1:], DELIMITER[2:] + b"--"]
    ),
    st.integers(1, len(DELIMITER) - 1).map(lambda length: DELIMITER[:length]),
)
# RFC 2046, 5.1.1 bars only the whole delimiter from the content.
contents = st.lists(pieces, min_size=1).map(b"".join).filter(lambda c: DELIMITER not in b"\r\n" + c)


def read(blocks):
    form = UploadForm(FORM, 10)
    return b"".join(form.feed(block) for block in blocks if block), form.finish()


class FormTests(SynchronousTestCase):
    @settings(max_examples=300)
    @given(contents, st.integers(0, 3), st.lists(st.integers(0, 10_000)))
    def test_the_result_does_not_depend_on_the_cuts(self, content, position, cuts):
        body = multipart([*FIELDS[:position], ("attachment", content), *FIELDS[position:]])
        expected = content, Fields(frozenset({Address(DORA)}), 1893456000)
        self.assertEqual(read(cut_at(body, cuts)), expected)
        self.assertEqual(read(in_blocks(body, 1)), expected)

    @settings(max_examples=300)
    @given(st.integers(0, 10_000), st.integers(0, 20), st.binary(max_size=8))
    def test_a_damaged_body_is_read_or_refused_with_400(self, position, length, junk):
        body = multipart([*FIELDS, ("attachment", "content")])
        position %= len(body)
        try:
            content, _ = read([body[:position], junk, body[position + length :]])
        except HTTPError as error:
            self.assertEqual(error.status, 400)
        else:
            self.assertTrue(content)

    def test_a_bare_lf_in_the_framing_never_changes_what_is_read(self):
        mail = b"Subject: x\r\nTo: y\r\n\r\nbody"
        file = ("attachment", mail, "Content-Type: message/rfc822")
        more = ("recipients", EMIL)
        for parts in ([*FIELDS, file, more], [FIELDS[0], more, *FIELDS[1:], file]):
            body = multipart(parts)
            expected = read([body])
            inside = range(body.index(mail), body.index(mail) + len(mail))
            ends = [end.start() for end in re.finditer(b"\r\n", body) if end.start() not in inside]
            for slips in [*combinations(ends, 1), *pairwise(ends), ends]:
                damaged = bytes(byte for at, byte in enumerate(body) if at not in slips)
                for size in (1, 50, len(body)):
                    try:
                        self.assertEqual(read(in_blocks(damaged, size)), expected)
                    except HTTPError as error:
                        self.assertEqual(error.status, 400)
