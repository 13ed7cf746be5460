import re

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from kimfd.mail.dots import DataDecoder, DotStuffer, TopFilter
from tests.support.mails import cut_at, in_blocks

streams = st.lists(st.sampled_from([b"\r\n", b"\r\n.", b"\r", b"\n", b".", b"x"])).map(b"".join)
lines = st.lists(st.sampled_from([b"\r\n", b".\r\n", b"..\r\n", b".x\r\n", b"x.\r\n"]))
cuts = st.lists(st.integers(0, 100))


def decode(blocks):
    decoder = DataDecoder()
    return b"".join(map(decoder.feed, blocks)), decoder.done, decoder.rest


def stuff(blocks):
    stuffer = DotStuffer()
    return b"".join(map(stuffer.feed, blocks)) + stuffer.finish()


class DataDecoderTests(SynchronousTestCase):
    def test_unstuffs_and_keeps_what_follows(self):
        self.assertEqual(
            decode([b"..a\r\n..\r\nb.\r\n.\r\nQU", b"IT\r\n"]),
            (b".a\r\n.\r\nb.\r\n", True, b"QUIT\r\n"),
        )

    def test_empty_mail(self):
        self.assertEqual(decode([b".\r\n"]), (b"", True, b""))

    def test_a_dot_beside_a_bare_line_end_does_not_end_the_mail(self):
        for fake in (b"\n.\n", b"\r.\r", b"\n.\r\n", b"\r.\r\n", b"\r\n.\n", b"\r\n.\r"):
            mail, done, rest = decode([b"x" + fake + b"MAIL FROM:<e@f>\r\n.\r\n"])
            self.assertRegex(mail, rb"\Ax\r\n\.?\r\nMAIL FROM:<e@f>\r\n\Z")
            self.assertEqual((done, rest), (True, b""))

    def test_a_long_line_is_passed_on_as_it_comes(self):
        decoder = DataDecoder()
        self.assertEqual(decoder.feed(b"x" * 17_000), b"x" * 17_000)
        self.assertEqual(decoder.feed(b"\r\nRSET\r\n") + decoder.feed(b".\r\n"), b"\r\nRSET\r\n")

    @settings(max_examples=500)
    @given(streams, cuts)
    def test_agrees_with_reading_line_by_line_however_it_is_cut(self, stream, positions):
        stream += b"\r\n.\r\nQUIT"
        wire = stream.split(b"\r\n")
        end = wire.index(b".")
        mail = b"".join(
            re.sub(rb"[\r\n]", b"\r\n", line.removeprefix(b".")) + b"\r\n" for line in wire[:end]
        )
        expected = (mail, True, b"\r\n".join(wire[end + 1 :]))
        self.assertEqual(decode(cut_at(stream, positions)), expected)
        self.assertEqual(decode(in_blocks(stream, 1)), expected)


class DotStufferTests(SynchronousTestCase):
    def test_a_dot_at_the_start_of_a_block(self):
        self.assertEqual(stuff([b"a\r\n", b".\r\nb", b".\r\n"]), b"a\r\n..\r\nb.\r\n.\r\n")

    def test_adds_a_missing_line_end(self):
        self.assertEqual(stuff([b"a"]), b"a\r\n.\r\n")

    @given(lines, cuts)
    def test_the_decoder_gets_the_mail_back(self, mail_lines, positions):
        mail = b"".join(mail_lines)
        self.assertEqual(decode([stuff(cut_at(mail, positions))]), (mail, True, b""))


class TopFilterTests(SynchronousTestCase):
    def test_is_done_as_soon_as_it_has_the_lines(self):
        top = TopFilter(1)
        self.assertEqual((top.feed(b"A: b\r\n\r\n"), top.done), (b"A: b\r\n\r\n", False))
        self.assertEqual((top.feed(b"1\r\n"), top.done), (b"1\r\n", True))
        self.assertEqual(top.feed(b"2\r\n"), b"")

    def test_more_lines_than_any_mail_has(self):
        self.assertEqual(TopFilter(10**30).feed(b"A: b\r\n\r\n1\r\n2"), b"A: b\r\n\r\n1\r\n2")

    @settings(max_examples=300)
    @given(lines, st.integers(0, 5), cuts)
    def test_agrees_with_counting_lines_however_it_is_cut(self, mail_lines, count, positions):
        end = mail_lines.index(b"\r\n") + 1 + count if b"\r\n" in mail_lines else None
        passed = map(TopFilter(count).feed, cut_at(b"".join(mail_lines), positions))
        self.assertEqual(b"".join(passed), b"".join(mail_lines[:end]))
