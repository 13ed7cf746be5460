import base64
import re

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from kimfd.mail.profile.faults import BodyError
from kimfd.mail.profile.transfer import Base64Decoder
from tests.support.mails import cut_at, in_blocks

PIECES = [
    b"QUJD",
    b"QUJD" * 19,
    b"\r\n",
    b"Q",
    b"QQ==",
    b"QUI=",
    b"=",
    b"====",
    b" ",
    b"-",
    b"\xff",
]


def decode(blocks):
    decoder = Base64Decoder()
    try:
        return b"".join(map(decoder.feed, blocks)) + decoder.finish()
    except BodyError:
        return None


class Base64Tests(SynchronousTestCase):
    @given(st.binary(max_size=300), st.integers(1, 80), st.integers(1, 200))
    def test_lines_of_any_width(self, data, width, block_size):
        text = b"\r\n".join(in_blocks(base64.b64encode(data), width))
        self.assertEqual(decode(in_blocks(text, block_size)), data)

    @settings(max_examples=1000)
    @given(st.lists(st.sampled_from(PIECES), max_size=6), st.lists(st.integers(0, 200), max_size=4))
    def test_takes_only_complete_base64_however_it_is_cut(self, pieces, positions):
        text = b"".join(pieces)
        letters = b"".join(text.split())
        valid = re.fullmatch(rb"(\w{4})*(\w\w==|\w{3}=)?", letters)
        expected = base64.b64decode(letters) if valid else None
        self.assertEqual(decode(cut_at(text, positions)), expected)
